"""The analyses of cases that reach beyond a node, and the sensitivity of R0."""

import numpy as np
import pytest
from drifts import WARDS, write_wards
from support import refusal

import parbact
from parbact.analysis.equilibrium import RootFinder
from parbact.analysis.linearisation import leading_mode
from parbact.parallel.runtime import MPI
from parbact.solver.solver import Solver

CLOSED = {"derivative": 0}
POND = {"grid": {"cells": [20, 15], "y": [0, 2]}, "time": {"end": 50}}


def pond(reaction, infections=None, **more):
    species = {"u": {"diffusion": 0.1, "decay": 1, "reaction": reaction, "initial": "0.1 + x", "boundary": CLOSED}}
    return parbact.load(POND | {"species": species, "epidemic": {"new_infections": {"u": infections or False}}}, more)


def test_r0_and_the_growth_rate_with_a_smoothed_wave():
    term = "6 * cos(pi*x) * total(cos(pi*x) * smooth(u, 0.3))"
    gain, loss = 6 / (1 + 0.09 * np.pi**2), 1 + 0.1 * np.pi**2
    assert parbact.r0(pond(term, term)) == pytest.approx({"r0": gain / loss, "growth_rate": gain - loss}, rel=1e-4)


def test_a_delay_has_an_r0_and_a_steady_state_but_no_growth_rate(caplog):
    term = "3 * u(t - 2) / (1 + total(u))"
    assert parbact.r0(pond(term, term)) == {"r0": pytest.approx(3), "growth_rate": None}
    assert "depends on the lag" in refusal(parbact.r0, pond(term))
    found = parbact.steady(pond(term))
    assert (found["stable"], found["growth_rate"], found["species"]["u"]["max"]) == (None, None, pytest.approx(1))


@pytest.mark.parametrize("source", ["u(t - 0.5)", "total(u) / 2"])
def test_the_threshold_is_where_r0_is_one(source):
    case = pond(f"b * {source} / (1 + u)", **{"parameters.b": 1, "grid.cells": [6, 5], "time.end": 400})
    assert parbact.threshold(case, "b", 0.5, 2.3, tolerance=0.05)["value"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("chi", "start"), [(1.5, "1 + 0.1 * cos(x)"), (9, "1")])
def test_keller_and_segels_uniform_state_has_its_growth_rate(chi, start):
    species = {
        "u": {
            "diffusion": 1,
            "follows": f"exp({chi} * v)",
            "reaction": "2 * (1 - u)",
            "initial": start,
            "boundary": CLOSED,
        },
        "v": {"diffusion": 1, "reaction": "u - v", "initial": 1, "boundary": CLOSED},
    }
    case = parbact.load({"grid": {"cells": [60], "x": [0, "pi"]}, "time": {"end": 1}, "species": species})
    if chi < 2:
        assert parbact.steady(case)["species"]["u"]["max"] == pytest.approx(1)
    with Solver(case.replace({"species.u.initial": 1}), MPI.COMM_SELF) as solver:
        finder = RootFinder(solver, np.ones(2))
        finder.find()
        rate = leading_mode(finder._linear, 1e-9)[0]
    exact = max(np.linalg.eigvals([[-k * k - 2, chi * k * k], [1, -k * k - 1]]).max() for k in range(9))
    assert rate == pytest.approx(exact, rel=2e-3)


