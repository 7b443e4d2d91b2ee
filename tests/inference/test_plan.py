"""The best use of a budget."""

import signal
from pathlib import Path

import numpy as np
import pandas
import pytest
from drifts import WARDS, epidemics, wards, write_cases, write_wards
from support import CASES, refusal, summarise
from support import answer as answer_of

import parbact
from parbact.inference.planning import as_known, verdict

CAMPAIGN = {
    "parameters.doses": 0,
    "events.jabs": {"at": 70, "set": {"u": "u * exp(-doses / total(1, wards))"}},
    "plan": {"minimise": "infection", "doses": {"regions": "wards", "budget": 10}},
}


@pytest.fixture(autouse=True)
def no_maps(monkeypatch):
    monkeypatch.setattr("parbact.commands.plan.draw_maps", lambda *arguments: None)
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)


def doses(overrides=None):
    return parbact.load(CASES / "faults/decide-doses/case.toml", overrides)


def test_costs_and_limits_give_lagranges_answer():
    """The gain r exp(−d/1000) of one more dose, over its cost, is the same wherever no limit holds."""
    more = {
        "parameters.price": {"Hill": 1, "Port": 2, "Vale": 0.25},
        "plan.doses.cost": "price",
        "plan.doses.most": "12 * total(1, wards)",
    }
    answer = parbact.plan(doses(more))
    port = (800 - 250 * np.log(2)) / 2.25
    assert list(answer["allocation"]["doses"].values()) == pytest.approx(
        [1200, port, port + 1000 * np.log(2)], rel=1e-3
    )
    assert pandas.read_csv(answer["table"]).spent.sum() == pytest.approx(2000)
    assert answer["objective"]["nothing"] == pytest.approx(650 * (9 + np.exp(-10)), rel=1e-4)
    planned = summarise(
        parbact.load(answer["output"], {"species.sum": {"diffusion": 0, "initial": 0, "reaction": "u"}})
    )
    assert planned["species"]["sum"]["total"] == pytest.approx(answer["objective"]["best"], rel=1e-4)


def test_a_plan_that_is_a_plain_rule_says_so(caplog):
    assert "cannot be told from spreading it evenly" in parbact.plan(doses({"risk": 1}))["verdict"]
    parbact.plan(doses({"plan.doses.most": 100}), overwrite=True)
    assert "only 300 of the budget of 2,000 can be used" in caplog.text


def test_a_stopped_plan_goes_on():
    whole = parbact.plan(doses(), "whole.toml")
    with pytest.raises(parbact.Stopped):
        parbact.plan(doses(), progress=lambda runs, _: runs > 15 and signal.raise_signal(signal.SIGTERM))
    rest = parbact.plan(doses())
    assert rest["allocation"] == whole["allocation"]
    assert rest["runs"] < whole["runs"]


@pytest.mark.parametrize(
    "kind", [{"observations.cases.tails": 8, "ensemble.members": 8}, {"drift.beta": False}], ids=str
)
@pytest.mark.slow
def test_a_campaign_at_the_as_of_time_is_planned_from_what_was_known(kind, caplog):
    write_wards()
    write_cases(counts := epidemics(1, 14)[0][0])
    case = parbact.load(parbact.fit(wards(CAMPAIGN | {"fit.beta": [0.01, 1]} | kind, 14), until=70)["output"])
    answer = parbact.plan(case, as_of=70)
    assert sum(answer["allocation"]["doses"].values()) == pytest.approx(10)
    assert list(answer["allocation"]["doses"]) == list(WARDS)
    assert set(answer["objective"]) == {"best", "nothing", "evenly", "by_recent_counts"}
    assert 0 < answer["averted"]["low"] < answer["averted"]["high"]
    assert "act before" not in caplog.text
    assert answer["objective"]["best"] < answer["objective"]["evenly"]
    write_cases(np.where(np.arange(14)[:, None] < 10, counts, 1))
    assert parbact.plan(case, as_of=70, overwrite=True)["objective"] == answer["objective"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"plan.minimise": False}, "what to minimise"),
        ({"plan.minimise": "w"}, 'unknown name "w"'),
        ({"plan.dose": {"regions": "wards", "budget": 1}}, '"doses"'),
        ({"plan.doses.budget": 0}, "greater than zero"),
        ({"plan.doses.most": 0}, "could not be used"),
        ({"plan.doses.most": "x + 1"}, "one finite number in a region"),
        ({"plan.doses.cost": "u"}, "constant in a region"),
        ({"plan.doses.cost": -1}, "above zero"),
        ({"species.u.reaction": "risk"}, "changes nothing"),
    ],
    ids=str,
)
def test_mistakes(overrides, message):
    assert message in refusal(lambda: parbact.plan(doses(overrides)))
    assert not list(Path().iterdir())


