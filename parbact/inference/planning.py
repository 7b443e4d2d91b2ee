"""What a plan may change, what it minimises on a set of draws, and the verdict on it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..case.case import Case, regions_of, values_of
from ..domain.sharing import in_layer, routed
from ..expressions import Expression, symbol
from ..expressions.routes import Route
from ..inputs.observed import Observed
from ..linear.lines import LineSolvers
from ..solver.solver import LINE_SOLVERS, Solver
from ..stepping.system import System
from .allocation import Budgets
from .predictor import Predictor
from .request import Prediction, Request

_RECENT = 4  # periods
_GROUPS = 24  # of regions, for each parameter. With no more regions than that, each slope has a run of its own
RULES = {
    "evenly": "spreading it evenly",
    "by_people": "dividing it by people",
    "by_recent_counts": "dividing it by recent counts",
}
_DIFFERENCE_STEP = 1e-4  # of a typical value. So small that a run's steps stay as they are


class Group(NamedTuple):
    """Values that one run perturbs together. Their regions lie far apart, so what changes near each is due to it."""

    values: np.ndarray  # their places among all values
    nearest: np.ndarray  # for each region, which of them. It may be empty if there is only one

    def shares_of(self, changes: np.ndarray) -> np.ndarray:
        """`changes` are by region, and then of the whole domain, which may have land of no region."""
        near = np.bincount(self.nearest, changes[: len(self.nearest)], len(self.values))
        return near + (changes[-1] - near.sum()) / len(self.values)


class Controls:
    """What a plan may change: each parameter's regions, limits and costs, and the plain rules' weights.

    It is collective to make.
    """

    def __init__(self, solver: Solver, case: Case) -> None:
        self.regions = {name: control.regions for name, control in case.controls.items()}
        self.names = {name: regions_of(case, regions).names.names for name, regions in self.regions.items()}
        most = []
        cost = []
        people = []
        for name, control in case.controls.items():
            most.append(_by_region(solver, case, control.regions, control.most, f"plan.{name}.most"))
            cost.append(_by_region(solver, case, control.regions, control.cost, f"plan.{name}.cost"))
            has_land = solver.site.regional.shares(control.regions).areas > 0
            if (most[-1] < 0).any() or not most[-1].any():
                raise case.error(
                    f"plan.{name}.most", "cannot be negative, nor zero everywhere: the budget could not be used"
                )
            if (cost[-1][has_land] <= 0).any():
                raise case.error(f"plan.{name}.cost", "must be above zero in every region")
            cost[-1][~has_land] = 1
            if weight := case.weights[control.regions]:
                people.append(
                    _by_region(solver, case, control.regions, Route(control.regions).over(symbol(weight)), "plan")
                )
        owner = np.arange(len(most)).repeat([len(limits) for limits in most])
        amounts = np.array([control.budget for control in case.controls.values()])
        self.budgets = Budgets(owner, np.concatenate(cost), np.concatenate(most), amounts)
        self._people = np.concatenate(people) if len(people) == len(most) else None
        self.groups: list[Group] = []
        first = next(iter(self.regions.values()))  # runs give their totals by these alone
        for number, regions in enumerate(self.regions.values()):
            places = np.flatnonzero(owner == number)
            if regions == first and len(places) > _GROUPS:
                self.groups += _far_apart(regions_of(case, regions).shapes, places, most[number] > 0)
            else:
                self.groups += [Group(np.array([place]), np.empty(0, int)) for place in places]

    def allocation(self, values: np.ndarray) -> dict[str, dict[str, float]]:
        """Gives the values by parameter and region."""
        return {
            name: dict(zip(regions, values[self.budgets.owner == number].tolist(), strict=True))
            for number, (name, regions) in enumerate(self.names.items())
        }

    def rules(self, case: Case, tables: Mapping[str, Observed], as_of: float) -> dict[str, np.ndarray]:
        """Gives the allocation by each plain rule that the case allows."""
        counted = {case.observations[name].regions: table.until(as_of) for name, table in reversed([*tables.items()])}
        recent = [
            np.nansum(counted[key].values[-_RECENT:], axis=0).clip(0) for key in self.regions.values() if key in counted
        ]
        weights = {"evenly": np.ones(len(self.budgets.most)), "by_people": self._people}
        if len(recent) == len(self.regions) and all(counts.any() for counts in recent):
            weights["by_recent_counts"] = np.concatenate(recent)
        return {rule: self.budgets.in_proportion(shares) for rule, shares in weights.items() if shares is not None}


def _far_apart(shapes: np.ndarray, places: np.ndarray, is_free: np.ndarray) -> list[Group]:
    """Each region that `is_free` joins the group whose nearest member is farthest from it."""
    import shapely

    boxes = shapely.bounds(shapes)
    centres = (boxes[:, :2] + boxes[:, 2:]) / 2
    gaps = np.full((_GROUPS, len(centres)), np.inf)  # from each group to each region
    nearest = np.zeros(gaps.shape, int)
    members: list[list[int]] = [[] for _ in gaps]
    for region in np.flatnonzero(is_free):
        group = gaps[:, region].argmax()
        distances = np.linalg.norm(centres - centres[region], axis=1)
        nearest[group, distances < gaps[group]] = nearest[group, region] = len(members[group])
        gaps[group] = np.fmin(gaps[group], distances)
        members[group].append(places[region])
    return [Group(np.array(joined), near) for joined, near in zip(members, nearest, strict=True) if joined]


def current_allocation(case: Case) -> dict[str, dict[str, float]]:
    """Gives the values that the case has for each control and region, on one rank."""
    allocation = {}
    for name, control in case.controls.items():
        regions, values = values_of(case, name)
        if regions not in (None, control.regions):
            raise case.error(f"plan.{name}.regions", f'must be "{regions}", by which {name} has its values')
        names = regions_of(case, control.regions).names.names
        allocation[name] = dict(zip(names, np.broadcast_to(values, len(names)).tolist(), strict=True))
    return allocation


def _by_region(solver: Solver, case: Case, regions: str, expression: Expression, key: str) -> np.ndarray:
    """Of what must be constant in each. Where regions share a node, each is given its own values there."""
    site = solver.open(case)
    shares = site.regional.shares(regions)
    known = site.regional.regions_of_symbols(case)
    regional = [name for name in expression.symbols if known.get(name) == regions]
    expression = routed(case, expression, lambda name: site.regional.shares(name).depth)
    layers = {f"#{n}": in_layer(case, expression, regional, regions, n) for n in range(shares.depth)}
    system = System(
        site.problem(replace(site.regional.as_stepped(case), fields=layers)), LineSolvers(site.grid, LINE_SOLVERS[0])
    )
    blocks = site.grid.zeros(len(layers))
    for block, layer in zip(blocks, layers.values(), strict=True):
        system.problem.fill(block, layer, 0.0)
    mean, square = (
        shares.totaller()(power)[:, 0] / np.where(shares.areas > 0, shares.areas, 1) for power in (blocks, blocks**2)
    )
    if not (is_constant := abs(square - mean**2) <= 1e-9 * square).all():
        name = shares.names.names[int(is_constant.argmin())]
        raise case.error(
            key, f'must be one finite number in a region, and is not in "{name}"; total(f, {regions}) adds a map up'
        )
    return mean


class Goal:
    """A plan's objective, on rank 0. Every candidate meets the same draws."""

    def __init__(self, predictor: Predictor, controls: Controls, draws: Sequence[Request]) -> None:
        self._predictor = predictor
        self._controls = controls
        self._draws = draws

    def _predict(self, draws: Sequence[Request], candidates: Sequence[np.ndarray]) -> list[Prediction]:
        plans = [self._controls.allocation(values) for values in candidates]
        requests = [draw._replace(plan=plan) for draw in draws for plan in plans]
        return self._predictor.predict(requests, "with a plan that was tried, a run failed: ")

    def paths(self, candidates: Sequence[np.ndarray]) -> np.ndarray:
        """Gives the objective as [draw, candidate, path]."""
        totals = [prediction.totals[-1] for prediction in self._predict(self._draws, candidates)]
        return np.reshape(totals, (len(self._draws), len(candidates), -1))

    def at(self, candidates: Sequence[np.ndarray]) -> np.ndarray:
        """Gives the mean over the paths, as [draw, candidate]."""
        return self.paths(candidates).mean(axis=2)

    def gradients(self, values: np.ndarray) -> np.ndarray:
        """Gives [draw, value] by finite differences. Where a run gives its steps, the rest of its draw take them."""
        budgets = self._controls.budgets
        sizes = _DIFFERENCE_STEP * budgets.typical * (budgets.most > 0)
        sizes *= np.where(values + sizes <= budgets.most, 1, -1)
        draws = self._draws
        if not self._predictor.has_sampling_error:  # a filter cannot take given steps
            runs = self._predict(draws, [values])
            draws = [draw._replace(steps=run.steps) for draw, run in zip(draws, runs, strict=True)]
        groups = self._controls.groups
        tried = [values + sizes * np.isin(np.arange(len(values)), group.values) for group in groups]
        changes = np.zeros((len(draws), len(values)))
        outcomes = iter(self._predict(draws, [values, *tried]))
        for of_draw in changes:
            base = next(outcomes)
            for group in groups:
                of_draw[group.values] = group.shares_of((next(outcomes).totals - base.totals).mean(axis=1))
        return np.divide(changes, sizes, out=np.zeros(changes.shape), where=sizes != 0)


