"""The log-posterior of a fit's free parameters, and a damped Gauss-Newton search for its maximum within bounds.

Finite differences give the gradient g and the information H. Each step p maximises gᵀp − pᵀ(H + λ)p / 2 within a box,
and is then tried at several lengths. Which runs are made does not depend on the ranks, so neither does the answer.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..errors import ParbactError
from .checkpoint import Checkpoint
from .parameters import FreeParameters
from .request import Outcome, Perturbation, Prediction, Request

if TYPE_CHECKING:
    from .predictor import Predictor

_LAG_DIFFERENCE_STEP = 3e-3  # a lag moves the steps, so its change must stand out from their error
_REMEMBERED = 8  # runs
_ROUNDS = 60
_TRIES = 6  # of ever shorter steps in a round
_FIRST_DAMPING = 3.0
_LEAST_DAMPING = 1e-4
# Steps, in any one of the vector's numbers.
_LONGEST = 1.5
_SHORT = 0.05


class Derivatives(NamedTuple):
    """The derivatives of the log-posterior at a point. The information stands for minus its Hessian."""

    gradient: np.ndarray
    information: np.ndarray
    scatter: np.ndarray  # the covariance of the gradient, as the counts themselves show it


class Posterior:
    """The log-posterior as a function of the free parameters' vector, on rank 0.

    Every run has the tables, the overrides and the outlook of the `known` request.
    """

    def __init__(self, predictor: "Predictor", parameters: FreeParameters, known: Request) -> None:
        self._predictor = predictor
        self.parameters = parameters
        self._known = known
        self.low, self.high = parameters.low, parameters.high
        self._is_seen = {name: model.is_seen for name, model in predictor.observation_models(known).items()}
        self._times = np.concatenate(
            [known.tables[name].times[seen.nonzero()[0]] for name, seen in self._is_seen.items()]
        )
        self.tolerance = predictor.tolerance(len(self._times))
        self.may_have_kinks = parameters.may_have_kinks and not predictor.has_sampling_error
        self._moves_steps = parameters.moving_steps()
        self._outcomes: dict[bytes, Outcome] = {}

    def request(self, vector: np.ndarray) -> Request:
        parameters, estimates = self.parameters.assigned(vector)
        return self._known._replace(parameters=parameters, estimates=estimates)

    def _run(self, vectors: Sequence[np.ndarray]) -> list[Outcome]:
        self._outcomes = dict(list(self._outcomes.items())[-_REMEMBERED:])
        new = [vector for vector in vectors if vector.tobytes() not in self._outcomes]
        for vector, outcome in zip(new, self._predictor.try_all(list(map(self.request, new))), strict=True):
            self._outcomes[vector.tobytes()] = outcome
        return [self._outcomes[vector.tobytes()] for vector in vectors]

    def prediction(self, vector: np.ndarray) -> Prediction:
        """Raises the run's error, if it fails."""
        if isinstance(outcome := self._run([vector])[0], ParbactError):
            raise outcome
        if self._known.most_steps == np.inf:
            self._known = self._known._replace(most_steps=outcome.step_limit)
        return outcome

    def at(self, vectors: Sequence[np.ndarray]) -> list[float]:
        """The log-posterior, which is −∞ where a run fails."""
        values = [
            -np.inf
            if isinstance(outcome, ParbactError)
            else self._densities(outcome).sum() + self.parameters.log_prior(vector)
            for vector, outcome in zip(vectors, self._run(vectors), strict=True)
        ]
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf).tolist()

    def is_matched_by(self, other: "Posterior", vector: np.ndarray) -> bool:
        """Whether another posterior's optimum will do for this one's.

        Half the sum of the squared differences of the counts' log-densities is about the Kullback-Leibler divergence
        of the two models, and no move of the parameters can gain more than that.
        """
        differences = self._densities(self.prediction(vector)) - self._densities(other.prediction(vector))
        return bool(differences @ differences / 2 < self.tolerance / 4)

    def _densities(self, prediction: Prediction) -> np.ndarray:
        return np.concatenate([prediction.log_densities[name][seen] for name, seen in self._is_seen.items()])

    def linearise(self, vector: np.ndarray, side: int = 1) -> Derivatives:
        """By differences on one `side`, or on the other where a bound is in the way or a run fails."""
        base = self.prediction(vector)
        perturbations = self._perturbations(vector, base, side)
        here = self._densities(base)
        with np.errstate(invalid="ignore"):
            differences = [(self._densities(run.prediction) - here) / run.size for run in perturbations]
        scores = np.nan_to_num(np.reshape(differences, (len(vector), len(here))).T, posinf=0, neginf=0)
        root = self._predictor.information_root(scores, self.request(vector), base, perturbations)
        information = root.T @ root
        # A difference of size h on one side lacks half the curvature: g = Δf/h + h H/2.
        gradient = scores.sum(axis=0) + np.array([run.size for run in perturbations]) / 2 * information.diagonal()
        precisions = self.parameters.prior_precisions
        gradient -= precisions * (vector - self.parameters.prior_means)
        return Derivatives(gradient, information + np.diag(precisions), _scatter(scores, self._times))

    def _perturbations(self, vector: np.ndarray, base: Prediction, side: int) -> list[Perturbation]:
        """For each free parameter, a small change and the run with it. Those take the steps of the `base` run."""
        sizes = np.maximum(self._predictor.difference_step, _LAG_DIFFERENCE_STEP * self._moves_steps)
        sizes = side * np.minimum(sizes, (self.high - self.low) / 200)
        sizes *= np.where((self.low <= vector + sizes) & (vector + sizes <= self.high), 1, -1)
        runs: dict[int, Perturbation] = {}
        for changes in (sizes, -sizes):
            requests = {}
            for number in sorted(set(range(len(vector))) - runs.keys()):
                request = self.request(vector + np.diag(changes)[number])
                steps = None if self._moves_steps[number] else base.steps
                requests[number] = request._replace(estimates=merged(base.estimates, request.estimates), steps=steps)
            for number, outcome in zip(requests, self._predictor.try_all([*requests.values()]), strict=True):
                if isinstance(outcome, Prediction):
                    runs[number] = Perturbation(changes[number], requests[number], outcome)
        unchanged = Perturbation(1.0, self.request(vector), base)  # where the runs fail on both sides
        return [runs.get(number, unchanged) for number in range(len(vector))]


def merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Nested tables, of which the second wins."""
    tables = dict(first)
    for key, value in second.items():
        tables[key] = merged(first.get(key, {}), value) if isinstance(value, Mapping) else value
    return tables


def _scatter(scores: np.ndarray, times: np.ndarray) -> np.ndarray:
    """From about √n blocks of √n successive times, since an epidemic's errors are alike from one week to the next."""
    distinct, places = np.unique(times, return_inverse=True)
    blocks = max(2, round(len(distinct) ** 0.5))
    sums = np.zeros((blocks, scores.shape[1]))
    np.add.at(sums, places * blocks // len(distinct), scores)
    sums -= sums.mean(axis=0)
    return sums.T @ sums * blocks / (blocks - 1)


class Iterate(NamedTuple):
    """The state of the search after a round."""

    vector: np.ndarray
    log_posterior: float
    # At the start of the last step, which by the end is too short to matter.
    information: np.ndarray
    scatter: np.ndarray
    damping: float = _FIRST_DAMPING
    stalls: int = 0  # rounds in a row that gained next to nothing
    is_converged: bool = False
    is_done: bool = False


def maximise(
    posterior: Posterior, start: np.ndarray, checkpoint: Checkpoint, hear: Callable[[Iterate], None]
) -> Iterate:
    """Maximises the posterior, and raises the error of a run that fails at the start. `hear` gets each iterate."""

    def begin() -> dict[str, Any]:
        posterior.prediction(start)
        (value,) = posterior.at([start])
        zeros = np.zeros((len(start), len(start)))
        is_done = not len(start)
        return Iterate(start, value, zeros, zeros, is_converged=is_done, is_done=is_done)._asdict()

    at = Iterate(**checkpoint.once("start", begin))
    for number in range(_ROUNDS):
        hear(at)
        if at.is_done:
            break
        at = Iterate(**checkpoint.once(number, functools.partial(_round, posterior, at)))
    return at


def _round(posterior: Posterior, at: Iterate) -> dict[str, Any]:
    # At a kink, the derivatives on one side say nothing of the other.
    derivatives = posterior.linearise(at.vector, side=-1 if at.stalls else 1)
    vector = at.vector
    value = at.log_posterior
    damping = at.damping
    radius = _LONGEST
    for _ in range(_TRIES):
        step, promised = _step(posterior, at.vector, derivatives, damping, radius)
        vector, value = _line_search(posterior, at, step)
        if value > at.log_posterior:
            damping = max(0.3 * damping, _LEAST_DAMPING)
            break
        if promised < posterior.tolerance:
            break
        damping = max(10 * damping, _FIRST_DAMPING)
        radius = abs(step).max() / 4

    stalls = 0 if value - at.log_posterior > posterior.tolerance else at.stalls + 1
    # A search that has only stalled leaves much to gain within a short step.
    left = _step(posterior, at.vector, derivatives, _LEAST_DAMPING, _SHORT)[1]
    is_converged = stalls > 0 and left < 12 * posterior.tolerance
    is_done = stalls > 1 or (is_converged and not posterior.may_have_kinks)
    return Iterate(
        vector, value, derivatives.information, derivatives.scatter, damping, stalls, is_converged, is_done
    )._asdict()


def _step(
    posterior: Posterior, vector: np.ndarray, derivatives: Derivatives, damping: float, radius: Any
) -> tuple[np.ndarray, float]:
    """The step, and the gain that the derivatives promise of it."""
    gradient = derivatives.gradient
    information = derivatives.information
    root = linalg.cholesky(information + np.diag(damping + 1e-10 * information.diagonal()))
    radius = np.minimum(radius, (posterior.high - posterior.low) / 4)
    room = np.maximum(posterior.low - vector, -radius), np.minimum(posterior.high - vector, radius) + 1e-15
    step = optimize.lsq_linear(root, linalg.solve_triangular(root, gradient, "T"), room, "bvls").x
    return step, gradient @ step - step @ information @ step / 2


def _line_search(posterior: Posterior, at: Iterate, step: np.ndarray) -> tuple[np.ndarray, float]:
    """The best of the step's multiples, or else the point itself. Far from the optimum, a step is often too short."""
    best = at.vector, at.log_posterior
    for lengths in ((1, 2), (4, 8)):
        tried = [(at.vector + length * step).clip(posterior.low, posterior.high) for length in lengths]
        shorter, longer = posterior.at(tried)
        is_rising = longer > max(shorter, best[1]) + posterior.tolerance
        best = max(best, (tried[0], shorter), (tried[1], longer), key=lambda point: point[1])
        if not is_rising or 8 * abs(step).max() > 4 * _LONGEST:
            break
    return best