def test_a_campaign_that_is_past_is_refused():
    write_wards()
    case = wards(CAMPAIGN | {"drift.beta": False, "observations.cases": False}, 12)
    assert "does its event lie in that time" in refusal(parbact.plan, case, as_of=72)


def test_planned_values_act_from_the_as_of_time_also_in_the_planned_case():
    """u′ = risk exp(−doses/1000) − u from 0, so its integral is known in each of the two stretches."""
    answer = parbact.plan(doses(), as_of=4)
    risks = {"Hill": 400, "Port": 200, "Vale": 50}
    after = sum(risks[name] * np.exp(-given / 1000) for name, given in answer["allocation"]["doses"].items())
    reached = 650 * (1 - np.exp(-4))
    expected = 6 * after + (reached - after) * (1 - np.exp(-6))
    assert answer["objective"]["best"] == pytest.approx(expected, rel=1e-3)
    planned = parbact.load(
        answer["output"], {"species.sum": {"diffusion": 0, "initial": 0, "reaction": "u * (t >= 4)"}}
    )
    assert summarise(planned)["species"]["sum"]["total"] == pytest.approx(expected, rel=1e-3)


def test_two_parameters_may_need_each_other():
    both = {"parameters.staff": 0, "plan.staff": {"regions": "wards", "budget": 3, "most": 1}}
    answer = parbact.plan(doses(both | {"species.u.reaction": "risk * exp(-staff * doses / 1000)"}))
    gap = 500 * np.log(2)
    assert list(answer["allocation"]["doses"].values()) == pytest.approx([1000 + gap, 1000 - gap, 0], rel=1e-3)
    assert "plan.staff" in refusal(parbact.plan, doses(both), overwrite=True)


def test_a_rule_that_wins_on_fresh_draws_is_not_called_a_tie():
    draws = np.array([0, 10, 20.0])
    totals = {"nothing": draws + 100, "best": draws + 50, "evenly": draws + 60, "by_people": draws + 40}
    assert "dividing it by people does better" in verdict(totals)


@pytest.mark.slow
def test_a_range_holds_the_plans_of_other_seeds():
    write_wards()
    write_cases(epidemics(1, 14)[0][0])
    case = wards(CAMPAIGN | {"ensemble.members": 8, "events.jabs.at": 77}, 14)
    first, *others = (
        parbact.plan(case.replace({"ensemble.seed": seed}), as_of=70, overwrite=True) for seed in range(3)
    )
    for ward, (low, high) in first["range"]["doses"].items():
        assert low <= first["allocation"]["doses"][ward] <= high < low + 6
        assert all(low - 1 <= other["allocation"]["doses"][ward] <= high + 1 for other in others)
    assert max(high - low for low, high in first["range"]["doses"].values()) > 0.01
    assert first["averted"]["mean"] == pytest.approx(first["objective"]["nothing"] - first["objective"]["best"])


def test_doses_are_printed_no_finer_than_they_are_known():
    assert as_known(249_312, 181_040, 301_777) == ("200,000", "200,000 to 300,000")
    assert as_known(249_312, 231_040, 271_777) == ("250,000", "230,000 to 270,000")
    assert as_known(1346.574, 1346.574, 1346.574) == ("1,347", "")


def test_a_verdict_says_where_another_allocation_does_as_well():
    draws = np.array([0, 10, 20.0])
    totals = {"nothing": draws + 100, "best": draws + 50, "evenly": draws + 60}
    assert "about equally well" in verdict(totals | {"other": draws + 51})
    assert "about equally well" not in verdict(totals | {"other": draws + 58})


@pytest.mark.slow
def test_a_plan_with_drift_is_the_same_after_a_stop_and_on_three_ranks():
    write_wards()
    write_cases(epidemics(1, 10)[0][0])
    settings = {"fit.beta": [0.01, 1], "observations.cases.tails": 8, "ensemble.members": 16}
    case = parbact.load(parbact.fit(wards(CAMPAIGN | settings, 14), "fitted.toml")["output"])
    whole = parbact.plan(case, "whole.toml")
    with pytest.raises(parbact.Stopped):
        parbact.plan(case, "rest.toml", progress=lambda runs, _: runs > 60 and signal.raise_signal(signal.SIGTERM))
    rest = answer_of("plan", "fitted.toml", "-o", "rest.toml", ranks=3)
    assert rest["runs"] < whole["runs"]
    for key in ("allocation", "range", "objective"):
        assert rest[key] == whole[key]