def verdict(totals: Mapping[str, np.ndarray]) -> str:
    """From what is minimised in each draw, under the `best` plan, `nothing`, the plain rules and perhaps an `other`."""
    gains = {RULES[rule]: totals[rule] - totals["best"] for rule in RULES if rule in totals}
    averted = totals["nothing"] - totals["best"]
    if better := [rule for rule, gain in gains.items() if _is_clear(-gain, 0.01 * abs(averted.mean()))]:
        return f"On fresh draws, {' or '.join(better)} does better than the plan that was found."
    if not _is_clear(averted, 0):
        return "No plan is clearly better than doing nothing."
    said = "The best plan beats each plain rule."
    if ties := [rule for rule, gain in gains.items() if not _is_clear(gain, 0.01 * averted.mean())]:
        said = f"The best plan cannot be told from {' or from '.join(ties)}, which is simpler."
    if "other" in totals and not _is_clear(totals["other"] - totals["best"], 0.05 * averted.mean()):
        said += " Quite different allocations do about equally well, so other grounds may choose within the ranges."
    return said


def _is_clear(gains: np.ndarray, least: float) -> bool:
    """Whether independent draws agree on a gain, by Student's test, and it is above the `least` that matters."""
    doubt = special.stdtrit(len(gains) - 1, 0.975) * gains.std(ddof=1) / len(gains) ** 0.5 if len(gains) > 1 else 0
    return bool(gains.mean() > max(doubt, least))


def as_known(value: float, *ends: float) -> tuple[str, str]:
    """A planned value and its range as text, in no finer steps than a tenth of the range's width."""
    width = max(ends, default=value) - min(ends, default=value)
    step = max(width / 10, min(1e-4 * abs(value), 1))
    digits = -math.ceil(math.log10(step)) if step else 0
    value_text, *ends_text = (f"{round(number, digits):,.{max(digits, 0)}f}" for number in (value, *ends))
    return value_text, " to ".join(ends_text) if len(set(ends_text)) > 1 else ""
