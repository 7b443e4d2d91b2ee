"""The filter, its forecasts and a plan: against Kalman's, on made-up epidemics, and on Haiti's and Yemen's counts.

HAITI and YEMEN name case files that have a drifting.toml beside them.
"""

from harness import HAITI, OUTPUT, markdown, publish, python  # isort: skip

import json
import logging
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas

sys.path.append(str(OUTPUT.parent / "tests"))
from drifts import FROM_ZERO, WARDS, epidemics, linear, wards, write_cases, write_wards

import parbact
import parbact.figures.bands

YEMEN = os.path.abspath(os.environ.get("YEMEN", ""))
# The counts that Wheeler and co-workers leave out of their measure, beside those before 2010-11-20.
LEFT_OUT = [("L'Artibonite", "2016-10-01"), ("L'Artibonite", "2017-11-11"), ("Ouest", "2017-01-07")]


TRAVEL = """
parameters = { travel = 0.05, reach = 1 }
links.gravity = { regions = "departments", weight = "(100 / distance)^reach" }
definitions.visited = "gravity(people * B / (1 + B)) / total(people)"
definitions.infection = "min(beta, 1) * (B / (1 + B) + travel * visited + background) * S"
fit = { travel = [1e-4, 10], reach = [0.1, 5] }
"""
CAMPAIGN = """
parameters.doses = 0
events.campaign = { at = 2018-05-07, set = { S = "S - 0.6 * min(doses / total(people, governorates), 1) * S" } }
plan.minimise = "infection"
plan.doses = { regions = "governorates", budget = 1e6, most = "total(people, governorates)" }
"""


def with_more(case, text):
    Path("more.toml").write_text(f"base = {json.dumps(str(Path(case).with_name('drifting.toml')))}\n{text}")
    return "more.toml"


def on_two_cores(*words):
    began = time.monotonic()
    return json.loads(python("-m", "parbact", *words, "--overwrite", "--json", ranks=2)), time.monotonic() - began


def against_kalman():
    rows = []
    for members in (32, 128, 2048):
        trials = [linear(members, seed) for seed in range(8)]
        errors = [
            parbact.run(case, "scratch.h5", overwrite=True)["log_likelihood"] - exact for case, exact, _ in trials
        ]
        rows.append((members, f"{np.mean(errors):.2f} ± {np.std(errors, ddof=1):.2f}"))
    return markdown(["members", "log-likelihood of 40 readings less Kalman's, over 8 seeds"], rows)


def made_up(overrides, seed, count=25, known=40):
    """Of each epidemic: the shares of the counts to come in each band, and whether the interval holds the true rate."""
    write_wards()
    found = []
    for number, counts in enumerate(epidemics(count, known + 4, seed, overrides)[0]):
        write_cases(counts[:known])
        open_ = {f"drift.beta.{key}": False for key in ("size", "memory", "shared")}
        case = wards(overrides | open_ | {"data.rain.known_ahead": True, "ensemble.seed": number}, known)
        truth = case.parameters["beta"]
        answer = parbact.fit(case.replace({"fit.beta": [0.01, 1], "beta": 0.1}), f"made-up-{seed}.toml", overwrite=True)
        forecast = parbact.forecast(
            parbact.load(answer["output"]), f"made-up-{seed}-ahead.csv", method="model", overwrite=True
        )
        table, came = pandas.read_csv(forecast["output"])[-4 * len(WARDS) :], counts[known:].ravel()
        inside = [((table[f"low_{band}"] <= came) & (came <= table[f"high_{band}"])).mean() for band in (50, 95)]
        found.append([*inside, answer["parameters"]["beta"]["low"] <= truth <= answer["parameters"]["beta"]["high"]])
    errors = np.std(found, axis=0, ddof=1) / count**0.5
    return [f"{mean:.1%} ± {error:.1%}" for mean, error in zip(np.mean(found, axis=0), errors, strict=True)]


def made_up_epidemics():
    rows = [("under way", *made_up({}, 0)), ("from zero", *made_up(FROM_ZERO, 1))]
    return markdown(["25 made-up epidemics", "in the 50% band", "in the 95% band", "the interval holds the rate"], rows)


def published_measure(fitted):
    """With another seed, and nothing left to fit."""
    case = parbact.load(fitted)
    noise = case.fitted["noise"]["cases"]
    fixed = {f"fit.{name}": False for name in case.unknowns} | {"drift": case.fitted["drift"], "ensemble.seed": 1}
    fixed["observations.cases"] = noise | {"dispersion": noise["dispersion"][0]}
    table = pandas.read_csv(parbact.fit(case.replace(fixed), "scratch.toml", overwrite=True)["table"])
    table = table[(table.date >= "2010-11-20") & ~table.set_index(["region", "date"]).index.isin(LEFT_OUT)]
    return f"{table.log_likelihood.sum():,.0f} on {len(table):,} counts"


def haiti_fits():
    rows = []
    for name, more in {"drift": "", "and travel": TRAVEL}.items():
        answer, seconds = on_two_cores("fit", with_more(HAITI, more), "-o", "haiti-fitted.toml")
        found = answer["parameters"]
        name += "".join(f", {key} = {found[key]['value']:.2g}" for key in ("travel", "reach") if key in found)
        rows.append(
            (name, f"{answer['log_likelihood']:,.0f}", published_measure("haiti-fitted.toml"), f"{seconds:.0f} s")
        )
    return markdown(["Haiti", "log-likelihood", "with another seed", "on two cores"], rows)


def yemen_plan():
    on_two_cores("fit", with_more(YEMEN, CAMPAIGN), "--until", "2018-05-07", "-o", "yemen-fitted.toml")
    answer, seconds = on_two_cores("plan", "yemen-fitted.toml", "--end", "2018-11-05")
    rows = [(name, f"{answer['objective']['nothing'] - value:,.0f}") for name, value in answer["objective"].items()]
    averted = "{median:,.0f} ({low:,.0f} to {high:,.0f})".format(**answer["averted"])
    return f"{markdown(['plan', 'mean infections averted'], rows)}\n{averted} in {seconds:.0f} s. {answer['verdict']}\n"


if __name__ == "__main__":
    logging.getLogger("parbact").setLevel(logging.ERROR)
    parbact.figures.bands.draw_bands = lambda *arguments: None
    os.chdir(OUTPUT)
    parts = {"kalman": against_kalman, "made-up": made_up_epidemics}
    if os.path.isfile(HAITI):
        parts["haiti"] = haiti_fits
    if os.path.isfile(YEMEN):
        parts["yemen-plan"] = yemen_plan
    for name in sys.argv[1:] or parts:
        publish(f"forecasts-{name}.md", parts[name]())
