"""R0, steady states, thresholds and sweeps, against closed forms and against plain runs."""

import csv
import math
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.optimize import brentq
from support import ROOT, answer, command, from_text, load, refusal, solve, started

import parbact

WALLS = {"value": {"value": 0}, "derivative": {"derivative": 0}, "robin": {"robin": 2}}
SMALL = {"grid.cells": [24, 20]}
CLOSED = {f"species.{name}.boundary": {"derivative": 0} for name in "uv"}


def closed_forms(wall, d1, d2, b=2.5, a11=1.0, a22=0.7):
    def wave_number(length):
        if wall == "robin":
            return brentq(lambda k: k * math.tan(k * length / 2) - 2, 0, 0.999 * math.pi / length)
        return math.pi / length if wall == "value" else 0

    eigenvalue = wave_number(1.5) ** 2 + wave_number(1) ** 2
    first, second = a11 + d1 * eigenvalue, a22 + d2 * eigenvalue
    return {
        "r0": b / (first * second),
        "growth_rate": (-(first + second) + math.sqrt((first - second) ** 2 + 4 * b)) / 2,
    }


def linear_case(wall, d2):
    walls = {f"species.{name}.boundary": WALLS[wall] for name in "uv"}
    return load("monod", walls | {"grid": {"cells": [60, 44], "x": [0, 1.5]}, "d1": 0.05, "d2": d2, "a22": 0.7})


@pytest.mark.parametrize("d2", [0.01, 0])
@pytest.mark.parametrize("wall", WALLS)
def test_r0_and_the_growth_rate_match_their_closed_forms(wall, d2):
    assert parbact.r0(linear_case(wall, d2)) == pytest.approx(closed_forms(wall, 0.05, d2), abs=1e-6)


@pytest.mark.parametrize(("wall", "d2"), [("value", 0), ("derivative", 0.01), ("robin", 0.01)])
@pytest.mark.both_cores
def test_r0_on_three_ranks(wall, d2):
    Path("linear.toml").write_text(linear_case(wall, d2).to_toml())
    assert answer("r0", "linear.toml", ranks=3) == pytest.approx(closed_forms(wall, 0.05, d2), abs=1e-6)


def test_the_growth_rate_and_mode_over_a_map_are_those_of_a_run():
    overrides = {
        "data.wet": {"file": ROOT / "meshes/river-valley.csv"},
        "species.u.reaction": "a12 * wet * v",
        "definitions.g(s)": "s",
        "d1": 0.01,
        "time": {"order": 4, "end": 150, "step": 0.05},
    }
    case = load("monod", SMALL | overrides)
    found = parbact.r0(case, "mode.h5")
    earlier, later = solve(case, 149)["u"], solve(case)["u"]
    assert found["growth_rate"] == pytest.approx(math.log(later.max() / earlier.max()), abs=1e-6)
    with xarray.open_dataset("mode.h5") as mode:
        np.testing.assert_allclose(mode.u[0] / mode.u.max(), later / later.max(), atol=1e-4)


def test_only_new_infections_are_divided():
    """Relapse adds 0.2 v to the reaction of v, and is no new infection."""
    case = load("monod", SMALL | CLOSED | {"species.v.reaction": "g(u) + 0.2*v"})
    assert parbact.r0(case)["r0"] == pytest.approx(2.5 / 0.8, rel=1e-7)
    assert parbact.r0(case.replace({"species.v.reaction": "g(u) + 1.2*v"}))["r0"] == math.inf
    assert parbact.r0(case.replace({"epidemic.new_infections.v": False}))["r0"] is None
    assert parbact.r0(case.replace({"a12": 0}))["r0"] == pytest.approx(0, abs=1e-6)


def test_r0_holds_the_susceptible_at_their_disease_free_values_in_any_units():
    uniform = {"parameters": {"population": 1e6, "rain": 4}, "grid.cells": [12, 9], "shedding": 1e-6}
    assert parbact.r0(load("cholera", uniform))["r0"] == pytest.approx(0.1 * 1e6 * 2e-6 / 0.2 / 0.2, rel=1e-7)
    assert "depends on t" in refusal(parbact.r0, load("cholera"))


def test_r0_of_the_papers_model_points_to_threshold():
    text = command("r0", "endemic", "--cells", 4, ranks=2, timeout=60).stdout  # with one rank idle
    assert "R0 = 0:" in text
    assert "threshold" in text


def stored(path, name="u"):
    with xarray.open_dataset(path) as result:
        return result[name][-1].values


def test_steady_endemic_is_the_end_of_a_long_run():
    found = parbact.steady(load("endemic"))
    assert found["stable"]
    np.testing.assert_allclose(stored(found["output"]), solve(load("endemic"), 400)["u"], rtol=0, atol=1e-8)
    assert parbact.plot(found["output"]).exists()


@pytest.mark.parametrize(("amplitude", "level"), [(0.41397, 0), (0.4152, 1.99990045)])
def test_steady_is_not_caught_by_the_unstable_state_near_the_threshold(amplitude, level):
    found = parbact.steady(load("endemic", {"amplitude": amplitude}))
    assert found["stable"]
    assert found["species"]["u"]["max"] == pytest.approx(level, abs=1e-8)


