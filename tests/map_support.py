"""What the tests of maps share."""

import numpy as np
from support import from_text

from parbact.domain.site import open_site
from parbact.parallel.runtime import MPI

STILL = 'species.u = { diffusion = 0, initial = "given" }\ntime = { end = 1, step = 0.5 }\n'
X, Y = np.linspace(1, 4, 7), np.linspace(-1, 1, 5)


def plane(x, y):
    """Asymmetric, and met exactly by linear interpolation."""
    return 10 + np.asarray(x) + 3 * np.asarray(y)[:, None] + 0.5 * np.asarray(x) * np.asarray(y)[:, None]


def read(source, **grid_settings):
    """A map on a grid's nodes, with no solver to set up."""
    case = from_text(STILL, {"grid": grid_settings, "data.given": source})
    with open_site(case, MPI.COMM_SELF) as site:
        return site.grid.squeeze(site.problem(case).maps["given"][site.grid.owned])


def on_nodes(source):
    """On the grid whose nodes are X and Y."""
    return read(source, cells=[6, 4], x=[1, 4], y=[-1, 1])


def as_nc(arrays, form="NETCDF4", path="map.nc"):
    """Each array is its dimensions' names, the numbers to store, and perhaps attributes."""
    import netCDF4

    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, (dimensions, values, *rest) in arrays.items():
            attributes = dict(*rest)
            for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            marker = attributes.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dimensions.split(), fill_value=marker)
            variable[:] = values
            variable.setncatts(attributes)
    return {"file": str(path)}


def as_tif(values, **placement):
    import rasterio

    with rasterio.open("map.tif", "w", "GTiff", *values.shape[::-1], 1, dtype="float64", **placement) as image:
        image.write(values, 1)
    return {"file": "map.tif"}
