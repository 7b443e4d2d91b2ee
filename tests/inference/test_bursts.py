"""What one count says under bursts, against sums over a fine grid."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats

from parbact.case.observations import Observation
from parbact.expressions import ONE
from parbact.inputs.observed import Observed
from parbact.observe.bursts import Bursts
from parbact.observe.model import ObservationModel

SOURCE = Observation(path=None, expression=ONE, at=None, noise="negative-binomial", dispersion=None, track=False)
STEP = 2e-3
GRID = STEP * np.arange(-20_000, 20_001)


def model_of(low, high, exposure=1.0, **settings):
    margins = np.array([[(high - low) / 2]])
    table = Observed(np.array([7.0]), low + margins, np.zeros((1, 1)), ["all"], 7, None, margins, np.array([exposure]))
    return ObservationModel.of(replace(SOURCE, **settings), table)


@pytest.mark.parametrize(
    ("low", "high", "k", "mean"),
    [
        (0, 0, 5, 4),
        (3, 3, 50, 0.01),
        (140, 140, 50, 50),
        (60_000, 60_000, 1e4, 2e4),
        (0, 0, 50, 300),
        (1, 4, 20, 9),
        (0, 4, 50, 0.5),
    ],
)
def test_a_counts_probability_and_what_lasts_of_its_surprise(low, high, k, mean):
    deviation, scale = 0.4, np.sqrt(0.15**2 + 1 / (1 + mean))
    bursts = Bursts(model_of(low, high, dispersion=float(k), tails=4.0), 2)
    analysis = bursts.analyse(0, np.log(mean) + deviation * np.array([[-1.0, 1.0]]))

    law = stats.nbinom(k, k / (k + mean * np.exp(GRID)))
    likelihood = sum(law.pmf(count) for count in range(low, high + 1))
    lasting, passing = STEP * stats.norm(0, deviation).pdf(GRID), STEP * stats.t(4, 0, scale).pdf(GRID)
    of_u = likelihood * signal.fftconvolve(lasting, passing, "same")
    of_a = lasting * signal.fftconvolve(likelihood, passing, "same")
    assert analysis.log_density[0] == pytest.approx(np.log(of_u.sum()), abs=0.1)
    assert analysis.targets.mean() - np.log(mean) == pytest.approx(np.average(GRID, weights=of_u), rel=0.05, abs=0.02)
    assert deviation * analysis.increments.mean() == pytest.approx(np.average(GRID, weights=of_a), abs=0.015)


def test_a_wild_count_makes_a_burst_and_leaves_the_lasting_rate():
    analysis = Bursts(model_of(50_000, 50_000), 2).analyse(0, np.log(100) + np.array([[-0.1, 0.1]]))
    assert np.exp(analysis.targets.mean()) == pytest.approx(50_000, rel=0.03)
    assert 0.1 * analysis.increments.mean() < 0.02


def test_drawn_bursts_are_students():
    uniforms = np.random.default_rng(0).random((2, 20_000))
    assert (
        stats.kstest(Bursts(model_of(0, 0, tails=3.5), 2).draw(0.01, uniforms), stats.t(3.5, 0, 0.01).cdf).pvalue > 0.01
    )


@pytest.mark.parametrize(
    ("noise", "law"), [("poisson", stats.poisson(2.4)), ("negative-binomial", stats.nbinom(3, 3 / 5.4))]
)
def test_a_range_has_the_probability_of_its_counts_and_an_exposure_scales_what_is_expected(noise, law):
    model = model_of(1, 4, exposure=0.4, noise=noise, dispersion=None if noise == "poisson" else 3.0)
    assert model.log_densities(np.array([[6.0]])).item() == pytest.approx(np.log(law.cdf(4) - law.cdf(0)))
    drawn, _ = model.simulate(np.random.default_rng(0), np.full((20_000, 1, 1), 6.0))
    assert drawn.mean() == pytest.approx(2.4, rel=0.03)