@pytest.mark.both_cores
def test_steady_on_three_ranks_with_mixed_walls():
    found = answer("steady", "coastal-town", "--cells", "30x22", ranks=3)
    expected = solve(load("coastal-town", {"grid.cells": [30, 22]}), 2000)["B"]
    np.testing.assert_allclose(stored(found["output"], "B"), expected, rtol=0, atol=1e-8)


def test_steady_reports_an_unstable_state_that_the_data_sit_on():
    found = parbact.steady(load("monod", SMALL | CLOSED | {"species.u.initial": 0}))
    assert not found["stable"]
    assert found["growth_rate"] == pytest.approx(math.sqrt(2.5) - 1, rel=0.02)


# Zero has the eigenvalues 0.5 ± i, and all else tends to a circle.
HOPF = """
grid.cells = [8]
species.p = { diffusion = 0.1, reaction = "p/2 - q - p*(p^2 + q^2)", initial = 0, boundary = { derivative = 0 } }
species.q = { diffusion = 0, reaction = "q/2 + p - q*(p^2 + q^2)", initial = 0 }
time = { end = 10, step = 0.01 }
"""


def test_steady_sees_a_growing_oscillation(monkeypatch):
    found = parbact.steady(from_text(HOPF))
    assert not found["stable"]
    assert found["growth_rate"] == pytest.approx(0.5, rel=0.05)
    monkeypatch.setattr("parbact.analysis.equilibrium._MOST_STEPS", 3000)
    with pytest.raises(parbact.RunError, match="not settled"):
        parbact.steady(from_text(HOPF, {"species.p.initial": 2}))


@pytest.mark.parametrize("cells", [[24, 20], [25, 13], [60, 47]])
def test_steady_keeps_a_conserved_total(cells):
    heat = {"species.u.boundary": {"derivative": 0}, "species.u.initial": "x^2 + y", "grid.cells": cells}
    found = parbact.steady(load("point-release", heat))
    assert not found["stable"]
    assert (found["species"]["u"]["min"], found["species"]["u"]["max"]) == pytest.approx((5 / 6, 5 / 6), abs=1e-7)


# S + I is 1 on average. The disease leaves S = 1/b if that is less, and otherwise dies out.
CLOSED_POPULATION = """
grid.cells = [14, 9]
parameters.b = 3
species.S = { diffusion = 0.05, reaction = "I - b*S*I", initial = "0.9 + 0.1*cos(pi*x)", boundary = { derivative = 0 } }
species.I = { diffusion = 0.02, reaction = "b*S*I - I", initial = "0.1 + 0.1*cos(pi*y)", boundary = { derivative = 0 } }
time = { end = 100, step = 0.1, tolerance = 2e-8 }
"""


@pytest.mark.parametrize(("b", "susceptible"), [(3, 1 / 3), (0.5, 1)])
def test_steady_in_a_closed_population(b, susceptible, caplog):
    found = parbact.steady(from_text(CLOSED_POPULATION, {"b": b}))
    assert found["growth_rate"] == 0
    assert "one of a family" in caplog.text
    for name, level in (("S", susceptible), ("I", 1 - susceptible)):
        assert (found["species"][name]["min"], found["species"][name]["max"]) == pytest.approx((level, level), abs=1e-5)


def test_steady_makes_one_jacobian_and_every_solve_obeys_ksp_rtol(monkeypatch):
    from parbact.analysis import equilibrium
    from parbact.parallel.runtime import PETSc

    made, tolerances, finder = [], set(), equilibrium.RootFinder
    jacobian, converged = equilibrium.Jacobian, finder._converged
    monkeypatch.setattr(equilibrium, "Jacobian", lambda *given: made.append(jacobian(*given)) or made[-1])
    monkeypatch.setattr(
        finder,
        "_converged",
        lambda self, snes, *rest: tolerances.add((bool(self._shift), snes.ksp.rtol)) or converged(self, snes, *rest),
    )
    PETSc.Options().setValue("ksp_rtol", 1e-10)
    try:
        parbact.steady(from_text(CLOSED_POPULATION, {"time.tolerance": 1e-5}))
    finally:
        PETSc.Options().delValue("ksp_rtol")
    assert (len(made), tolerances) == (1, {(False, 1e-10), (True, 1e-10)})


@pytest.mark.slow
def test_the_threshold_of_the_papers_model():
    found = answer("threshold", "endemic", "--vary", "amplitude=0.3:0.5")
    assert found["value"] == pytest.approx(0.41457, abs=5e-5)
    assert 0 < found["bracket"][1] - found["bracket"][0] <= 2e-5


def test_a_threshold_at_r0_equal_to_one():
    found = parbact.threshold(load("monod", SMALL | CLOSED), "a12", 0.55, 2)
    assert found["bracket"][0] < 1 < found["bracket"][1]


