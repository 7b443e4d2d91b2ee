"""Setting parameters and species, against a fresh build and against closed forms."""

import signal

import numpy as np
import pytest
from support import from_text, load, refusal, solve

import parbact
from parbact.codegen.compiler import Program
from parbact.stepping.system import System

COMPACT = """
grid = { cells = [9, 7], x = [0, 1], y = [0, 2] }
time.end = 1
output.fields.w = "u * rate"
definitions.source = "0"
[parameters]
p = 0.4
rate = "2 * p"
[species.u]
diffusion = 0.1
reaction = "u * (1 - v) + source"
initial = "1 + x * y"
boundary = { xmin = { value = 1 }, derivative = 0 }
[species.v]
diffusion = 0
reaction = "0.5 * u - v^2"
initial = 0.2
"""
SHORE = {"grid.domain": "0.9 - 4 * (x - 0.5)^2 - (y - 1)^2", "species.u.boundary": {"derivative": 0}}
FLOW = SHORE | {"species.u.velocity": ["0.2 * y", 0.1]}
# Each is run with p = 0.4 and then with p = 0.7. Those that say so need their steps planned anew.
PLACES = {
    "reaction": {"definitions.source": "p * v"},
    "another parameter": {"definitions.source": "rate"},
    "table along x": {"definitions.source": "sin(p * x)"},
    "table of all nodes": {"definitions.source": "exp(-p * x * y)"},
    "table in time": {"definitions.source": "cos(p * x - t)"},
    "jump": {"definitions.source": "5 * (t > p) * (t < p + 0.01)"},
    "pulse": {"definitions.source": "exp(-((t - p) / 0.02)^2)"},
    "noise": {"definitions.source": "noise(p)"},
    "initial": {"species.v.initial": "p * u"},
    "decay": {"species.u.decay": "p", "species.v.decay": "3 * p"},
    "slope at zero": {"species.v.reaction": "0.5 * u - v^2 - p * v"},
    "diffusion": {"species.u.diffusion": ["p / 4", "p"]},
    "value": {"species.u.boundary": {"value": "p"}},
    "derivative": {"species.u.boundary": {"derivative": "p"}},
    "robin": {"species.u.boundary": {"robin": "p", "rhs": "p * t"}},
    "negligible": {"species.v.negligible": "1000 * p^8"},
    "frames": {"output.every": "p / 3"},
    "flux diffusion": SHORE | {"species.u.diffusion": "p * (1 + x)"},
    "follows": SHORE | {"species.u.follows": "1 + p * y"},
    "shore value": FLOW | {"species.u.boundary": {"value": "p"}, "species.u.diffusion": "p"},
    "shore robin": FLOW | {"species.u.boundary": {"robin": "p", "rhs": 1}, "species.u.diffusion": "p"},
    "velocity": SHORE | {"species.u.velocity": ["p - 0.5", "p * x"]},
    "velocity in time": SHORE | {"species.u.velocity": ["p", "p * t"], "species.u.diffusion": "p"},
    "anew: flux": {"species.u.boundary": {"flux": 1}, "species.u.diffusion": "p"},
    "anew: sign": {"species.v.reaction": "0.5 - p - v^2", "species.v.initial": 0},
    "anew: initial sign": {"species.v.initial": "0.5 - p + 0 * x"},
    "anew: root": {"species.v.reaction": "u - v^(2 * p)"},
    "anew: no decay": {"species.u.decay": "p - 0.4"},
    "anew: no diffusion": {"species.u.diffusion": "p - 0.4"},
    "anew: no flow": {"species.u.velocity": ["p - 0.4", 0]},
    "anew: distance": {"grid.crs": False, "definitions.source": "distance(p, 1)"},
    "anew: fill": {"data.m": {"file": np.array([[1, np.nan], [2, 3]]), "fill": "p"}, "definitions.source": "m"},
}
STEPS = {
    "adaptive": {},
    "fixed": {"time.step": 0.05},
    "cn": {"time.step": 0.1, "time.scheme": "cn"},
    "extrapolated": {"time.step": 0.1, "time.order": 4, "grid.order": 6},
}


def state(simulation):
    return np.array([simulation.gather(name) for name in simulation.case.stored_names])


@pytest.fixture
def plans(monkeypatch):
    made, make = [], System.__init__
    monkeypatch.setattr(System, "__init__", lambda *arguments: made.append(make(*arguments)))
    return made


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("steps", STEPS)
def test_a_parameter_that_is_set_gives_what_a_fresh_build_does(place, steps, plans):
    overrides = STEPS[steps] | PLACES[place]
    if overrides.keys() & {"grid.domain", "species.u.velocity"} or place == "noise":
        overrides.pop("grid.order", None)
    case = from_text(COMPACT, overrides)
    with parbact.Simulation(case) as used, parbact.Simulation(case.replace({"p": 0.7})) as fresh:
        used.advance_to(0.55)
        plans.clear()
        used.set("p", 0.7)
        used.reset()
        assert bool(plans) == place.startswith("anew")
        for simulation in (used, fresh):
            simulation.advance_to(1)
        assert used.steps == fresh.steps
        np.testing.assert_allclose(state(used), state(fresh), rtol=0, atol=1e-9 if steps == "cn" else 0)


@pytest.mark.parametrize("place", ["reaction", "decay", "diffusion", "value", "shore value", "anew: no diffusion"])
@pytest.mark.parametrize("steps", [{"time.tolerance": 1e-7}, {"time.step": 0.002}], ids=str)
def test_a_run_goes_on_as_one_that_starts_there(place, steps):
    case = from_text(COMPACT, steps | PLACES[place])
    with parbact.Simulation(case) as first, parbact.Simulation(case.replace({"p": 0.7})) as second:
        first.advance_to(0.333)
        first.set("p", 0.7)
        for name in "uv":
            second.set(name, first.gather(name))
        first.advance_to(0.833)
        second.advance_to(0.5)
        np.testing.assert_allclose(state(first), state(second), rtol=0, atol=2e-5)


