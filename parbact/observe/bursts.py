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
LARGEST_BURST = 4.0  # in the logarithm: about as far as a filter's two further runs can go


class Analysis(NamedTuple):
    """Of one row, by column. Arrays of two dimensions are [column, member]."""

    log_density: np.ndarray  # NaN where nothing was observed
    mean: np.ndarray  # μ
    deviation: np.ndarray  # s
    scale: np.ndarray  # of a burst
    z: np.ndarray  # each member's distance from μ, in deviations
    increments: np.ndarray  # of z, from a alone
    targets: np.ndarray  # μ + mean(u) + deviation(u) z


class Bursts:
    """The analysis of a table's rows."""

    def __init__(self, model: ObservationModel, members: int) -> None:
        self.model = model
        noise, columns = model.noise, len(model.table.columns)
        # The kernel knows a count's log-probability only less that at a reference, where SciPy knows it.
        references = model.table.values + 0.5 * noise.is_discrete
        with np.errstate(invalid="ignore"):
            self._offsets = noise.log_probability(model.table.values, model.margins, references, model.dispersion)
            self._references = self.on_scale(references)
        dispersion = np.full(columns, _POISSON) if model.source.noise == "poisson" else model.dispersion.copy()
        precisions = 2 * special.gammaincinv(model.tails / 2, special.ndtr(_SCORES)) / model.tails
        mixture = np.array([1 / precisions.clip(1e-12), special.softmax(-(_SCORES**2) / 2)])
        quadrature = np.array([_NODES, np.log(_WEIGHTS) + _NODES**2 / 2])
        self._row, self._values = np.zeros((3, columns)), np.zeros((columns, members))
        self._by_column, self._by_member = np.zeros((4, columns)), np.zeros((3, columns, members))
        kind = _Kind(int(noise.is_discrete), int(noise.is_logarithmic), model.burst, model.sparse)
        self._analyse = _analyse.bind(
            kind, mixture, quadrature, dispersion, self._row, self._values, self._by_column, *self._by_member
        )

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
        return np.exp(np.minimum(values, 230)) if self.model.noise.is_logarithmic else values

    def analyse(self, row: int, values: np.ndarray) -> Analysis:
        """`values` are what the members expect of the row, with its exposure, on the scale."""
        self._row[0], self._row[1], self._row[2] = (
            self.model.table.values[row],
            self.model.margins[row],
            self._references[row],
        )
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


def _log_likelihood(is_discrete: int, y: float, margin: float, dispersion: float, value: float) -> float:
    """But for a constant, at an expected `value` on the scale. If the noise is not discrete, y is on the scale too."""
    if not is_discrete:
        return -0.5 * ((y - value) / dispersion) ** 2
    m, low = math.exp(min(value, 230.0)), y - margin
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
    """Where the likelihood times a normal prior on u is highest, and its deviation there. It is concave."""
    blur = 1 / (y + 0.5) + 1 / dispersion if is_discrete else dispersion**2
    u = (reference - mean) * variance / (variance + blur)
    curvature = 1 / variance + 1 / blur
    if not is_discrete:
        return u, 1 / math.sqrt(curvature)
    if y == margin:  # a count that may be zero only ever pulls downwards
        u = min(u, 0.0)
    for _ in range(60):
        if margin:
            below = _log_likelihood(1, y, margin, dispersion, mean + u - 1e-3)
            here = _log_likelihood(1, y, margin, dispersion, mean + u)
            above = _log_likelihood(1, y, margin, dispersion, mean + u + 1e-3)
            slope, bend = (above - below) / 2e-3, max((2 * here - above - below) / 1e-6, 0.0)
        else:
            m = math.exp(min(mean + u, 230.0))
            slope = (y - m) / (1 + m / dispersion)
            bend = m * (1 + y / dispersion) / (1 + m / dispersion) ** 2
        curvature = bend + 1 / variance
        step = (slope - u / variance) / curvature
        u += step / max(1.0, abs(step) / 1.5)
        if step * step * curvature < 1e-6:
            break
    return u, 1 / math.sqrt(curvature)


@Kernel
def _analyse(
    kind: _Kind,
    mixture: Matrix,
    quadrature: Matrix,
    dispersions: Vector,
    row: Matrix,
    values: Matrix,
    by_column: Matrix,
    z: Matrix,
    increments: Matrix,
    targets: Matrix,
) -> None:
    """The `mixture` has variances and weights, and the `quadrature` points and the logarithms of weights.

    The `row` has counts, their margins, and their references.
    """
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
            scale = math.sqrt(kind.burst**2 + kind.sparse**2 / (1 + math.exp(min(mean, 230.0))))

        # Sums over the posterior of 1, u, u², a and a², each times exp(−top).
        top, mass, u_sum, u_squares, a_sum, a_squares = -np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
        margin, reference, dispersion = row[1, column], row[2, column], dispersions[column]
        y = row[0, column] if kind.is_discrete else reference
        is_seen = not math.isnan(row[0, column])
        for part in range(mixture.shape[1] if is_seen else 0):
            variance = deviation**2 + scale**2 * mixture[0, part]
            mode, width = _mode(kind.is_discrete, y, margin, dispersion, mean, reference, variance)
            peak = _log_likelihood(kind.is_discrete, y, margin, dispersion, mean + mode) - mode**2 / (2 * variance)
            if peak > top:
                kept, top = math.exp(top - peak), peak
                mass, u_sum, u_squares = kept * mass, kept * u_sum, kept * u_squares
                a_sum, a_squares = kept * a_sum, kept * a_squares
            share = deviation**2 / variance  # given u, a is normal about so much of it
            factor = mixture[1, part] * width / math.sqrt(2 * math.pi * variance)
            for point in range(quadrature.shape[1]):
                u = mode + width * quadrature[0, point]
                height = _log_likelihood(kind.is_discrete, y, margin, dispersion, mean + u) - u * u / (2 * variance)
                weight = factor * math.exp(min(height, peak + 1) + quadrature[1, point] - top)
                mass += weight
                u_sum += weight * u
                u_squares += weight * u * u
                a_sum += weight * share * u
                a_squares += weight * ((share * u) ** 2 + deviation**2 * (1 - share))

        u_mean, u_deviation, a_mean, a_deviation, log_density = 0.0, deviation, 0.0, deviation, np.nan
        if is_seen:
            u_mean, a_mean = u_sum / mass, a_sum / mass
            u_deviation = math.sqrt(max(u_squares / mass - u_mean**2, 0.0))
            a_deviation = min(math.sqrt(max(a_squares / mass - a_mean**2, 0.0)), deviation)
            log_density = top + math.log(mass) - _log_likelihood(kind.is_discrete, y, margin, dispersion, reference)
        by_column[0, column], by_column[1, column] = log_density, mean
        by_column[2, column], by_column[3, column] = deviation, scale
        for n in range(members):
            z[column, n] = (values[column, n] - mean) / deviation
            increments[column, n] = (a_mean + (a_deviation - deviation) * z[column, n]) / deviation
            targets[column, n] = mean + u_mean + u_deviation * z[column, n]
