"""What a run expects of observations, and their likelihood, against closed forms and scipy.stats."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import from_text, load, refusal, summarise

import parbact

DECAY = """
grid = { cells = [9, 7], x = [0, 2] }
species.u = { diffusion = 0, reaction = "-u/10", initial = "100 * (1 + x)" }
time = { end = 20, tolerance = 1e-7 }
observations.seen = { file = "seen.csv", time = "t", column = "n", count = "u/10" }
"""
TABLE = "t,note,n\n0,before,5\n2,,70\n4,,NA\n6,ok,41\n10,after a gap,37\n12,,\n14,,20\n22,too late,2\n"
TIMES, COUNTED = np.array([2, 6, 10, 14]), np.array([70, 41, 37, 20])
EXPECTED = 400 * (np.exp(-(TIMES - 2) / 10) - np.exp(-TIMES / 10))


def case_with(settings=None, overrides=None, table=TABLE):
    Path("seen.csv").write_text(table)
    return from_text(DECAY, {"observations.seen": settings or {}} | (overrides or {}))


@pytest.mark.parametrize(
    ("settings", "distribution"),
    [
        ({"dispersion": 3}, stats.nbinom(3, 3 / (3 + EXPECTED)).logpmf),
        ({"noise": "poisson"}, stats.poisson(EXPECTED).logpmf),
        ({"noise": "normal", "dispersion": 4}, stats.norm(EXPECTED, 4).logpdf),
        ({"noise": "normal"}, stats.norm(EXPECTED, np.sqrt(np.mean((COUNTED - EXPECTED) ** 2))).logpdf),
        ({"noise": "lognormal", "dispersion": 0.3}, stats.lognorm(0.3, scale=EXPECTED).logpdf),
    ],
)
def test_the_likelihood_is_scipys(settings, distribution):
    summary = summarise(case_with(settings))
    assert summary["observations"]["seen"] == pytest.approx({"counted": 168, "expected": EXPECTED.sum(), "rows": 4})
    assert summary["log_likelihood"] == pytest.approx(distribution(COUNTED).sum())


@pytest.mark.parametrize(
    "method",
    [
        {"time": {"tolerance": False, "step": 0.03}},
        {"time": {"tolerance": False, "step": 0.3, "order": 4}, "grid.order": 6},
        {
            "grid.order": 2,
            "species.u": {"diffusion": "1 + x", "boundary": {"flux": 0}},
            "time.scheme": "cn",
            "time.tolerance": 1e-4,
        },
    ],
    ids=str,
)
def test_counting_works_with_every_method_and_after_a_resume(method):
    case = case_with({"period": 5}, method)
    expected = 400 * (np.exp(-(TIMES[1:] - 5) / 10) - np.exp(-TIMES[1:] / 10)).sum()
    parbact.run(case.replace({"time.end": 7}), "part.h5")
    assert parbact.resume("part.h5", 20)["observations"]["seen"]["expected"] == pytest.approx(expected, rel=1e-5)


def test_a_reading_is_interpolated():
    settings = {"count": False, "value": "u * (1 + y^3)", "at": [0.77, 0.4], "noise": "normal"}
    found = summarise(case_with(settings))["observations"]["seen"]
    assert found["expected"] == pytest.approx(177 * 1.064 * np.exp(-np.r_[0, TIMES] / 10).sum())


def test_tracking_corrects_by_the_latest_counts():
    from parbact.inputs.observed import Observed
    from parbact.observe.model import ObservationModel

    table = Observed(np.array([1.0, 2, 4]), np.array([[6.0], [8], [3]]), np.array([[0.0], [1], [3]]), ["n"], 1)
    model = ObservationModel.of(case_with({"track": True}).observations["seen"], table, {"track": [0.5, np.log(2)]})
    expected = [4, 5 * (2 + 6) / (2 + 4), 7 * (2 + 8 / 2 + 6 / 4) / (2 + 5 / 2 + 4 / 4)]
    np.testing.assert_allclose(model.expected(np.array([[4.0], [5], [7]]))[:, 0], expected)


def test_counts_by_district_add_up_to_the_infections():
    case = load("island", {"time.end": 28, "waning": 0, "output.every": False})
    first, last = (summarise(case.replace({"time.end": end})) for end in (1e-9, 28))
    fall = first["species"]["S"]["total"] - last["species"]["S"]["total"]
    assert last["observations"]["cases"]["rows"] == 4 * 6
    assert last["observations"]["cases"]["expected"] == pytest.approx(0.05 * fall, rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "table", "message"),
    [
        ({"noise": "lognormal"}, TABLE.replace("41", "0"), "above zero"),
        ({}, TABLE.replace("6,ok", "4,ok"), "lines 4 and 5 have the same time"),
        ({}, "t,n\n3,4\n", "needs a period"),
        ({"column": "cases"}, TABLE, 'no column "cases"'),
        ({"value": "u"}, TABLE, "exactly one of count and value"),
        ({"count": False, "value": "u", "at": [5, 0]}, TABLE, "outside the grid"),
        ({"noise": "poisson", "dispersion": 2}, TABLE, "has none"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mistakes(settings, table, message):
    assert message in refusal(lambda: summarise(case_with(settings, table=table)))
