"""The best use of a budget, beside doing nothing and the plain rules."""

import itertools
import os
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..case.calendar import just_before
from ..case.case import Case, as_overrides, regions_of
from ..diagnostics import notify, warn
from ..errors import InputError
from ..figures.bands import Shaded, draw_maps
from ..figures.canvas import can_draw
from ..inference.allocation import RANGE, Refined, descend, refine
from ..inference.draws import Draws, is_fitted
from ..inference.paths import middle_95
from ..inference.planning import Controls, Goal, current_allocation, verdict
from ..inference.request import GOAL, Request, Window, window_of
from ..notebook import Answer
from ..parallel.runtime import MPI
from ..parallel.together import on_root
from ..results import outputs
from .advice import repeat_remarks, speak_of_the_fit
from .job import Job

_SETS = 0, 8, 16, 32, 48  # the numbers between the sets of draws: one to search with, and others that refine the plan
_FRESH = {False: 40, True: 16}  # draws that judge it, without drift and with it
_QUITE_DIFFERENT = 0.15  # of a budget

Allocation = Mapping[str, Mapping[str, float]]


def plan(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Comm | None = None,
    *,
    as_of: float | str | None = None,
    end: float | str | None = None,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    progress: Callable[[int, float], None] | None = None,
) -> dict[str, Any]:
    """Find the best values under [plan], and write the case with them: by default CASE-planned.toml.

    A CSV, a map and the findings go beside it. `progress(runs, objective)` is called on rank 0. After `Stopped`, the
    same call goes on.
    """
    began = time.monotonic()
    comm = MPI.COMM_WORLD if comm is None else comm
    case.require_species()
    path = outputs.path_of(output, f"{outputs.stem_of(case)}-planned.toml", "the planned case")
    window, with_goal = on_root(comm, lambda: _prepare(case, as_of, end))
    with_goal = window.case(with_goal)

    def hear(objective: float) -> None:
        if progress:
            progress(job.predictor.runs, objective)

    def work() -> dict[str, Any]:
        draw = _drawer(job, window)
        loose = job.predictor.loose() if case.drift else {}  # a filter's chance is far above the error of such steps
        sets = (draw(range(*ends), loose) for ends in itertools.pairwise(_SETS))
        first = next(sets)
        rules = controls.rules(case, first[0].tables, window.as_of)
        _check_controls(job, controls, Goal(job.predictor, controls, first[:1]), rules["evenly"], window)
        best, is_converged = _search(job, controls, first, sets, rules, hear)
        fresh = Goal(job.predictor, controls, draw(range(_SETS[-1], _SETS[-1] + _FRESH[bool(case.drift)]), {}))
        answer: dict[str, Any] = {"converged": is_converged} | _judge(job, controls, fresh, best, rules)
        answer |= {key: case.calendar.date(t) or t for key, t in (("as_of", window.as_of), ("end", window.end))}

        planned = as_overrides(answer["allocation"])
        if _would_act_in_the_past(job, first[0], controls.allocation(rules["evenly"])):
            planned = _switched_on(case, answer["allocation"], window.as_of)
        if window.end != case.time.end:
            planned["time.end"] = window.end
        outputs.write_case(path, case.replace(planned))
        answer = _write_beside(job, controls, answer, path) | answer
        job.write_findings(path.with_suffix(".json"), "plan", case, answer)
        return answer | {"runs": job.predictor.runs, "seconds": time.monotonic() - began}

    with Job(with_goal, comm, ranks_per_run) as job:
        pool = job.pool
        controls = pool.on_first_group(
            lambda: pool.bench(with_goal, lambda solver: Controls(solver, with_goal), reset=False)
        )
        return Answer(job.lead(work, outputs.with_case(path, case, ".csv", ".png", ".json"), overwrite, window))


