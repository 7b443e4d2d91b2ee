"""The blend of a model and the trend, and the questions that only a model can answer. All counts are made up."""

import numpy as np
import pandas
import pytest

import parbact

WEEKS = 40


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)


def fitted(means, overrides=None):
    """u cases a day are counted, and u relaxes to `level` within a day or so."""
    counts = np.random.default_rng(0).poisson(means)
    pandas.DataFrame({"t": 7 * np.arange(1, len(counts) + 1), "n": counts}).to_csv("cases.csv", index=False)
    tables = {
        "grid": {"cells": [4], "order": 2},
        "time": {"end": 7 * len(counts)},
        "parameters": {"level": 50, "wave": 0, "cut": 0},
        "species": {"u": {"diffusion": 0, "initial": 50, "decay": 1, "reaction": "level"}},
        "output": {"fields": {"beds": "2 * u"}},
        "observations": {
            "cases": {
                "file": "cases.csv",
                "time": "t",
                "column": "n",
                "count": "u * exp(wave * sin(t / 5))",
                "noise": "poisson",
                "cumulative": False,
            }
        },
        "fit": {"level": [1, 1000]},
    }
    return parbact.load(parbact.fit(parbact.load(tables, overrides), "fitted.toml", overwrite=True)["output"])


def forecast(case, **settings):
    return parbact.forecast(case, "ahead.csv", overwrite=True, **{"draws": 16} | settings)["observations"]["cases"]


def waves(weeks):
    return 50 * np.exp(np.sin((np.arange(700 * weeks) + 0.5) / 500)).reshape(weeks, -1).mean(axis=1) * 7


def test_a_true_model_takes_the_blend_and_a_wrong_one_leaves_it():
    true = forecast(fitted(waves(WEEKS), {"wave": 1}), ahead=2, method="blend")
    assert min(true["model_share"].values()) > 0.9
    assert true["ahead"]["median"] == pytest.approx(waves(WEEKS + 2)[-2:].sum(), rel=0.1)

    wrong = forecast(fitted(np.full(WEEKS, 350), {"wave": 1}), ahead=17, method="blend")
    shares = [*wrong["model_share"].values()]
    assert max(shares[:8]) < 0.1
    assert shares[11] == pytest.approx((1 + shares[7]) / 2)
    assert shares[15:] == [1, 1]
    np.testing.assert_allclose(pandas.read_csv("ahead.csv")["median"][WEEKS : WEEKS + 4], 350, rtol=0.1)


def test_the_trend_does_not_multiply_the_cases_that_a_scenario_brings_from_nothing():
    case = fitted(np.full(WEEKS, 5), {"observations.cases.count": "1e-7 * u + wave"})
    found = forecast(case, ahead=2, method="blend", scenarios={"flood": {"wave": 20}})
    assert found["ahead"]["median"] == pytest.approx(10, abs=4)
    assert found["scenarios"]["flood"]["ahead"]["median"] == pytest.approx(10 + 14 * 20, rel=0.05)


@pytest.mark.parametrize("cut", [0, 0.5])
def test_the_model_takes_over_from_an_event_that_changes_something(cut):
    event = {"events.jabs": {"at": 7 * WEEKS + 10, "set": {"u": "u * (1 - cut)"}}, "cut": cut, "wave": 1}
    shares = forecast(fitted(np.full(WEEKS, 350), event), ahead=3, method="blend")["model_share"]
    assert [share == 1 for share in shares.values()] == [False, bool(cut), bool(cut)]


@pytest.mark.parametrize("drift", [{}, {"drift.level": {"size": 0.05}, "ensemble.members": 8}], ids=str)
def test_scenarios_avert_the_models_share_and_a_field_has_its_bands(drift):
    case = fitted(np.full(WEEKS, 350), drift)
    level = case.parameters["level"]
    found = forecast(
        case,
        ahead=4,
        method="blend",
        also=["beds", "u"],
        scenarios={"half": {"level": level / 2}, "none": {"level": 0}},
    )
    for name, share in {"half": 0.5, "none": 1}.items():
        scenario = found["scenarios"][name]
        # The first day's cases are under way already.
        assert scenario["averted"]["median"] == pytest.approx(share * 27 * 50, rel=0.06)
        assert scenario["ahead"]["median"] + scenario["averted"]["median"] == pytest.approx(
            found["ahead"]["median"], rel=0.03
        )
    assert found["also"]["beds"]["4"]["median"] == pytest.approx(100, rel=0.06)
    assert found["also"]["beds"]["4"] == pytest.approx(
        {key: 2 * value for key, value in found["also"]["u"]["4"].items()}
    )
    rows = pandas.read_csv("ahead.csv")
    assert rows[rows.observation == "beds"].time.tolist() == (7 * np.arange(WEEKS + 1, WEEKS + 5)).tolist()
    assert "averted_half_median" in rows


def test_a_blend_stays_below_what_the_model_can_reach():
    """Counts that double each week would soon pass the 3,000 people who are left."""
    people = {
        "species.u": {"initial": 1e-3, "reaction": "level / 45 * (u + 1e-3) * S / 3000"},
        "species.S": {"diffusion": 0, "initial": 3000, "reaction": "-level / 45 * (u + 1e-3) * S / 3000"},
        "drift.level": {},
        "ensemble.members": 8,
    }
    found = forecast(fitted(np.r_[np.zeros(6), 2 ** np.arange(10)], people), ahead=8)
    assert found["total"]["high"] < 1.15 * 3000