WAVE = """
grid.cells = [24]
parameters = { d = 0.1, k = 1 }
species.u = { diffusion = "d", decay = "k", initial = "sin(pi * x)", boundary = { value = 0 } }
time.end = 1
"""


@pytest.mark.parametrize("steps", [{"time.tolerance": 1e-7}, {"time.step": 0.01, "time.order": 4}], ids=str)
def test_a_wave_dies_at_the_rates_that_it_is_given(steps):
    with parbact.Simulation(from_text(WAVE, steps)) as simulation:
        simulation.advance_to(0.305)
        simulation.set("d", 0.3)
        simulation.set("u", 2 * simulation.gather("u"))
        simulation.advance_to(0.6)
        simulation.set("k", -1)
        simulation.advance_to(1.5)
        size = 2 * np.exp(-(np.pi**2) * (0.1 * 0.305 + 0.3 * 1.195) - 0.6 + 0.9)
        assert simulation.total("u") == pytest.approx(size * 2 / np.pi, rel=1e-4)
        simulation.set("u", 3)
        assert simulation.gather("u")[[0, 1, -1]].tolist() == [0, 3, 0]


def test_a_species_that_is_set_below_zero_is_seen_so():
    case = from_text('grid.cells = [4]\ntime.end = 1\nspecies.u = { diffusion = 0, reaction = "u^2", initial = 0.5 }')
    with parbact.Simulation(case) as simulation:
        simulation.set("u", -1)
        simulation.advance_to(1)
        assert simulation.total("u") == pytest.approx(-0.5, rel=1e-4)
        simulation.set("u", 5)
        with pytest.raises(parbact.RunError):
            simulation.advance_to(2)
        simulation.reset()
        simulation.advance_to(1)
        assert simulation.total("u") == pytest.approx(1, rel=1e-4)


def test_values_by_region_are_set_in_any_spelling():
    names = "Westhaven", "Northcape", "Riverside", "Southbay", "Lakeland", "Windward"
    case = load("island", {"grid.spacing": 5, "time.end": 20, "beta": dict.fromkeys(names, 0.03)})
    with parbact.Simulation(case) as simulation:
        simulation.set("beta", {"LAKELAND": 0.3})
        simulation.advance_to(20)
        np.testing.assert_array_equal(simulation.gather("I"), solve(case.replace({"beta.Lakeland": 0.3}))["I"])
        assert sum(simulation.total("I", "districts").values()) == pytest.approx(simulation.total("I"))
        assert "none of the regions" in refusal(simulation.set, "beta", {"Atlantis": 1})
        assert 'did you mean "districts"' in refusal(simulation.total, "I", "district")


@pytest.mark.parametrize(
    ("overrides", "name", "value", "message"),
    [
        ({}, "q", 1, "no parameter or species"),
        ({}, "p", np.nan, "finite"),
        ({}, "u", np.ones((3, 3)), "shape (8, 10)"),
        ({}, "u", None, "finite"),
        ({}, "u", "much", "takes a number"),
        ({"grid.order": 6}, "u", np.ones((8, 10)), "only a number"),
        ({"grid.x": [0, "1 + p"]}, "p", 1, "needs a new Simulation"),
        ({"species.u.diffusion": "p + x"}, "p", -0.5, "cannot be negative"),
    ],
    ids=str,
)
def test_what_is_refused_changes_nothing(overrides, name, value, message):
    case = from_text(COMPACT, overrides | {"time.step": 0.1})
    with parbact.Simulation(case) as simulation:
        simulation.advance_to(0.5)
        assert message in refusal(simulation.set, name, value)
        simulation.advance_to(1)
        np.testing.assert_array_equal(simulation.gather("u"), solve(case)["u"])


@pytest.mark.parametrize("members", [None, 2])
@pytest.mark.parametrize("steps", [{"step": 0.01}, {"step": 0.01, "tolerance": 1e-4}])
def test_a_simulation_goes_on_rightly_after_ctrl_c(steps, members, monkeypatch):
    clock = {"diffusion": 0, "reaction": 1, "initial": 0}
    case = parbact.load({"grid": {"cells": [4]}, "species": {"u": clock}, "time": {"end": 1, **steps}})
    run = Program.__call__

    def run_and_interrupt(*arguments):
        run(*arguments)
        signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        with parbact.Simulation(case, members=members) as simulation:
            simulation.advance_to(0.2)
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(Program, "__call__", run_and_interrupt)
                simulation.advance_to(1)
            assert simulation.total("u") == pytest.approx(simulation.t)
            simulation.advance_to(1)
            assert simulation.total("u") == pytest.approx(1)
    finally:
        signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize("members", [None, 2])
def test_a_flow_that_is_set_too_fast_is_warned_of_beside_another(members, caplog):
    flowing = {"diffusion": 0.01, "initial": 1, "boundary": {"flux": 0}}
    species = {"B1": flowing | {"velocity": ["speed"]}, "B2": flowing | {"velocity": [1]}}
    case = parbact.load({"grid": {"cells": [8]}, "parameters": {"speed": 0.01}, "species": species, "time": {"end": 1}})
    with parbact.Simulation(case, members=members) as simulation:
        simulation.set("speed", 2)
    assert caplog.text.count("B1's flow") == caplog.text.count("B2's flow") == 1
