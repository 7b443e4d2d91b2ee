"""The GIS libraries, which are an extra."""

import importlib
from typing import Any


class PlaceError(Exception):
    """A fault in some regions or a projection. The caller adds which key."""


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise PlaceError(f"this needs {name}: install parbact with its [gis] extra") from None
