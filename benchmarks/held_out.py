"""Haiti's third year, forecast by the model fitted to the first two and by naive rules."""

from harness import HAITI, OUTPUT, markdown, publish, require_haiti  # isort: skip

import logging

import numpy as np
import pandas
from scipy import optimize, stats

import parbact

CUT, END = 728, 1092


def row(name, counted, expected, log_likelihood, coverage):
    return name, f"{log_likelihood:,.0f}", f"{coverage:.0%}", f"{np.mean(abs(counted - expected)):.0f}"


def naive(name, counted, expected):
    """With the dispersion that suits the held-out counts best, which favours the rule."""

    def noise(log_k):
        return stats.nbinom(np.exp(log_k), 1 / (1 + np.maximum(expected, 1) / np.exp(log_k)))

    best = optimize.minimize_scalar(lambda log_k: -noise(log_k).logpmf(counted).sum(), bounds=(-5, 8))
    low, high = noise(best.x).interval(0.95)
    return row(name, counted, expected, -best.fun, np.mean((low <= counted) & (counted <= high)))


def fitted(name, track):
    case = parbact.load(HAITI, {"time.end": END, "observations.cases.track": track})
    answer = parbact.fit(case, OUTPUT / "scratch.toml", until=CUT, overwrite=True)
    table, score = pandas.read_csv(answer["table"]), answer["observations"]["cases"]["held_out"]
    later = table[table.time > CUT]
    return table, row(name, later.counted, later.expected, score["log_likelihood"], score["coverage"])


if __name__ == "__main__":
    require_haiti()
    logging.getLogger("parbact").setLevel(logging.ERROR)
    table, plain = fitted("the model", track=False)
    weeks = table.pivot(index="time", columns="region", values="counted")
    rules = {
        "the same week a year before": weeks.shift(52),
        "the mean of the last four weeks that were fitted": 0 * weeks + weeks.loc[:CUT].iloc[-4:].mean(),
        "a week ahead: the week before": weeks.shift(1),
    }
    later = [one.loc[CUT + 1 :].to_numpy().ravel() for one in (weeks, *rules.values())]
    rows = [plain, *(naive(name, later[0], one) for name, one in zip(rules, later[1:], strict=True))]
    rows.append(fitted("a week ahead: the model with `track`", track=True)[1])
    publish("held-out.md", markdown(["forecast", "log-likelihood", "inside the 95% band", "mean error"], rows))
