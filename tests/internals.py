"""Every internal name that tests/statistics uses. When the code moves, only this file has to follow."""

import numpy as np

from parbact.inference import allocation, scores
from parbact.inference.checkpoint import Checkpoint
from parbact.inference.planning import verdict
from parbact.observe.noise import NOISES

# What draws a picture. That takes longer than the statistics, so the tests replace these.
PAINTERS = ("parbact.figures.bands.draw_bands", "parbact.commands.plan.draw_maps")


def log_density(noise, counted, expected, dispersion):
    return NOISES[noise].log_density(counted, expected, dispersion)


def deviance_residuals(noise, counted, expected, dispersion):
    return NOISES[noise].residuals(counted, expected, dispersion)


def draw(noise, random, expected, dispersion):
    return NOISES[noise].draw(random, expected, dispersion)


def interval_score(levels, quantiles, came):
    """The quantiles are [level, count]."""
    return scores.interval_score(levels, quantiles, came)


def baseline(levels, counts, ahead):
    """[level, horizon, region], from counts as [period, region]."""
    return scores.baseline(levels, counts, ahead)


def backtest_verdict(model, flat, came):
    """From quantiles as [forecast, level, horizon, region], and counts as [forecast, horizon, region]."""
    trials = scores.Trials(model, flat, came)
    return scores.verdict(trials.judged(), "week")


def backtest_scores(model, flat, came):
    """At the first horizon."""
    return scores.Trials(model, flat, came).judged()[0].scores


def plan_verdict(**totals):
    """From what is minimised in each draw, under `nothing`, `best` and the plain rules."""
    return verdict(totals)


def _budget(cost, most, amount):
    return allocation.Budgets(np.zeros(len(cost), int), np.array(cost, float), np.array(most, float), np.r_[amount])


def in_proportion(weights, cost, most, amount):
    return _budget(cost, most, amount).in_proportion(np.array(weights, float))


def best_allocation(objective, cost, most, amount):
    """The values that minimise a function within one budget, searched from an even spread."""
    start = in_proportion(np.ones(len(cost)), cost, most, amount)

    class Exact:
        def at(self, candidates):
            return np.array([[objective(values) for values in candidates]])

        def gradients(self, values):
            return (self.at(values + 1e-6 * amount * np.eye(len(cost))) - objective(values)) / (1e-6 * amount)

    return allocation.descend(_budget(cost, most, amount), Exact(), [start], 1e-7, Checkpoint(), print).values
