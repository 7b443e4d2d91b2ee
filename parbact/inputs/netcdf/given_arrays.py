"""Opening an array that was given in Python, by the rules of a netCDF file."""

import numpy as np

from ...model import arrays
from .cf_axes import Stored, identify
from .cf_values import MARKERS, PACKING, decode
from .variable import Dimension, Variable


def open_array(packed: bytes) -> Variable:
    parts, header = arrays.unpack(packed)
    values = parts[arrays.VALUES]
    if "dimensions" not in header:
        return Variable([Dimension("", size) for size in values.shape], lambda index: np.array(values[index], float))

    def stored(name: str, array: np.ndarray, dimensions: list[str], attributes: dict[str, object]) -> Stored:
        return Stored(name, tuple(dimensions), array.shape, array.dtype, attributes, array.__getitem__)

    coordinates = {
        name: stored(name, parts[f"coordinate {name}"], *described) for name, described in header["coordinates"].items()
    }
    # xarray takes these away once it has applied them. It leaves a valid range, which may be of the packed numbers.
    coding = {key: value for key, value in header["attributes"].items() if key in (*MARKERS, *PACKING)}
    whole = stored("", values, header["dimensions"], header["attributes"])
    return Variable(
        identify(whole, coordinates), lambda index: decode(values[index], coding), header.get("mapping"), whole.text
    )
