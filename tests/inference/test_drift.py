"""Parameters that drift, and the filter that follows them."""

import functools
from pathlib import Path

import numpy as np
import pandas
import pytest
from drifts import WARDS, epidemics, linear, wards, write_cases, write_wards
from support import refusal, summarise

import parbact

made_up = functools.cache(lambda: epidemics(4, 30))


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    write_wards()
    write_cases(made_up()[0][0])


def test_a_linear_model_has_kalmans_likelihood_and_mean():
    case, log_likelihood, last = linear(512)
    summary = summarise(case)
    assert summary["log_likelihood"] == pytest.approx(log_likelihood, abs=1)
    assert summary["species"]["u"]["max"] == pytest.approx(last, abs=0.01)


def test_the_result_follows_the_true_rate():
    summarise(wards({"output.fields.twice": "2 * u", "output.every": 10}))
    result = parbact.open("result.h5")
    found = result.beta_by_region.sel(sample=7.0 * np.arange(1, 31), region=list(WARDS))
    errors, truth = np.log(found / made_up()[1][0]), np.log(made_up()[1][0] / 0.15)
    assert np.sqrt(np.mean(errors**2)) < 0.5 * np.sqrt(np.mean(truth**2))
    np.testing.assert_allclose(result.twice, 2 * result.u, rtol=1e-12)


FLAT = {"grid.domain": False, "grid.x": [0, 7], "grid.y": [0, 3], "ensemble.members": 3}
WAYS = [
    {},
    {"time.step": 1, "time.order": 4, "ensemble.members": 11},
    {"time.scheme": "cn", "ensemble.members": 3},
    FLAT | {"time.step": 1, "grid.order": 6},
    {"observations.cases.noise": "lognormal", "observations.cases.dispersion": 0.2, "drift.beta.regions": False},
    {
        "drift.recovery": {},
        "observations.all": {
            "file": "cases.csv",
            "time": "date",
            "column": "Hill",
            "count": "150 * infection",
            "period": 14,
            "dated": "end",
        },
    },
]


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_no_drift_is_the_plain_run_and_a_run_resumes_exactly(way):
    case = wards({"output.times": [31]} | way, weeks=8)
    no_bursts = {f"observations.{name}.{key}": 0 for name in case.observations for key in ("burst", "sparse")}
    still = summarise(case.replace({f"drift.{name}.size": 0 for name in case.drift} | {"time.step": 0.25} | no_bursts))
    plain = summarise(case.replace({f"drift.{name}": False for name in case.drift} | {"time.step": 0.25}))
    assert still["species"]["u"]["total"] == pytest.approx(plain["species"]["u"]["total"], rel=1e-3)
    assert still["observations"]["cases"] == pytest.approx(plain["observations"]["cases"], rel=1e-3)

    whole = summarise(case)
    summarise(case.replace({"time.end": 31}))
    resumed = parbact.resume("result.h5", 56)
    assert resumed["log_likelihood"] == pytest.approx(whole["log_likelihood"], rel=1e-10)
    assert resumed["species"]["u"]["total"] == pytest.approx(whole["species"]["u"]["total"], rel=1e-10)


def test_a_decay_and_a_derived_parameter_drift_too():
    def likelihood(overrides):
        return summarise(
            wards({"drift.beta": False, "drift.recovery": {"regions": "wards"}, "time.tolerance": 1e-6} | overrides, 6)
        )["log_likelihood"]

    written_out = likelihood({"species.u.decay": 0, "species.u.reaction": "infection - recovery * u"})
    assert likelihood({}) == pytest.approx(written_out, rel=1e-5)
    assert likelihood({"parameters.half": "recovery / 2", "species.u.decay": "2 * half"}) == pytest.approx(
        written_out, rel=1e-5
    )


def test_a_fit_finds_the_rate_and_a_prior_holds_it(caplog, monkeypatch):
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)
    case = wards({"beta": 0.25, "fit.beta": [0.01, 1], "drift.beta.size": False, "observations.cases.tails": 30})
    answer = parbact.fit(case, "fitted.toml", until=175)
    assert answer["parameters"]["beta"]["low"] < 0.15 < answer["parameters"]["beta"]["high"] < 0.25
    assert 0.15 < answer["drift"]["beta"]["size"] < 0.5
    assert "the drift explains most" in caplog.text
    table = pandas.read_csv(answer["table"])
    assert table.log_likelihood[table.held_out == 0].sum() == pytest.approx(answer["log_likelihood"])
    assert summarise(parbact.load("fitted.toml"))["log_likelihood"] == pytest.approx(table.log_likelihood.sum())

    for drift in ({}, {"drift.beta": False}):
        held = parbact.fit(
            case.replace({"fit.beta": {"range": [0.01, 1], "likely": [0.2, 0.20001]}} | drift),
            "held.toml",
            overwrite=True,
        )
        found = held["parameters"]["beta"]
        assert (found["low"], found["high"]) == pytest.approx((0.2, 0.20001), abs=2e-6)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"drift.bet": {}}, '"beta"'),
        ({"drift.beta.shared": 2}, "from 0 to 1"),
        ({"drift.beta.regions": "nowhere"}, "no regions"),
        ({"observations.cases.burst": -1}, "from 0 to 10"),
        ({"ensemble.members": 1}, "whole number from 2"),
        ({"observations.cases.track": True}, "does not go with [drift]"),
        ({"observations.cases": False}, "it follows counts"),
        ({"time.end": "1000 * beta"}, "depends on drift(beta)"),
        ({"fit.beta": {"range": [0.1, 1], "likely": [2, 3]}}, "outside the range"),
    ],
    ids=str,
)
def test_mistakes(overrides, message):
    assert message in refusal(lambda: summarise(wards(overrides)))
    assert not Path("result.h5").exists()