SPECIES = {
    "S": {"diffusion": 0, "initial": 1, "reaction": "-infection"},
    "I": {"diffusion": 0.05, "decay": "2 * recovery", "reaction": "infection", "initial": 0, "boundary": CLOSED},
    "B": {
        "diffusion": 0.3,
        "decay": 1,
        "reaction": "(1 - clean * (1 + x) / 9) * I",
        "initial": 0,
        "boundary": {"robin": 0.5},
    },
}
SHORE = {"grid.domain": "wards", "grid.x": [-0.6, 7.5], "grid.y": [-0.5, 3.6], "grid.cells": [13, 7]}
PLACES = {
    "compact": {},
    "flow and shore": SHORE | {"species.B.velocity": [0.4, "0.1 * x"], "species.I.follows": "2 + y"},
    "absorbing shore": SHORE | {"species.B.boundary": {"value": 0}, "species.B.diffusion": "0.3 * S"},
    "a species that divides": SHORE
    | {"definitions.infection": "S * B + (1 + x) * far(clean * I) / total(S + I, wards)"},
    "beyond": SHORE
    | {"definitions.infection": "S * (smooth(B, 0.5) + far(clean * I) / total(1 + x, wards) + total(beta * B) / 20)"},
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("name", "key"), [("clean", "r0"), ("recovery", "growth_rate"), ("crowd", "r0")])
def test_the_sensitivity_is_the_derivative(place, name, key):
    write_wards()
    tables = {
        "grid": {"cells": [35, 18], "x": [0, 7], "y": [0, 3], "crs": False},
        "regions": {"wards": {"file": "wards.geojson"}},
        "links": {"far": {"regions": "wards", "weight": "1 / distance"}},
        "parameters": {"clean": 0.2, "recovery": 0.2, "crowd": 0, "beta": dict(zip(WARDS, (1, 2, 1), strict=True))},
        "definitions": {"infection": "(1 + y / 3) * S * B"},
        "species": SPECIES,
        "epidemic": {
            "disease_free": {"S": "1 + crowd * x"},
            "new_infections": {"I": "infection" if key == "r0" else False},
        },
        "time": {"end": 1},
    }
    case = parbact.load(tables, PLACES[place])
    if (place, name) == ("absorbing shore", "crowd"):
        assert "in the movement" in refusal(parbact.r0, case, sensitivity=name)
        return
    found = parbact.r0(case, "mode.h5", sensitivity=name)["sensitivity"]
    below, above = (parbact.r0(case.replace({name: case.parameters[name] + h}))[key] for h in (-1e-4, 1e-4))
    assert found == pytest.approx((above - below) / 2e-4, rel=1e-4)
    stored = parbact.open("mode.h5")
    assert (stored.area * stored.sensitivity).sum() == pytest.approx(found)

    if (place, name) == ("flow and shore", "clean"):  # and it is so in each place
        east = case.replace(
            {"parameters.more": 0, "species.B.reaction": "(1 - (clean + more * (x > 3)) * (1 + x) / 9) * I"}
        )
        below, above = (parbact.r0(east.replace({"more": h}))[key] for h in (-1e-4, 1e-4))
        assert (stored.area * stored.sensitivity).where(stored.x > 3).sum() == pytest.approx(
            (above - below) / 2e-4, rel=1e-4
        )


def test_a_fixed_infectious_period_has_no_r0_without_its_lag():
    assert "even R0 depends on the lag" in refusal(parbact.r0, pond("3 * u - 3 * u(t - 2)", "3 * u"))


@pytest.mark.parametrize(("cells", "pull"), [([24, 20], 6), ([64], 4.5), ([64], 2)], ids=str)
@pytest.mark.slow
def test_the_stability_of_chemotaxis_is_its_dispersion_relations(cells, pull):
    moving = {"diffusion": 0.1, "initial": 1, "boundary": {"flux": 0}}
    species = {
        "u": moving | {"follows": f"exp({pull} * v)", "reaction": "u * (1 - u)"},
        "v": moving | {"reaction": "u - v"},
    }
    found = parbact.steady(parbact.load({"grid": {"cells": cells}, "species": species, "time": {"end": 1}}))
    waves = sum(np.ix_(*((2 * n * np.sin(np.pi * np.arange(n + 1) / 2 / n)) ** 2 for n in cells)))
    rate = (np.sqrt(0.1 * pull * waves) - 0.1 * waves - 1).max()
    assert (found["stable"], found["growth_rate"]) == (rate < 0, pytest.approx(rate, abs=1e-5))


def test_a_parameter_in_a_divisor_has_no_sensitivity():
    write_wards()
    case = parbact.load(
        {
            "regions": {"wards": {"file": "wards.geojson"}},
            "grid": {"crs": False, "domain": "wards", "cells": [9, 5]},
            "links": {"trips": {"regions": "wards", "weight": "1 / distance"}},
            "parameters": {"p": 1},
            "species": {
                "u": {"diffusion": 0, "reaction": "trips(u) * (x + p) / total(x + p, wards) - u", "initial": 1}
            },
            "time": {"end": 1},
        }
    )
    assert "in a total that divides" in refusal(parbact.r0, case, sensitivity="p")
