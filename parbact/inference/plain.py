"""The predictor of a case without drift: one run is one path, and runs step side by side where they can."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..case import members
from ..case.case import Case
from ..diagnostics import Collector
from ..errors import ParbactError, RunError
from ..inputs.observed import Observed
from ..observe import track
from ..observe.model import ObservationModel, models_of
from ..solver.expectations import Expectations
from ..solver.solver import Solver
from ..stepping.adaptive import AdaptiveSteps
from .parameters import FreeParameter
from .predictor import Predictor, StepLimit, totals_by_region, totals_of_the_goal
from .request import Outcome, Perturbation, Prediction, Request


class PlainPredictor(Predictor):
    """A dispersion that a request leaves open is the likeliest for its run, which a search then need not seek."""

    paths_a_run = 1
    difference_step = 1e-5  # the runs take the same steps, so their errors cancel
    rough_tolerance = 1e-2
    has_sampling_error = False

    def settings(self, tables: Mapping[str, Observed], estimates: Mapping[str, Any]) -> Iterator[FreeParameter]:
        for name, model in models_of(self.case, tables, estimates).items():
            if model.track:
                for place, limits in enumerate((track.MEMORIES, track.LOG_PRIORS)):
                    label = f"{name}.track.{model.track._fields[place]}"
                    yield FreeParameter(label, ("noise", name, "track", place), model.track[place], *limits)

    def tolerance(self, counts: int) -> float:
        return 0.02  # twice 1 is the end of a 95% interval

    def information_root(
        self, gradients: np.ndarray, request: Request, base: Prediction, perturbations: Sequence[Perturbation]
    ) -> np.ndarray:
        """Gauss and Newton's, from the deviance residuals, with Fisher's for a dispersion that is a parameter."""
        models = self.observation_models(request._replace(estimates=base.estimates))
        by_residual = []
        by_dispersion = []
        for size, perturbed, prediction in perturbations:
            others = self.observation_models(perturbed._replace(estimates=prediction.estimates))
            changes = [
                _differences(models[name], base.expected[name], other, prediction.expected[name])
                for name, other in others.items()
            ]
            by_residual.append(np.concatenate([residuals for residuals, _ in changes]) / size)
            by_dispersion.append(np.concatenate([dispersions for _, dispersions in changes]) / size)
        # A count that is known only by its range has no residual.
        is_range = np.concatenate([model.of_seen(model.margins) > 0 for model in models.values()])
        root = np.where(is_range[:, None], gradients, np.transpose(by_residual))
        return np.nan_to_num(np.vstack([root, np.transpose(by_dispersion)]), posinf=0, neginf=0)

    def _compile(self, solver: Solver) -> None:
        solver.reset(self.case)

    def _batches(self, requests: Sequence[Request]) -> list[list[int]]:
        batches = []
        for _, group in itertools.groupby(range(len(requests)), lambda n: (requests[n].outlook, id(requests[n].steps))):
            alike = list(group)
            # Members share their steps, so the ranks may have a say in the batches only where those are given.
            size = len(alike) if requests[alike[0]].steps is None else math.ceil(len(alike) / self._pool.groups)
            size = min(size, members.width_for(self.case, size))
            batches += [alike[start : start + size] for start in range(0, len(alike), size)]
        return batches

    def _perform(self, requests: Sequence[Request]) -> list[Outcome] | None:
        """Side by side if they can be. If not, or if one fails, in halves."""
        width = members.width_for(self.case, len(requests))
        try:
            with Collector(drop=not requests[0].may_warn):
                cases = [self._cases(request) for request in requests]
                before = [case for case, _ in cases]
                after = [changed for _, changed in cases if changed]
                if all(len(members.batches(alike, width)) <= 1 for alike in (before, after)):
                    changed = members.side_by_side(after, width) if after else None
                    case = members.side_by_side(before, width)
                    return self._pool.bench(case, lambda solver: self._run(solver, changed, requests, before))
        except ParbactError as error:
            if len(requests) == 1:
                return [error]
        outcomes = []
        for half in (requests[: len(requests) // 2], requests[len(requests) // 2 :]):
            if (of_half := self._perform(half)) is None:
                return None
            outcomes += of_half
        return outcomes

    def _run(
        self, solver: Solver, changed: Case | None, requests: Sequence[Request], cases: Sequence[Case]
    ) -> list[Outcome] | None:
        request = requests[0]
        steps = list[np.ndarray]()
        expectations = Expectations(solver, request.tables)
        end = expectations.end if request.plan is None else solver.case.time.end

        def is_stopped_before(until: float, holds_events: bool) -> int:
            if isinstance(solver.integrator, AdaptiveSteps):
                solver.integrator.taken = steps
                if request.steps is not None:
                    solver.integrator.replay(request.steps[request.steps > solver.t])
            hooks = expectations, self._pool, StepLimit(solver, request.most_steps)
            return solver.run(until, *hooks, holds_events=holds_events)

        if changed:
            if is_stopped_before(min(request.as_of, end), holds_events=True):
                return None
            solver.set_case(changed)
            expectations.follow()
        also = []  # [row, name, region, member]
        if request.also:
            for t in request.ends_ahead:
                if is_stopped_before(t, holds_events=True):
                    return None
                also.append([totals_by_region(solver, name) for name in request.also])
        if is_stopped_before(end, holds_events=False):
            return None
        solver.statistics()
        shared = Prediction(steps=np.concatenate(steps) if steps else None, steps_taken=solver.integrator.steps)
        if request.plan is not None:
            totals = totals_of_the_goal(solver)
            return [shared._replace(totals=totals[:, [lane]]) for lane in range(len(requests))]
        expected = expectations.by_member()
        if not all(np.isfinite(values).all() for values in expected.values()):
            raise RunError("an expected value is not finite")
        outcomes: list[Outcome] = []
        for lane, (case, request) in enumerate(zip(cases, requests, strict=True)):
            asked = {name: np.array(also)[None, :, n, :, lane] for n, name in enumerate(request.also)}
            in_lane = {name: values[..., lane].copy() for name, values in expected.items()}
            outcomes.append(_scored(shared._replace(also=asked), case, request, in_lane))
        return outcomes


def _scored(prediction: Prediction, case: Case, request: Request, expected: Mapping[str, np.ndarray]) -> Prediction:
    noise = {}
    log_densities = {}
    for name, model in models_of(case, request.tables, request.estimates).items():
        known = request.estimates.get("noise", {}).get(name, {})
        if "dispersion" not in known:
            model = model.with_likeliest_dispersion(expected[name])
        noise[name] = {**known, "dispersion": model.dispersion.tolist()}
        log_densities[name] = model.log_densities(expected[name])
    paths = {name: values[None] for name, values in expected.items()}
    return prediction._replace(log_densities=log_densities, expected=expected, paths=paths, estimates={"noise": noise})


def _differences(
    model: ObservationModel, expected: np.ndarray, other: ObservationModel, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each count, the change from one run to an `other` in its residual, and in its dispersion's like of that."""
    residuals = replace(model, track=other.track).residuals(others) - model.residuals(expected)
    if (other.dispersion == model.dispersion).all():
        return residuals, np.zeros(len(residuals))
    information = model.noise.dispersion_information(model.expected(expected), model.dispersion)
    return residuals, model.of_seen(np.sqrt(information) * np.log(other.dispersion / model.dispersion))