def _prepare(case: Case, as_of: Any, end: Any) -> tuple[Window, Case]:
    """The case has its controls by region, and a species that adds up what is to be minimised."""
    if not (case.controls and case.gives("plan.minimise")):
        example = 'minimise = "infection" and doses = { regions = "districts", budget = 1e6 }'
        raise case.error("plan", f"it needs what to minimise and a parameter to choose, as in {example}")
    if also_fitted := case.controls.keys() & case.unknowns.keys():
        raise case.error(f"plan.{next(iter(also_fitted))}", "it is also under [fit], so the draws would overrule it")
    if case.observations and (is_fitted(case) or case.drift or as_of is not None):
        window = window_of(case, as_of, end, None)
    else:
        first = 0.0 if as_of is None else case.calendar.time_of(as_of, "the as-of time")
        last = case.time.end if end is None else case.calendar.time_of(end, "the end")
        window = Window(first, last, is_blind=False)
    if not 0 <= window.as_of < window.end:
        when = case.calendar.when
        raise InputError(
            f"the plan would start at {when(window.as_of)} and end at {when(window.end)}; give a later --end"
        )
    goal = case.document.get(("plan", "minimise"))
    reaction = f"where(t >= {window.as_of!r}, {goal}, 0)" if window.as_of else goal
    species = {"diffusion": 0, "initial": 0, "reaction": reaction, "nonnegative": False}
    return window, case.replace({**as_overrides(current_allocation(case)), f"species.{GOAL}": species})


def _drawer(job: Job, window: Window) -> Callable[[range, Mapping[str, Any]], list[Request]]:
    """Make a function that gives the draws with some numbers, and with some overrides of how finely they are solved.

    Each has its own parameters, weather and pass of any filter. A case with no chance in it gives one draw for any
    numbers.
    """
    case = job.case
    predictor = job.predictor
    known = window.known(job.counts)
    if case.observations and is_fitted(case):
        past = known._replace(tables={name: table.until(window.as_of) for name, table in known.tables.items()})
        draws = Draws(predictor, case, past if window.as_of else known, _SETS[-1] + max(_FRESH.values()))
        speak_of_the_fit(job, draws, window)
        repeat_remarks(job)

        def settled(numbers: range, overrides: Mapping[str, Any]) -> list[Request]:
            draws.known = draws.known._replace(overrides=overrides)
            draws.settled(numbers, job.checkpoint.within("draws"))
            return [draws.request(number)._replace(tables=known.tables) for number in numbers]

        return settled
    if case.observations:
        warn(job.comm, "the case has not been fitted to its counts, and a plan is no better than its rates")
    predictor.predict([known._replace(plan=current_allocation(case), may_warn=True)])
    is_random = case.drift or (window.is_blind and case.unknown_ahead)

    def as_given(numbers: range, overrides: Mapping[str, Any]) -> list[Request]:
        return [known._replace(overrides=overrides).of_draw(number, case) for number in (numbers if is_random else [0])]

    return as_given


def _search(
    job: Job,
    controls: Controls,
    first: list[Request],
    more: Iterable[list[Request]],
    rules: Mapping[str, np.ndarray],
    hear: Callable[[float], None],
) -> tuple[Refined, bool]:
    """Descend on the first set of draws, and refine on more. Also says whether the descent converged."""
    is_random = len(first) > 1
    tolerance = 1e-2 if is_random else 1e-7
    goal = Goal(job.predictor, controls, first)
    descent = descend(controls.budgets, goal, [*rules.values()], tolerance, job.checkpoint, hear)
    if not descent.is_done:
        warn(job.comm, "the search for a plan did not converge, so a better one may exist")
    best = Refined(descent.values, descent.values[None])
    if is_random:
        goals = itertools.chain([goal], (Goal(job.predictor, controls, draws) for draws in more))
        best = refine(controls.budgets, goals, descent.values, job.checkpoint.within("refine"))
    return best, bool(descent.is_done)


def _check_controls(job: Job, controls: Controls, goal: Goal, even: np.ndarray, window: Window) -> None:
    """Refuses a control that has no effect, and warns of a budget that cannot all be used."""
    case = job.case
    budgets = controls.budgets

    def differ(*candidates: np.ndarray) -> bool:
        without, with_it = goal.at(candidates)[0]
        return bool(abs(with_it - without) > 1e-12 * abs(without))

    span = f"from {case.calendar.when(window.as_of)} to {case.calendar.text(window.end)}"
    for number, (name, room) in enumerate(zip(case.controls, budgets.spent(budgets.most), strict=True)):
        # One may act only beside another, as doses need those who give them.
        alone = np.where(budgets.owner == number, even, 0)
        amount = budgets.amounts[number]
        if not (differ(0 * even, alone) or differ(even - alone, even)):
            cause = f"it changes nothing in what is minimised {span}. Is it used, and does its event lie in that time?"
            raise case.error(f"plan.{name}", cause)
        if room < amount * (1 - 1e-9):
            said = f"only {room:,.6g} of the budget of {amount:,.6g} can be used, with every region at its most"
            warn(job.comm, f"plan.{name}: {said}")


