"""Every member of the filter is a solution of the case's equations, whatever the counts. All data are made up."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from drifts import ORIGIN, WARDS, write_cases, write_wards
from support import summarise

import parbact

PEOPLE = 21 * 500
# Twelve weeks of zeros, an outbreak, zeros again, and a second one.
WAVES = np.array([0] * 12 + [3, 20, 80, 150, 120, 60, 20, 5, 1, 0, 0, 0, 0, 0, 2, 15, 60, 140])


@pytest.fixture(autouse=True)
def files(in_scratch_folder, monkeypatch):
    write_wards()
    write_cases(np.column_stack([WAVES, np.roll(WAVES, 2) // 3, 0 * WAVES]))
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)


def town(overrides=None):
    """A closed population, on cells that the wards share."""
    tables = {
        "regions": {"wards": {"file": "wards.geojson"}},
        "grid": {"crs": False, "domain": "wards", "x": [-0.5, 7.5], "y": [-0.5, 3.5], "cells": [8, 5]},
        "time": {"origin": "2024-01-01", "end": 7 * len(WAVES)},
        "parameters": {"beta": 0.2, "recovery": 0.2, "reporting": 0.2},
        "definitions": {"infection": "beta * (I / 500 + 1e-6) * S", "recovered": "recovery * I"},
        "species": {
            "S": {"diffusion": 0, "reaction": "-infection", "initial": 499.95},
            "I": {"diffusion": 0, "reaction": "infection - recovered", "initial": 0.05},
            "R": {"diffusion": 0, "reaction": "recovered", "initial": 0},
        },
        # A member's own error is squared before the members' mean is taken, so that none can hide another's.
        "output": {"every": 3, "fields": {"error": "(S + I + R - 500)^2", "below_zero": "min(S, I, R, 0)"}},
        "observations": {
            "cases": {"file": "cases.csv", "time": "date", "regions": "wards", "count": "reporting * infection"}
        },
        "drift": {"beta": {"regions": "wards"}},
        "ensemble": {"members": 8},
    }
    return parbact.load(tables, overrides)


def table(name, values, days, **keys):
    pandas.DataFrame({"date": ORIGIN + days, "n": values}).to_csv(f"{name}.csv", index=False)
    return {f"observations.{name}": {"file": f"{name}.csv", "time": "date", "column": "n", **keys}}


PARTS = {
    "shared cells": dict,
    "one drift for all": lambda: {"drift.beta.regions": False},
    "a delay": lambda: {"definitions.infection": "beta * (I(t - 3) / 500 + 1e-6) * S"},
    "events": lambda: {"events.jabs": {"at": [84, 101], "set": {"S": "0.8 * S", "R": "R + 0.2 * S"}}},
    "links": lambda: {
        "links.near": {"regions": "wards", "weight": "exp(-distance)"},
        "definitions.infection": "beta * (I / 500 + 1e-5 * near(I) + 1e-6) * S",
    },
    "a reading": lambda: table("well", 0.1 + WAVES[::2] / 9, 3 + 14 * np.arange(15), value="I + 0.1", at=[1, 1]),
    "two tables": lambda: table(
        "deaths", WAVES.reshape(-1, 3).sum(axis=1) // 20, 21 * np.arange(1, 11), count="0.01 * recovered"
    ),
    "a loss that drifts": lambda: {"drift.beta": False, "drift.recovery": {"regions": "wards"}, "beta": 0.3},
}


@pytest.mark.parametrize("part", PARTS)
def test_every_member_keeps_its_people_while_the_filter_follows_the_counts(part):
    summary = summarise(town(PARTS[part]()))
    result = parbact.open("result.h5")
    assert result.error.max() < 1e-20 * 500**2
    assert result.below_zero.min() > -1e-3 * 500  # the tolerance
    # The cases that it has taken in are in its people: 676 were counted in Hill, of every five infections one.
    if part != "one drift for all":
        hill = summary["species"]["S"]["regions"]["Hill"] / (3 * 2.3 * 500)
        assert hill < 0.75
        assert summary["species"]["S"]["regions"]["Vale"] / (3 * 3 * 500) > hill + 0.15


def test_frames_have_no_say_in_the_filter_beyond_the_error_of_its_steps():
    case = town({"time.tolerance": 1e-7})
    with_frames, without = summarise(case), summarise(case.replace({"output.every": False}))
    assert with_frames["log_likelihood"] == pytest.approx(without["log_likelihood"], rel=1e-5)
    assert with_frames["species"]["S"]["total"] == pytest.approx(without["species"]["S"]["total"], rel=1e-5)


def test_a_parameter_that_no_species_reads_moves_no_species():
    quick = {"time.step": 0.5, "beta": 0.25}
    drifting = summarise(town(quick | {"drift.beta": False, "drift.reporting": {"regions": "wards"}}))
    plain = summarise(town(quick | {"drift.beta": False}))
    assert drifting["species"]["S"]["total"] == pytest.approx(plain["species"]["S"]["total"], rel=2e-3)
    assert drifting["observations"]["cases"]["expected"] != pytest.approx(
        plain["observations"]["cases"]["expected"], rel=0.1
    )


def test_a_drifting_parameter_stays_within_its_range():
    summarise(town({"fit.beta": [0.15, 0.22]}))
    beta = parbact.open("result.h5").beta_by_region
    assert 0.15 - 1e-12 <= beta.min() < 0.18 < 0.205 < beta.max() <= 0.22 + 1e-12


@pytest.mark.slow
def test_no_forecast_passes_what_the_people_allow():
    parbact.fit(town({"fit.beta": [0.05, 1], "observations.cases.noise": "poisson"}), "fitted.toml")
    found = parbact.forecast(parbact.load("fitted.toml"), "ahead.csv", ahead=8, hub="hub.csv")["observations"]["cases"]
    assert found["ahead"]["median"] < found["ahead"]["high"] < 1.05 * 0.2 * PEOPLE
    assert pandas.read_csv("hub.csv").value.max() < 1.05 * 0.2 * PEOPLE


def steady(counts, overrides=None):
    """Each ward counts 40 a week unless beta drifts."""
    write_cases(counts)
    tables = {
        "definitions.infection": "beta / 0.2",
        "species.S.reaction": "infection - S",
        "species.S.initial": 1,
        "observations.cases.count": "40 / 7 * S / total(1, wards)",
        "time.end": 7 * len(counts),
        "species.I.reaction": 0,
        "fit.beta": [0.1, 0.4],
    }
    return town(tables | (overrides or {}))


@pytest.mark.parametrize("swing", [0, 0.6])
def test_the_drift_is_blamed_only_for_variation_that_it_explains(swing, caplog):
    means = 400 * np.exp(swing * np.sin(np.arange(40) / 4))[:, None] * np.ones(len(WARDS))
    parbact.fit(
        steady(np.random.default_rng(0).poisson(means), {"observations.cases.count": "400 / 7 * S / total(1, wards)"})
    )
    assert ("the drift explains most" in caplog.text) == bool(swing)
    assert "lost the counts" not in caplog.text


@pytest.mark.parametrize("later", [0, 12_000])
def test_a_filter_that_cannot_reach_the_counts_says_so(later, caplog):
    counts = np.random.default_rng(0).poisson(40, (55, len(WARDS)))
    counts[10:, 1] = later
    summarise(steady(counts))
    assert 'lost the counts of cases in "=Port"' in caplog.text
    assert later or " more:" not in caplog.text


def test_zeros_that_the_model_can_explain_lose_nothing(caplog):
    write_cases(np.zeros((45, len(WARDS)), int))
    summarise(town({"time.end": 7 * 45}))
    assert "lost the counts" not in caplog.text
    assert Path("result.h5").exists()
