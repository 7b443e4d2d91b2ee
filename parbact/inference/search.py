"""The search for the likeliest parameters, from several starts and on cheaper runs at first, and their uncertainty."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..case.case import Case
from ..case.migrations import FORMAT_VERSION
from ..errors import InputError, ParbactError
from ..observe.model import models_of
from .checkpoint import Checkpoint
from .optimiser import Iterate, Posterior, maximise
from .parameters import Z_95, FreeParameters, first_values, with_dates
from .request import Request

if TYPE_CHECKING:
    from .predictor import Predictor

_RESCUES = 2  # scattered starts, for a search that is stuck


class Uncertainty(NamedTuple):
    """How well the observations pin the parameters down, in the units of the fit's vector.

    The curvature of the likelihood alone gives intervals that are too narrow, because an epidemic's residuals are alike
    from one week to the next. So they are widened wherever a sandwich estimate over blocks of time is wider.
    """

    low: np.ndarray
    high: np.ndarray
    is_at_bound: np.ndarray
    is_identifiable: np.ndarray
    correlations: np.ndarray
    spread: np.ndarray  # times standard normal numbers, it gives a draw's distance from the fit
    loss: float  # of log-likelihood, that a draw has on average

    def remarks(self, names: Sequence[str]) -> list[str]:
        """Warnings about the parameters that are named, which are the first so many."""
        messages = []
        is_vague = ~self.is_identifiable[: len(names)]
        told: set[int] = set()
        for n in np.flatnonzero(is_vague):
            group = np.flatnonzero(is_vague & (abs(self.correlations[n, : len(names)]) > 0.9))
            if n not in told and len(group) > 1:
                *others, last = (names[member] for member in group)
                messages.append(
                    f"{', '.join(others)} and {last} cannot be told apart:"
                    " only a combination of them matters. Fix one of them"
                )
            elif n not in told:
                messages.append(f"the observations say next to nothing about {names[n]} within its range")
            told.update(group)
        at_bounds = (names[n] for n in np.flatnonzero(self.is_at_bound[: len(names)]))
        return messages + [
            f"{name} sits at a bound of its range, so its interval is cut off; widen the range if that makes sense"
            for name in at_bounds
        ]


def uncertainty(
    vector: np.ndarray, low: np.ndarray, high: np.ndarray, information: np.ndarray, scatter: np.ndarray
) -> Uncertainty:
    """Gives the uncertainty at an optimum within bounds, from the posterior's `Derivatives`."""
    widths = high - low
    curvature = information * np.outer(widths, widths)
    scatter = scatter * np.outer(widths, widths)

    # With H the information and S the scatter, a variance is the larger of those of H⁻¹ and of H⁻¹ S H⁻¹.
    # A direction along which nothing changes gets a variance of a million ranges squared.
    sizes, directions = np.linalg.eigh(curvature)
    inverse = directions / np.maximum(sizes, 1e-6) @ directions.T
    seen = directions * (sizes > 1e-3) / np.maximum(sizes, 1e-6) @ directions.T
    deviations = np.sqrt(np.maximum(inverse.diagonal(), (seen @ scatter @ seen).diagonal()))
    is_identifiable = 2 * Z_95 * np.sqrt(inverse.diagonal()) < 1
    reach = np.where(is_identifiable, Z_95 * deviations, np.inf) * widths
    gap = np.minimum(vector - low, high - vector) / widths

    # For draws the range holds what the observations do not, as a normal of the same variance would.
    root = directions / np.sqrt(sizes.clip(0) + 12)
    ratios, turned = np.linalg.eigh(root.T @ scatter @ root)
    spread = root @ turned * np.sqrt(np.maximum(ratios, 1))
    covariance = (widths[:, None] * spread) @ (widths[:, None] * spread).T
    return Uncertainty(
        low=np.maximum(vector - reach, low),
        high=np.minimum(vector + reach, high),
        is_at_bound=gap < np.clip(0.05 * deviations, 1e-5, 2e-3),
        is_identifiable=is_identifiable,
        correlations=inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal())),
        spread=np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal())),
        loss=float(np.trace(spread.T @ curvature @ spread) / 2),
    )


class Optimum(NamedTuple):
    """The best point that a search has reached, with its uncertainty."""

    parameters: FreeParameters
    vector: np.ndarray
    is_converged: bool
    log_likelihood: float
    estimates: Mapping[str, Any]
    errors: Uncertainty
    log_posteriors: list[float]  # that each start has reached


