"""`--accuracy`, against exact solutions."""

import json
import os
import signal

import numpy as np
import pytest
from support import CASES, answer, command, load, refusal
from towns import PEOPLE, towns, write_towns

import parbact
from parbact.case import needs
from parbact.results.stored import StoredResult
from parbact.solver.accuracy import Refinement


def with_exact(name):
    return load(name, {"output.fields.exact": "w"})


def true_error(path="result.h5"):
    with StoredResult(path) as result:
        u = result.file["u"][:]
        return abs(u - result.file["exact"][:]).max(), abs(u).max()


@pytest.mark.parametrize(
    ("name", "accuracy"),
    [
        *((f"exact/{path.stem}", 1e-2) for path in sorted((CASES / "exact").iterdir())),
        ("exact/fisher", 1e-6),
        ("exact/edge", 1e-3),
        ("periodic", 1e-4),
    ],
)
@pytest.mark.slow
def test_the_accuracy_is_met_and_the_estimate_holds(name, accuracy):
    summary = parbact.run(with_exact(name), "result.h5", accuracy=accuracy)
    error, size = true_error()
    assert error <= summary["species"]["u"]["error_estimate"] < accuracy * size
    assert sorted(os.listdir()) == ["result.checkpoint.h5", "result.h5", "result.xdmf"]


@pytest.mark.both_cores
def test_the_stored_case_repeats_the_last_run_for_most_of_the_cost():
    summary = answer("endemic", "--end", 2, "--cells", "30x20", "--accuracy", 1e-2, "-o", "result.h5", ranks=3)
    with StoredResult("result.h5") as result:
        again = parbact.run(result.case(), "again.h5")
        assert json.loads(result.attributes["summary"])["species"] == summary["species"]
    assert again["cells"] == summary["cells"]
    assert summary["cells"][0] * 2 == summary["cells"][1] * 3
    assert again["species"]["u"]["max"] == pytest.approx(summary["species"]["u"]["max"], rel=1e-12)
    assert again["node_steps"] < summary["node_steps"] < 2 * again["node_steps"]


def test_what_will_not_fit_is_refused_and_can_be_resumed(monkeypatch):
    with (
        monkeypatch.context() as small,
        pytest.raises(parbact.RunError, match=r"about .* order 1\.\d.* cells, .* of memory"),
    ):
        small.setattr(needs, "host_memory", lambda: 200_000)
        small.setattr("parbact.solver.accuracy._PROBE_NODES", 100)
        parbact.run(with_exact("exact/edge"), "result.h5", accuracy=1e-3)
    assert true_error()[0] > 1e-3
    assert parbact.resume("result.h5")["accuracy"] == 1e-3
    assert true_error()[0] < 1e-3


def test_a_hopeless_accuracy_is_refused_early():
    done = command(CASES / "exact/patch.toml", "--accuracy", 1e-6, status=1)
    assert "cannot be had" in done.stderr


def test_a_stopped_search_goes_on():
    def interrupt(t, end):
        calls.append(t)
        if len(calls) == 60:
            signal.raise_signal(signal.SIGUSR1)

    calls, case = [], with_exact("exact/kink")
    with pytest.raises(parbact.Stopped):
        parbact.run(case, "result.h5", accuracy=1e-3, progress=interrupt)
    assert parbact.resume("result.h5")["species"] == parbact.run(case, "unbroken.h5", accuracy=1e-3)["species"]


def test_bad_requests_are_refused():
    assert "from 1e-9" in refusal(parbact.run, load("endemic"), accuracy=0)
    assert "noise" in refusal(parbact.run, load("endemic", {"species.v.initial": "noise(1)"}), accuracy=0.1)
    assert "depend on h" in refusal(parbact.run, load("endemic", {"output.every": "100 * h"}), accuracy=0.1)
    assert not os.listdir()


@pytest.mark.parametrize("is_killed", [False, True])
def test_where_data_jump_the_regions_totals_meet_the_accuracy(is_killed, monkeypatch, caplog):
    """Each region's own rate acts on its own people, which a node that they share can only average."""
    write_towns()
    rates = {"West": 0.1, "Town": 0.5, "East": 0.2}
    case = towns("table", {"rate": rates, "species.N.reaction": "-rate * N"})
    if is_killed:
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            finer = Refinement.finer
            patch.setattr(Refinement, "finer", lambda self, *rest: exit() if self.differences else finer(self, *rest))
            parbact.run(case, "result.h5", accuracy=0.1)
        assert not os.path.exists("result.h5")
    summary = parbact.resume("result.h5") if is_killed else parbact.run(case, "result.h5", accuracy=0.1)
    assert (summary["accuracy"], summary["judged_by"]) == (0.1, "integrals")
    assert "the error's integral" in caplog.text
    exact = {name: PEOPLE[name] * np.exp(-2 * rate) for name, rate in rates.items()}
    assert summary["species"]["N"]["regions"] == pytest.approx(exact, abs=0.002 * PEOPLE["Town"])
    assert not [name for name in os.listdir() if name.startswith(".")]


@pytest.mark.parametrize(
    ("reaction", "end"), [("x * u(t - 2)", "1 + x"), ("total(x)", "1.5"), ("total(smooth(x, 0.1))", "1.5")]
)
def test_delays_and_totals_may_be_mixed_with_the_place(reaction, end):
    species = {"diffusion": 0, "reaction": reaction, "initial": 1, "exact": end}
    case = parbact.load({"grid": {"cells": [12]}, "species": {"u": species}, "time": {"end": 1}})
    assert parbact.run(case, "result.h5", accuracy=1e-2)["species"]["u"]["error_max"] < 1e-3
