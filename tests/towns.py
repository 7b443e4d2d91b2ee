"""A made-up town, smaller than a cell, between two thinly peopled regions. Its borders follow no cell's."""

from pathlib import Path

import numpy as np
import shapely
from place_support import write_geojson

import parbact

TOWN = shapely.box(44, 21, 51, 26)
SHAPES = {"West": shapely.box(0, 0, 47, 60) - TOWN, "Town": TOWN, "East": shapely.box(47, 0, 100, 60) - TOWN}
DENSITIES = {"West": 10, "Town": 8000, "East": 30}
PEOPLE = {name: DENSITIES[name] * shape.area for name, shape in SHAPES.items()}
SOURCES = {
    "table": {"file": "people.csv", "regions": "districts", "column": "people", "counts": True},
    "finer table": {"file": "wards.csv", "regions": "wards", "column": "people", "counts": True},
    "raster": {"file": "people.asc", "counts": True},
}


def write_towns():
    write_geojson(SHAPES, "districts.geojson")
    Path("people.csv").write_text("name,people\n" + "".join(f"{name},{count}\n" for name, count in PEOPLE.items()))
    halves = {"north": shapely.box(0, 23, 100, 60), "south": shapely.box(0, 0, 100, 23)}
    wards = {(name, half): shape & box for name, shape in SHAPES.items() for half, box in halves.items()}
    write_geojson({" ".join(names): shape for names, shape in wards.items()}, "wards.geojson")
    rows = (f"{name} {half},{DENSITIES[name] * shape.area}\n" for (name, half), shape in wards.items())
    Path("wards.csv").write_text("name,people\n" + "".join(rows))
    x, y = np.meshgrid(np.arange(100) + 0.5, np.arange(60)[::-1] + 0.5)
    pixels = sum(DENSITIES[name] * shapely.contains_xy(shape, x, y) for name, shape in SHAPES.items())
    np.savetxt(
        "people.asc", pixels, "%d", header="ncols 100\nnrows 60\nxllcorner 0\nyllcorner 0\ncellsize 1", comments=""
    )
    Path("cases.csv").write_text("day,West,Town,East\n1,1,1,1\n2,1,1,1\n")


def towns(kind="table", overrides=None):
    tables = {
        "regions": {"districts": {"file": "districts.geojson"}, "wards": {"file": "wards.geojson"}},
        "grid": {"domain": "districts", "crs": False, "x": [-11, 109], "y": [-7, 68], "cells": [8, 5]},
        "data": {"people": SOURCES[kind]},
        "parameters": {"rate": 0},
        "species": {
            "N": {"diffusion": 0, "initial": "people"},
            "ill": {"diffusion": 0, "initial": 0, "reaction": "rate * N"},
            "one": {"diffusion": 0, "initial": 1},
        },
        "time": {"end": 2},
        "observations": {"cases": {"file": "cases.csv", "time": "day", "regions": "districts", "count": "rate * N"}},
    }
    return parbact.load(tables, overrides)