def search(
    predictor: "Predictor",
    known: Request,
    checkpoint: Checkpoint,
    hear: Callable[[Mapping[str, Any], float], object],
    starts: int = 1,
    near: np.ndarray | None = None,
) -> Optimum:
    """Maximises the posterior of the `known` tables, on rank 0.

    `near` is a start that is near the optimum already. `hear` gets the best values so far, and their log-posterior.
    """
    case = predictor.case
    parameters = FreeParameters(case, predictor.settings(known.tables, case.fitted))
    _require_enough(case, known, parameters)
    exact = Posterior(predictor, parameters, known)
    cheaper = predictor.rough()
    rough = Posterior(predictor, parameters, known._replace(overrides=cheaper)) if cheaper else exact
    first = parameters.start if near is None else near.clip(parameters.low, parameters.high)
    log_posteriors: list[float] = []
    leader: Iterate | None = None

    def report(at: Iterate) -> None:
        nonlocal leader
        if leader is None or at.log_posterior > leader.log_posterior:
            leader = at
        hear(parameters.assigned(leader.vector)[0], float(leader.log_posterior))

    def from_starts(points: Sequence[np.ndarray], posterior: Posterior, checkpoint: Checkpoint) -> Iterate:
        """Raises the first start's error, if none can be run."""
        optima = []
        failures = []
        for number, point in enumerate(points):
            try:
                posterior.prediction(point)
            except ParbactError as error:
                failures.append(error)
            else:
                optima.append(maximise(posterior, point, checkpoint.within(number), report))
        if not optima and posterior is not exact:  # only the cheaper runs may be to blame
            return from_starts(points, exact, checkpoint.within("exact"))
        if not optima:
            raise _CannotStart(failures[0])
        log_posteriors.extend(at.log_posterior for at in optima)
        best = max(optima, key=lambda at: at.log_posterior)
        if posterior is exact:
            return best
        if best.is_converged and exact.is_matched_by(posterior, best.vector):
            return best._replace(log_posterior=exact.at([best.vector])[0])
        return maximise(exact, best.vector, checkpoint.within("last"), report)

    try:
        best = from_starts([first, *_scattered(parameters, starts - 1)], rough if near is None else exact, checkpoint)
    except _CannotStart as failure:
        raise type(failure.args[0])(f"the fit cannot start: {failure.args[0]}") from None
    is_warm = near is not None or bool(case.fitted) or not parameters.count
    has_moved = abs(best.vector - first)[: parameters.count].max(initial=0) > 1e-3
    if starts == 1 and parameters.count and not (best.is_converged and (has_moved or is_warm)):
        try:
            rescued = from_starts(_scattered(parameters, _RESCUES), rough, checkpoint.within("rescue"))
            best = max(best, rescued, key=lambda at: at.log_posterior)
        except _CannotStart:
            pass

    prediction = exact.prediction(best.vector)
    errors = uncertainty(best.vector, parameters.low, parameters.high, best.information, best.scatter)
    is_converged = bool(best.is_converged)
    return Optimum(
        parameters, best.vector, is_converged, prediction.log_likelihood, prediction.estimates, errors, log_posteriors
    )


class _CannotStart(Exception):
    """Holds the error of the first start's run."""


def _require_enough(case: Case, known: Request, parameters: FreeParameters) -> None:
    if not (case.unknowns or case.drift):
        raise case.error("fit", "name the parameters to fit and their ranges, as in [fit] beta = [0.01, 1]")
    counts = sum(np.isfinite(table.values).sum() for table in known.tables.values())
    without_prior = np.count_nonzero(parameters.prior_precisions[parameters.count :] == 0)
    if counts <= (needed := parameters.count + without_prior):
        last = case.calendar.when(max(table.times.max(initial=0) for table in known.tables.values()))
        raise InputError(f"by {last} there are {counts} observations, too few for {needed} parameters")


def _scattered(parameters: FreeParameters, count: int) -> list[np.ndarray]:
    """A Latin hypercube over the middle of the ranges under [fit], the same every time."""
    shares = (np.random.default_rng(0).random((len(parameters.names), count)).argsort().T + 0.5) / max(count, 1)
    points = parameters.low + (0.1 + 0.8 * shares) * (parameters.high - parameters.low)
    points[:, parameters.count :] = parameters.start[parameters.count :]
    return list(points)


def fitted_case(case: Case, known: Request, optimum: Optimum) -> Case:
    """The case with the fitted values, and under [fitted] all else that a forecast needs."""
    tables = known.tables.values()
    fitted = {
        "format": FORMAT_VERSION,
        "converged": optimum.is_converged,
        "log_likelihood": optimum.log_likelihood,
        # A table may have blank rows ready for the weeks to come.
        "until": max(float(table.seen_times.max(initial=0)) for table in tables),
        "rows": sum(len(model.counted) for model in models_of(case, known.tables).values()),
        "first": first_values(case),
        "names": optimum.parameters.names,
        "spread": [" ".join(f"{value:.7g}" for value in row[: n + 1]) for n, row in enumerate(optimum.errors.spread)],
        "loss": optimum.errors.loss,
        **optimum.estimates,
    }
    values = with_dates(case, optimum.parameters.assigned(optimum.vector)[0])
    return case.without("fitted").with_parameters(values).replace({"fitted": fitted})
