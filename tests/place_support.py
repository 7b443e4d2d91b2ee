"""Files of regions, and cases on them."""

import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import shapely
from support import from_text

import parbact
from parbact.analysis.check import check
from parbact.domain.site import open_site
from parbact.parallel.runtime import MPI

FLAT = {"crs": False, "x": [-0.2, 3.3], "y": [-0.3, 2.1], "cells": [23, 14]}
HALVES = {"Côte-Ouest": shapely.box(0, 0, 1.3, 1.7), "East End": shapely.box(1.3, 0, 3, 1.7)}

_CASE = """
[species.w]
diffusion = 0
initial = 1
[time]
end = 1
"""


def write_geojson(regions, path="regions.geojson"):
    """`regions` maps names to shapes, or is a list of such pairs. A shape may be given as GeoJSON has it."""
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": getattr(shape, "__geo_interface__", shape)}
        for name, shape in (regions.items() if isinstance(regions, dict) else regions)
    ]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")
    return path


def write_layer(regions, path, crs, **options):
    names, shapes = [np.array(list(regions), dtype=object)], shapely.to_wkb(list(regions.values()))
    pyogrio.raw.write(path, shapes, names, ["name"], geometry_type="Polygon", crs=crs, **options)
    return path


def case_with(grid, overrides=None):
    return from_text(_CASE, {"grid": grid} | (overrides or {}))


def case_on(regions, grid=FLAT, overrides=None):
    """The domain is the regions "land", given as a file or as shapes."""
    file = regions if isinstance(regions, str) else write_geojson(regions)
    return case_with({"domain": "land"} | grid, {"regions.land": {"file": file}} | (overrides or {}))


def measure(case):
    """The land's area, its shore's length and each region's area."""
    with open_site(case, MPI.COMM_WORLD) as site:
        found = {"area": site.land.area[site.grid.owned].sum()}
        found["shore"] = site.land.shore and site.land.shore.length.sum()
        if case.output_regions:
            shares = site.regional.shares(case.output_regions)
            found["regions"] = dict(zip(shares.names.names, shares.areas, strict=True))
        return found


def checked(case):
    return check(case, MPI.COMM_WORLD)


def at_start(case, name="w"):
    with parbact.Simulation(case) as simulation:
        return simulation.gather(name)
