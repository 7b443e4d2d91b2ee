"""What a count says, given a filter's members: its probability, and how far the members should move.

The logarithms of what the members expect have a mean μ and a deviation s. The true logarithm is μ + a + e, where

    a ~ Normal(0, s²)                                                    lasts: it is what the members do not know;
    e ~ Student(tails) × √(burst² + sparse² / (1 + exp μ))               passes: it is chance in transmission.

Under normal noise there are no logarithms, and the scale of e is burst × |μ|. Student's law is taken as a mixture of
normal ones, so that each part of the integral over u = a + e has one mode, for Gauss-Hermite points to sit on.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..codegen.compiler import Kernel
from ..codegen.language import Matrix, Vector
from .model import ObservationModel

_SCORES = np.arange(-5.0, 3.0)  # normal scores of the mixture's precisions. They reach far into the heavy tail
_NODES, _WEIGHTS = special.roots_hermitenorm(21)
_POISSON = 1e15  # a dispersion
_LEAST_SHARE = 1e-6  # of the members' mean. One far below the rest would rule the deviation of the logarithms
_LOG_LARGEST = 230.0  # of 1e100, so that no exponential overflows
LARGEST_BURST = 4.0  # in the logarithm: about as far as a filter's two further runs can go


class Analysis(NamedTuple):
    """Of one row, by column. Arrays of two dimensions are [column, member]."""

    log_density: Vector  # NaN where nothing was observed
    deviation: Vector  # s
    scale: Vector  # of a burst
    z: Matrix  # each member's distance from μ, in deviations
    increments: Matrix  # of z, from a alone
    targets: Matrix  # μ + mean(u) + deviation(u) z


class Bursts:
    """The analysis of a table's rows."""

    def __init__(self, model: ObservationModel, members: int) -> None:
        self.model = model
        noise = model.noise
        columns = len(model.table.columns)
        # The kernel leaves out the terms that do not depend on the mean, and so gives log p(y) − log p(y | reference).
        # The offsets add the latter back.
        references = model.table.values + 0.5 * noise.is_discrete
        with np.errstate(invalid="ignore"):
            self._offsets = noise.log_probability(model.table.values, model.margins, references, model.dispersion)
            self._references = self.on_scale(references)
        dispersion = np.full(columns, _POISSON) if model.source.noise == "poisson" else model.dispersion.copy()
        precisions = 2 * special.gammaincinv(model.tails / 2, special.ndtr(_SCORES)) / model.tails
        rules = _Rules(
            part_variances=1 / precisions.clip(1e-12),
            part_weights=special.softmax(-(_SCORES**2) / 2),
            points=_NODES,
            log_weights=np.log(_WEIGHTS) + _NODES**2 / 2,
        )
        self._row = _Row(*np.zeros((3, columns)))
        self._values = np.zeros((columns, members))
        self._by_column = np.zeros((3, columns))
        self._by_member = np.zeros((3, columns, members))
        kind = _Kind(int(noise.is_discrete), int(noise.is_logarithmic), model.burst, model.sparse)
        analysis = Analysis(*self._by_column, *self._by_member)
        self._analyse = _analyse.bind(kind, rules, dispersion, self._row, self._values, analysis)

    def on_scale(self, expected: np.ndarray) -> np.ndarray:
        """Gives the logarithm, or under normal noise the value itself."""
        noise = self.model.noise
        return np.log(np.maximum(expected, noise.least)) if noise.is_logarithmic else expected

    def members_on_scale(self, expected: np.ndarray) -> np.ndarray:
        """The same for [column, member]."""
        if not self.model.noise.is_logarithmic:
            return expected
        floors = _LEAST_SHARE / expected.shape[1] * expected.sum(axis=1, keepdims=True)
        return self.on_scale(np.maximum(expected, floors))

    def off_scale(self, values: np.ndarray) -> np.ndarray:
        """Undoes `on_scale`."""
        return np.exp(np.minimum(values, _LOG_LARGEST)) if self.model.noise.is_logarithmic else values

    def analyse(self, row: int, values: np.ndarray) -> Analysis:
        """`values` are what the members expect of the row, with its exposure, on the scale."""
        self._row.counts[:] = self.model.table.values[row]
        self._row.margins[:] = self.model.margins[row]
        self._row.references[:] = self._references[row]
        self._values[...] = values
        self._analyse()
        log_density, *moments = self._by_column.copy()
        return Analysis(log_density + self._offsets[row], *moments, *self._by_member.copy())

    def draw(self, scales: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Bursts from pairs of uniform numbers, by Bailey's polar method, which is smooth in the degrees of freedom."""
        tails = self.model.tails
        bursts = scales * np.sqrt(tails * np.expm1(-2 / tails * np.log1p(-uniforms[0]))) * np.cos(np.pi * uniforms[1])
        return np.minimum(bursts, LARGEST_BURST) if self.model.noise.is_logarithmic else bursts


class _Kind(NamedTuple):
    is_discrete: int
    is_logarithmic: int
    burst: float
    sparse: float


class _Rules(NamedTuple):
    """The parts of the mixture that stands for Student's law, and Gauss and Hermite's rule for each."""

    part_variances: Vector
    part_weights: Vector
    points: Vector
    log_weights: Vector


class _Row(NamedTuple):
    counts: Vector
    margins: Vector  # a count that is known only by its range is a value ± so much
    references: Vector  # on the scale


def _log_likelihood(is_discrete: int, y: float, margin: float, dispersion: float, value: float) -> float:
    """Give log p(y) but for a constant, at an expected `value` on the scale.

    A count is negative binomial, and one with a margin is summed over its range. Any other y is normal on the scale.
    """
    if not is_discrete:
        return -0.5 * ((y - value) / dispersion) ** 2
    m = math.exp(min(value, _LOG_LARGEST))
    low = y - margin
    logarithm = low * value - (low + dispersion) * math.log1p(m / dispersion)
    if not margin:
        return logarithm
    term = total = 1.0
    for step in range(int(2 * margin)):
        term *= (low + step + dispersion) / (low + step + 1) * m / (m + dispersion)
        total += term
        if total > 1e100:
            logarithm += math.log(total)
            term, total = term / total, 1.0
    return logarithm + math.log(total)


def _mode(
    is_discrete: int, y: float, margin: float, dispersion: float, mean: float, reference: float, variance: float
) -> tuple[float, float]:
    """Find the mode of the likelihood times a normal prior on u, and its deviation there, by Newton's method."""
    noise_variance = 1 / (y + 0.5) + 1 / dispersion if is_discrete else dispersion**2
    u = (reference - mean) * variance / (variance + noise_variance)
    curvature = 1 / variance + 1 / noise_variance
    if not is_discrete:
        return u, 1 / math.sqrt(curvature)
    if y == margin:  # a count that may be zero only ever pulls downwards
        u = min(u, 0.0)
    for _ in range(60):
        if margin:
            below = _log_likelihood(1, y, margin, dispersion, mean + u - 1e-3)
            here = _log_likelihood(1, y, margin, dispersion, mean + u)
            above = _log_likelihood(1, y, margin, dispersion, mean + u + 1e-3)
            slope = (above - below) / 2e-3
            concavity = max((2 * here - above - below) / 1e-6, 0.0)
        else:
            m = math.exp(min(mean + u, _LOG_LARGEST))
            slope = (y - m) / (1 + m / dispersion)
            concavity = m * (1 + y / dispersion) / (1 + m / dispersion) ** 2
        curvature = concavity + 1 / variance
        step = (slope - u / variance) / curvature
        u += step / max(1.0, abs(step) / 1.5)
        if step * step * curvature < 1e-6:
            break
    return u, 1 / math.sqrt(curvature)


@Kernel
def _analyse(kind: _Kind, rules: _Rules, dispersions: Vector, row: _Row, values: Matrix, out: Analysis) -> None:
    members = values.shape[1]
    for column in range(len(values)):
        mean = variance = 0.0
        for n in range(members):
            mean += values[column, n] / members
        for n in range(members):
            variance += (values[column, n] - mean) ** 2 / members
        deviation = math.sqrt(variance) + 1e-9 * abs(mean) + 1e-100
        scale = kind.burst * abs(mean)
        if kind.is_logarithmic:
            scale = math.sqrt(kind.burst**2 + kind.sparse**2 / (1 + math.exp(min(mean, _LOG_LARGEST))))

        # Sums over the posterior of 1, u, u², a and a², each times exp(−log_unit).
        log_unit = -np.inf
        mass = u_sum = u_squares = a_sum = a_squares = 0.0
        margin = row.margins[column]
        reference = row.references[column]
        dispersion = dispersions[column]
        y = row.counts[column] if kind.is_discrete else reference
        is_seen = not math.isnan(row.counts[column])
        for part in range(len(rules.part_weights) if is_seen else 0):
            variance = deviation**2 + scale**2 * rules.part_variances[part]
            mode, width = _mode(kind.is_discrete, y, margin, dispersion, mean, reference, variance)
            peak = _log_likelihood(kind.is_discrete, y, margin, dispersion, mean + mode) - mode**2 / (2 * variance)
            if peak > log_unit:
                kept = math.exp(log_unit - peak)
                log_unit = peak
                mass *= kept
                u_sum *= kept
                u_squares *= kept
                a_sum *= kept
                a_squares *= kept
            share = deviation**2 / variance  # given u, a is normal about so much of it
            factor = rules.part_weights[part] * width / math.sqrt(2 * math.pi * variance)
            for point in range(len(rules.points)):
                u = mode + width * rules.points[point]
                log_posterior = _log_likelihood(kind.is_discrete, y, margin, dispersion, mean + u) - u * u / (
                    2 * variance
                )
                # Only rounding can put a point above the mode, but with huge counts it can do so by far.
                weight = factor * math.exp(min(log_posterior, peak + 1) + rules.log_weights[point] - log_unit)
                mass += weight
                u_sum += weight * u
                u_squares += weight * u * u
                a_sum += weight * share * u
                a_squares += weight * ((share * u) ** 2 + deviation**2 * (1 - share))

        u_mean = a_mean = 0.0
        u_deviation = a_deviation = deviation
        log_density = np.nan
        if is_seen:
            u_mean = u_sum / mass
            a_mean = a_sum / mass
            u_deviation = math.sqrt(max(u_squares / mass - u_mean**2, 0.0))
            a_deviation = min(math.sqrt(max(a_squares / mass - a_mean**2, 0.0)), deviation)
            log_density = (
                log_unit + math.log(mass) - _log_likelihood(kind.is_discrete, y, margin, dispersion, reference)
            )
        out.log_density[column] = log_density
        out.deviation[column] = deviation
        out.scale[column] = scale
        for n in range(members):
            z = out.z[column, n] = (values[column, n] - mean) / deviation
            out.increments[column, n] = (a_mean + (a_deviation - deviation) * z) / deviation
            out.targets[column, n] = mean + u_mean + u_deviation * z
