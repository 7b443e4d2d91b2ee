import math

import dense
import numpy as np
import pytest
from support import SCHEMES, from_text, load, solve, summarise

import parbact


@pytest.mark.parametrize("start", ["plain", "damped"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_equal_to_the_dense_equations(scheme, start):
    x, y = np.linspace(0, 2, 14), np.linspace(-0.5, 0.5, 10)
    X, Y = np.meshgrid(x, y)
    inside = np.pad(np.ones((8, 12)), 1)
    species = [
        (0.05, 0.7, lambda w, t: w[1] * w[2] - w[0] ** 2 + np.cos(t + X), inside * (1 + X * Y)),
        (0.3, 0, lambda w, t: w[0] / (1 + w[2] ** 2) - w[1] * Y, inside * (1 + X * Y) * np.sin(3 * X)),
        (0.002, 2, lambda w, t: np.exp(-w[0]) + w[1] - t * w[2], inside * (X + Y**2)),
    ]
    times = [0, 0.05, *np.linspace(0.1, 0.5, 7)]
    expected = dense.solve(scheme, start == "damped", x, y, species, times)
    actual = solve(load("three-species", {"time.scheme": scheme, "time.start": start}))
    np.testing.assert_allclose(list(actual.values()), expected, rtol=0, atol=1e-13 if scheme == "adi" else 1e-10)


def test_mixed_walls_equal_the_dense_equations():
    case = load("mixed-walls", {"grid.cells": [12, 8], "time.step": 0.02, "time.start": "plain", "time.scheme": "cn"})
    np.testing.assert_allclose(solve(case)["u"], dense.mixed_walls(12, 8, 50), rtol=0, atol=1e-10)


def test_adi_reaches_fourth_order_in_time_with_moving_walls():
    case = load("mixed-walls", {"grid.cells": [96, 64], "time.order": 4})
    rows = parbact.converge(case, steps=[0.1, 0.05, 0.025], refined=True)["rows"]
    assert rows[-1]["species"]["u"]["order_max"] == pytest.approx(4, abs=0.2)


CLOSED = """
grid = { cells = [23, 14], x = [0, 2] }
species.u = { diffusion = 0.5, initial = "2 + sin(5*x*y) + where(x < 0.4, 3, 0)", boundary = { derivative = 0 } }
time = { end = 100, step = 0.1 }
"""


@pytest.mark.parametrize(
    "overrides",
    [{}, {"grid.periodic": ["y"]}, {"grid.cells": [31]}, {"grid.cells": [7, 9, 5]}, {"time.start": "plain"}],
)
def test_closed_walls_conserve_the_total(overrides):
    if overrides.get("grid.cells") == [31]:
        overrides = overrides | {"species.u.initial": "2 + where(x < 0.4, 3, 0)"}
    summary = summarise(from_text(CLOSED, overrides))
    from parbact.results.stored import StoredResult

    with StoredResult("result.h5") as result:
        _, totals = result.series("u_total")
    assert summary["steps"] == 1000
    np.testing.assert_allclose(totals, totals[0], rtol=1e-12)


@pytest.mark.parametrize("cells", [[2, 3], [4, 5], [12, 7]])
def test_the_total_is_exact_for_cubics(cells):
    overrides = {"grid.cells": cells, "species.u.initial": "x^3 * (1 + y^3)", "species.u.diffusion": 0, "time.end": 0.1}
    assert summarise(from_text(CLOSED, overrides))["species"]["u"]["total"] == pytest.approx(5, rel=1e-14)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_value_wall_wins_and_the_later_axis_wins_a_corner(scheme):
    walls = {"derivative": 0, "xmin": {"value": "1 + t"}, "ymin": {"value": "5 - t"}}
    case = from_text(CLOSED, {"species.u.boundary": walls, "time.scheme": scheme})
    for t in (0, 0.1, 0.5):
        u = solve(case, t)["u"]
        np.testing.assert_allclose(u[1:, 0], 1 + t, rtol=1e-13)
        np.testing.assert_allclose(u[0], 5 - t, rtol=1e-13)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_diffusion_along_one_axis_leaves_independent_lines(scheme):
    walls = {"xmin": {"value": 0}, "xmax": {"value": 0}}
    changes = {
        "diffusion": [0.1, 0],
        "initial": "sin(pi*x) * (1 + y)",
        "exact": "exp(-0.1*pi^2*t) * sin(pi*x) * (1 + y)",
    }
    overrides = {"species.u": changes | {"boundary": walls}, "time": {"end": 1, "step": 0.005, "scheme": scheme}}
    assert summarise(from_text(CLOSED, overrides))["species"]["u"]["error_max"] < 3e-5


def test_an_immobile_species_ignores_its_walls():
    changes = {"diffusion": 0, "decay": 2, "initial": "1 + x", "boundary": {"value": 0}}
    u = solve(from_text(CLOSED, {"species.u": changes, "time.start": "plain"}), 1)["u"]
    np.testing.assert_allclose(u, np.broadcast_to((0.9 / 1.1) ** 10 * (1 + np.linspace(0, 2, 24)), u.shape), rtol=1e-13)


@pytest.mark.parametrize(("name", "level"), [("monod", 1.5), ("endemic", 2.0)])
def test_uniform_states_match_their_closed_forms(name, level):
    closed = {f"species.{species}.boundary": {"derivative": 0} for species in "uv"}
    u = solve(load(name, closed | {"grid.cells": [12, 9], "amplitude": 3, "d1": 0.1, "time.step": 0.25}))["u"]
    np.testing.assert_allclose(u, level, rtol=1e-10)


@pytest.mark.parametrize("name", ["mixed-walls", "line", "box"])
def test_rate_is_the_time_derivative_at_every_kind_of_wall(name):
    def error(refinement):
        case = load(name, {"output.fields.misfit": "rate(u) + w"})
        return abs(solve(case.replace({"grid.cells": [refinement * count for count in case.cells]}), 0)["misfit"]).max()

    assert error(4) < 1e-4
    assert math.log2(error(2) / error(4)) > 2.8  # a derivative wall's row is of third order by itself


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_dying_outbreak_keeps_its_rate_far_below_rounding(scheme):
    overrides = {"grid.cells": [10, 8], "time": {"scheme": scheme, "end": 600}}
    with parbact.Simulation(load("extinction", overrides)) as simulation:
        peaks = []
        for t in (300, 450, 600):
            simulation.advance_to(t)
            peaks.append(math.log(simulation.gather("u").max()))
    assert peaks[2] < -550
    assert peaks[2] - peaks[1] == pytest.approx(peaks[1] - peaks[0], rel=0.01)