def test_a_threshold_at_a_fold():
    """Uniform states exist from a12 = 2 on. Just below, a large outbreak lingers for a long time, and then dies."""
    case = load("endemic", CLOSED | {"grid.cells": [4, 3], "species.u.initial": 3, "time": {"end": 3000, "step": 0.25}})
    assert parbact.threshold(case, "a12", 1.5, 2.6, tolerance=2e-3)["value"] == pytest.approx(2, abs=1e-3)


def test_no_threshold_is_made_up():
    with pytest.raises(parbact.RunError, match='"extinct" at both'):
        parbact.threshold(load("endemic", SMALL), "amplitude", 0.1, 0.2)
    with pytest.raises(parbact.RunError, match="undecided at t = 60"):
        parbact.threshold(load("endemic", {"time.end": 60}), "amplitude", 0.41397, 0.5)


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


GRID = "sweep endemic --cells 30x26 --end 100 --step 0.4 --set d2=1e-3 --vary a12=2:3.5:3 --vary amplitude=0.1,0.9"


@pytest.mark.both_cores
def test_a_sweep_is_the_same_however_it_is_shared_out():
    found = answer(*GRID.split(), "-o", "one.csv")
    answer(*GRID.split(), "-o", "four.csv", ranks=4)
    answer(*GRID.split(), "-o", "pairs.csv", "--ranks-per-run", 2, ranks=5)
    assert Path("one.csv").read_text() == Path("four.csv").read_text()
    for one, pair in zip(table("one.csv"), table("pairs.csv"), strict=True):
        assert one["outcome"] == pair["outcome"]
        assert float(one["u_peak"]) == pytest.approx(float(pair["u_peak"]), rel=1e-8)
    for run in found["runs"]:
        assert run["outcome"] == ("persists" if run["species"]["u"]["max"] > 1 else "extinct")
    assert {run["outcome"] for run in found["runs"]} == {"persists", "extinct"}
    assert Path("one.png").exists()


def test_a_sweep_records_failures_and_peaks():
    """u = t exp(−t) peaks at t = 1."""
    species = {"species.u": {"initial": 0, "reaction": "v + sqrt(a12) * 0"}, "species.v": {"initial": 1, "reaction": 0}}
    case = load("endemic", CLOSED | species | {"grid.cells": [4, 3], "time": {"end": 5, "step": 0.01}})
    found = parbact.sweep(case, {"d1": [-1, 0.1], "a12": [-1, 1]})
    runs = found["runs"]
    assert [run["outcome"] == "failed" for run in runs] == [True, True, True, False]
    assert ["negative" in runs[0]["error"], "finite" in runs[2]["error"]] == [True, True]
    assert (runs[3]["species"]["u"]["peak"], runs[3]["species"]["u"]["peak_time"]) == pytest.approx(
        (1 / math.e, 1), rel=1e-4
    )
    assert len(table("endemic-sweep.csv")) == 4
    assert Path(found["picture"]).read_bytes().startswith(b"\x89PNG")
    assert "names the table" in refusal(parbact.sweep, case, {"a12": [1, 2]}, "sweep.png")
    assert "no parameter" in refusal(parbact.sweep, case, {"a21": [1, 2]})
    assert "--overwrite" in refusal(parbact.sweep, case, {"a12": [1, 2]}, "endemic-sweep.csv")


def test_seasons_persist_or_die():
    runs = parbact.sweep(load("cholera", {"grid.cells": [30, 20], "time.end": 1825}), {"beta": [0.005, 0.2]})["runs"]
    assert [run["outcome"] for run in runs] == ["extinct", "persists"]


@pytest.mark.slow
def test_an_interrupted_sweep_goes_on():
    words = "sweep", "endemic", "--cells", 40, "--vary", "amplitude=0.1:0.9:30"
    with started(*words) as process:
        while not (Path("endemic-sweep.csv").exists() and len(table("endemic-sweep.csv")) >= 2):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGUSR1)
        assert process.wait(60) == 75
    done = Path("endemic-sweep.csv").read_text().splitlines()
    assert len(done) < 31
    # A mark that a repeated run would wipe out, and a row cut short by a kill.
    Path("endemic-sweep.csv").write_text("\n".join([done[0], done[1].replace("extinct", "undecided"), done[2][:20]]))
    found = answer(*words, ranks=2)
    assert (found["output"], len(found["runs"])) == ("endemic-sweep.csv", 30)
    assert [row["outcome"] for row in table("endemic-sweep.csv")][:2] == ["undecided", "extinct"]


def test_a_sensitivity_leaves_out_an_event_of_any_name():
    species = {"u": {"diffusion": 0, "initial": 1, "reaction": "3 * b * u"}}
    tables = {"grid": {"cells": [4]}, "parameters": {"b": 1}, "species": species, "time": {"end": 1}}
    case = parbact.load(tables | {"events": {"round 1.5": {"at": 0.5, "set": {"u": "u / 2"}}}})
    assert parbact.r0(case, sensitivity="b")["sensitivity"] == pytest.approx(3)
