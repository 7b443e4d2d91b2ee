"""What a flow brings in through a wall with a derivative or robin condition."""

import math

import pytest
from support import refusal

import parbact
from parbact.case.case import build
from parbact.case.migrations import migrated


def river(boundary, more=None):
    """A uniform state on an area of 8, in a flow that enters at xmin."""
    tables = {
        "grid": {"cells": [40, 5], "x": [0, 4], "y": [0, 2]},
        "species": {"B": {"diffusion": 0.02, "velocity": [0.25, 0], "initial": 1, "boundary": boundary}},
        "time": {"end": 2},
    }
    return parbact.load(tables, more)


def total(case):
    with parbact.Simulation(case) as simulation:
        simulation.advance_to(2)
        return simulation.total("B")


# In that time the flow takes 1 out at the far end, which the clean water has not reached.
@pytest.mark.parametrize(
    ("boundary", "expected"),
    [
        ({"derivative": 0}, 7),
        ({"robin": 0}, 7),
        ({"derivative": 0, "inflow": "same"}, 8),
        ({"derivative": 0, "xmin": {"derivative": 0, "inflow": "same"}}, 8),
        ({"derivative": 0, "inflow": "same", "xmin": {"derivative": 0}}, 7),
    ],
    ids=str,
)
def test_the_inflow_is_clean_unless_the_case_says_otherwise(boundary, expected):
    assert total(river(boundary)) == pytest.approx(expected, rel=1e-8)


def test_a_wall_with_data_brings_in_its_own_value():
    """w = exp(v x / d) has no flux, so it rests."""
    boundary = {"derivative": 0, "xmin": {"derivative": -0.25}, "xmax": {"derivative": 0.25 * math.e}}
    case = river(boundary, {"species.B.diffusion": 1, "species.B.initial": "exp(x / 4)"})
    assert total(case) == pytest.approx(8 * (math.e - 1), rel=1e-4)


@pytest.mark.parametrize(
    ("boundary", "domain", "expected"),
    [
        ({"derivative": 0}, False, 8),
        ({"derivative": 0, "xmin": {"robin": 0}}, False, 8),
        ({"derivative": 0}, "5 - x", 7),
        ({"shore": {"derivative": 0}}, "5 - x", 7),
        ({"derivative": 0, "shore": {"flux": 0}}, "5 - x", 8),
        ({"derivative": 0, "xmin": {"derivative": 0}}, "5 - x", 8),
    ],
    ids=str,
)
def test_a_stored_case_keeps_its_inflow(boundary, domain, expected):
    stored = migrated(river(boundary, {"grid.domain": domain}).document, 2)
    assert total(build(stored)) == pytest.approx(expected, rel=1e-8)


def test_a_wall_that_says_what_comes_in_has_no_inflow():
    assert "boundary.inflow: belongs to a derivative" in refusal(river, {"flux": 0, "inflow": "same"})
    assert "clean" in refusal(river, {"derivative": 0, "inflow": "dirty"})