def _judge(job: Job, controls: Controls, fresh: Goal, best: Refined, rules: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Sets the best plan beside doing nothing and the rules, on draws that the search has not seen."""
    budgets = controls.budgets
    candidates = {"best": best.values, "nothing": 0 * best.values, **rules}
    named = list(candidates)
    far = sorted(best.others, key=lambda values: budgets.share_moved(values, best.values))[int(0.9 * len(best.others))]
    if budgets.share_moved(far, best.values) > _QUITE_DIFFERENT:
        candidates["other"] = far
    totals = dict(zip(candidates, fresh.paths([*candidates.values()]).swapaxes(0, 1), strict=True))
    averted = totals["nothing"] - totals["best"]
    usable = np.minimum(budgets.spent(budgets.most), budgets.amounts)
    for name, spent, room, amount in zip(
        job.case.controls, budgets.spent(best.values), usable, budgets.amounts, strict=True
    ):
        if spent < 0.99 * room:
            notify(
                job.comm, f"plan.{name}: the best plan spends {spent:,.6g} of {amount:,.6g}, since more would not help"
            )
    low, high = np.quantile(best.others, RANGE, axis=0)
    lows = controls.allocation(np.minimum(low, best.values))
    highs = controls.allocation(np.maximum(high, best.values))
    return {
        "allocation": controls.allocation(best.values),
        "range": {name: {region: [lows[name][region], highs[name][region]] for region in lows[name]} for name in lows},
        "objective": {name: float(totals[name].mean()) for name in named},
        "averted": middle_95(averted) | {"mean": float(averted.mean())},
        "verdict": verdict({name: values.mean(axis=1) for name, values in totals.items()}),
    }


def _would_act_in_the_past(job: Job, draw: Request, allocation: Allocation) -> bool:
    """Whether planned values would act before the as-of time too, in a case that had them from t = 0."""
    case = job.case
    as_of = draw.as_of
    if not as_of:
        return False
    if not draw.tables:  # no counts can show it, so the text must
        past = [value for event in case.events if len(event.times(-1, just_before(as_of))) for _, value in event.values]
        past += [expression for species in case.species for expression in (species.initial, species.reaction)]
        return any(expression.symbols & case.controls.keys() for expression in past if "t" not in expression.symbols)
    draw = draw._replace(tables={name: table.until(as_of) for name, table in draw.tables.items()}, paths_after=-np.inf)
    before, after = job.predictor.predict([draw, draw._replace(parameters={**draw.parameters, **allocation})])
    return not all(np.allclose(before.expected[name], after.expected[name], 1e-2, 1e-6) for name in draw.tables)


def _switched_on(case: Case, allocation: Allocation, as_of: float) -> dict[str, Any]:
    """Overrides by which each planned parameter keeps its value until the as-of time."""
    overrides: dict[str, Any] = {}
    for name, values in allocation.items():
        overrides |= {
            f"parameters.{name}_before": case.document.get(("parameters", name)),
            f"parameters.{name}_planned": values,
            f"definitions.{name}": f"where(t >= {as_of!r}, {name}_planned, {name}_before)",
            f"plan.{name}_planned": case.document.get(("plan", name)),
            f"plan.{name}": False,
        }
    return overrides


def _write_beside(job: Job, controls: Controls, answer: Mapping[str, Any], path: Path) -> dict[str, Any]:
    places = [(name, region) for name, values in answer["allocation"].items() for region in values]
    budgets = controls.budgets
    rows = []
    for (name, region), most, cost in zip(places, budgets.most.tolist(), budgets.cost.tolist(), strict=True):
        value = answer["allocation"][name][region]
        low, high = answer["range"][name][region]
        place = {"parameter": name, "region": region}
        rows.append(place | {"value": value, "most": most, "spent": cost * value, "low": low, "high": high})
    outputs.write_table(path.with_suffix(".csv"), rows)
    picture = None
    if can_draw(job.comm):
        maps = [
            Shaded(regions_of(job.case, controls.regions[name]), np.array([*values.values()]), name)
            for name, values in answer["allocation"].items()
        ]
        draw_maps(maps, picture := path.with_suffix(".png"), f"{job.case.title}: the best plan")
    return {"output": str(path), "table": str(path.with_suffix(".csv")), "picture": picture and str(picture)}
