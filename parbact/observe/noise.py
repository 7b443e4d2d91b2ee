"""The kinds of noise. Each takes observed values y, expected ones m and a dispersion, which broadcast together."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import optimize, special

# An expected value of zero would make one case impossible. Above this, a fit has a slope to follow.
_LEAST = 1e-100


class Noise(ABC):
    """A distribution of what is observed, given what is expected."""

    least = _LEAST  # that an expected value is taken to be
    is_logarithmic = True  # whether its errors are judged by their ratio
    is_discrete = False

    @abstractmethod
    def log_density(self, y: Any, m: Any, dispersion: Any) -> Any: ...

    @abstractmethod
    def residuals(self, y: Any, m: Any, dispersion: Any) -> Any:
        """The deviance residuals. Half their squares are what the log-likelihood lacks of its most."""

    @abstractmethod
    def deviation(self, m: Any, dispersion: Any) -> Any:
        """Roughly that of y, or of its logarithm if the noise `is_logarithmic`."""

    @abstractmethod
    def dispersion_information(self, m: Any, dispersion: Any) -> Any:
        """Fisher's information on the logarithm of the dispersion."""

    @abstractmethod
    def draw(self, random: np.random.Generator, m: np.ndarray, dispersion: Any) -> np.ndarray: ...

    def log_probability(self, y: Any, margin: Any, m: Any, dispersion: Any) -> Any:
        """Gives the log-probability of any value from y − margin to y + margin. Only counts have margins."""
        return self.log_density(y, m, dispersion)

    def scaled(self, random: np.random.Generator, y: np.ndarray, m: np.ndarray, dispersion: Any, factor: Any) -> Any:
        """Gives what a drawn y would have been, had the `factor` times m been expected."""
        return factor * y

    def estimate(self, y: np.ndarray, margin: np.ndarray, m: np.ndarray) -> float:
        """The likeliest dispersion."""

        def loss(logarithm: float) -> float:
            return -self.log_probability(y, margin, m, np.exp(logarithm)).sum()

        bounds = np.log(self._estimable(y))
        options = {"xatol": 1e-8}
        return float(np.exp(optimize.minimize_scalar(loss, bounds=bounds, method="bounded", options=options).x))

    @abstractmethod
    def _estimable(self, y: np.ndarray) -> tuple[float, float]: ...


class NegativeBinomial(Noise):
    """The variance is m + m²/k."""

    is_discrete = True

    def log_density(self, y: Any, m: Any, k: Any) -> Any:
        ways = -np.log(y + k) - special.betaln(k, y + 1)
        return ways - k * np.log1p(m / k) + special.xlogy(y, m / (m + k))

    def log_probability(self, y: Any, margin: Any, m: Any, k: Any) -> Any:
        y, margin, m, k = np.broadcast_arrays(y, margin, m, k)
        total = self.log_density(y - margin, m, k)
        for step in range(1, int(2 * margin.max(initial=0)) + 1):
            more = step <= 2 * margin
            total[more] = np.logaddexp(total[more], self.log_density((y - margin)[more] + step, m[more], k[more]))
        return total

    def residuals(self, y: Any, m: Any, k: Any) -> Any:
        halves = special.xlogy(y, y / m) - (y + k) * np.log1p((y - m) / (m + k))
        return np.sign(y - m) * np.sqrt(2 * np.maximum(halves, 0))

    def deviation(self, m: Any, k: Any) -> Any:
        return np.sqrt(1 / (m + 0.5) + 1 / k)

    def dispersion_information(self, m: Any, k: Any) -> Any:
        """Exact for a large m, and for a large k."""
        return np.maximum(k * k * special.polygamma(1, k) - k, 0.5) * (m / (m + k)) ** 2

    def draw(self, random: np.random.Generator, m: np.ndarray, k: Any) -> np.ndarray:
        return Poisson().draw(random, random.gamma(k, m / k), None)

    def scaled(self, random: np.random.Generator, y: np.ndarray, m: np.ndarray, k: Any, factor: Any) -> Any:
        """No factor can raise a zero, so the cases that a rise adds are drawn."""
        return np.minimum(factor, 1) * y + self._draw_more(random, y, m, k, np.maximum(factor - 1, 0) * m)

    def _draw_more(self, random: np.random.Generator, y: np.ndarray, m: np.ndarray, k: Any, more: Any) -> np.ndarray:
        """They share y's gamma factor, which given y has the shape k + y and the rate k + m."""
        return self.draw(random, more * (k + y) / (k + m), k + y)

    def _estimable(self, y: np.ndarray) -> tuple[float, float]:
        return 1e-3, 1e6


class Poisson(NegativeBinomial):
    """The limit of a large k, which it does not read."""

    def log_density(self, y: Any, m: Any, _: Any) -> Any:
        return special.xlogy(y, m) - m - special.gammaln(y + 1)

    def residuals(self, y: Any, m: Any, _: Any) -> Any:
        return np.sign(y - m) * np.sqrt(2 * np.maximum(special.kl_div(y, m), 0))

    def deviation(self, m: Any, _: Any) -> Any:
        return super().deviation(m, np.inf)

    def draw(self, random: np.random.Generator, m: np.ndarray, _: Any) -> np.ndarray:
        return np.where(m < 1e15, random.poisson(np.minimum(m, 1e15)), m)

    def _draw_more(self, random: np.random.Generator, y: np.ndarray, m: np.ndarray, _: Any, more: Any) -> np.ndarray:
        return self.draw(random, more, None)


class Normal(Noise):
    """The dispersion is the standard deviation σ."""

    least = -np.inf
    is_logarithmic = False

    def log_density(self, y: Any, m: Any, sigma: Any) -> Any:
        return -(self.residuals(y, m, sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))

    def residuals(self, y: Any, m: Any, sigma: Any) -> Any:
        return (y - m) / sigma

    def deviation(self, m: Any, sigma: Any) -> Any:
        return sigma + 0 * m

    def dispersion_information(self, m: Any, sigma: Any) -> Any:
        return 2 + 0 * m

    def draw(self, random: np.random.Generator, m: np.ndarray, sigma: Any) -> np.ndarray:
        return random.normal(m, sigma)

    def _estimable(self, y: np.ndarray) -> tuple[float, float]:
        """No run is more accurate than the lower end, so a σ below it would only fit the error of the steps."""
        size = abs(y).max() or 1
        return 1e-6 * size, 1e30 * size


class Lognormal(Normal):
    """m is the median, and σ is that of the logarithm."""

    least = _LEAST
    is_logarithmic = True

    def log_density(self, y: Any, m: Any, sigma: Any) -> Any:
        return super().log_density(y, m, sigma) - np.log(y)

    def residuals(self, y: Any, m: Any, sigma: Any) -> Any:
        return np.log(y / m) / sigma

    def draw(self, random: np.random.Generator, m: np.ndarray, sigma: Any) -> np.ndarray:
        return random.lognormal(np.log(m), sigma)

    def _estimable(self, y: np.ndarray) -> tuple[float, float]:
        return 1e-6, 1e3


NOISES = {"negative-binomial": NegativeBinomial(), "poisson": Poisson(), "normal": Normal(), "lognormal": Lognormal()}
