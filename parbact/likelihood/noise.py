"""The kinds of noise. Each takes observed values y, expected ones m and a dispersion, which broadcast together."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import optimize, special

# An expected value of zero would make one case impossible. Above this, a fit has a slope to follow.
_LEAST = 1e-100


class Noise(ABC):
    least = -np.inf  # that an expected value is taken to be. If that is positive, a filter works in logarithms

    @abstractmethod
    def blur(self, y: Any, dispersion: Any) -> tuple[Any, Any]:
        """Roughly, on the filter's scale: the expected value that makes y likeliest, and its deviation."""

    @abstractmethod
    def log_density(self, y: Any, m: Any, dispersion: Any) -> Any: ...

    @abstractmethod
    def residuals(self, y: Any, m: Any, dispersion: Any) -> Any:
        """Half their squares are what the log-likelihood lacks of its most."""

    @abstractmethod
    def estimate(self, y: np.ndarray, m: np.ndarray) -> float:
        """The likeliest dispersion."""

    @abstractmethod
    def draw(self, random: np.random.Generator, m: np.ndarray, dispersion: Any) -> np.ndarray: ...


class NegativeBinomial(Noise):
    """The variance is m + m²/k."""

    least = _LEAST

    def blur(self, y: Any, k: Any) -> tuple[Any, Any]:
        return np.log(y + 0.5), np.sqrt(1 / (y + 0.5) + 1 / k)

    def log_density(self, y: Any, m: Any, k: Any) -> Any:
        ways = -np.log(y + k) - special.betaln(k, y + 1)
        return ways - k * np.log1p(m / k) + special.xlogy(y, m / (m + k))

    def residuals(self, y: Any, m: Any, k: Any) -> Any:
        halves = special.xlogy(y, y / m) - (y + k) * np.log1p((y - m) / (m + k))
        return np.sign(y - m) * np.sqrt(2 * np.maximum(halves, 0))

    def estimate(self, y: np.ndarray, m: np.ndarray) -> float:
        def loss(log_k: float) -> float:
            return -self.log_density(y, m, np.exp(log_k)).sum()

        return float(np.exp(optimize.minimize_scalar(loss, bounds=np.log([1e-3, 1e6]), method="bounded").x))

    def draw(self, random: np.random.Generator, m: np.ndarray, k: Any) -> np.ndarray:
        return Poisson().draw(random, random.gamma(k, m / k), None)


class Poisson(Noise):
    least = _LEAST

    def blur(self, y: Any, _: Any) -> tuple[Any, Any]:
        return NegativeBinomial().blur(y, np.inf)

    def log_density(self, y: Any, m: Any, _: Any) -> Any:
        return special.xlogy(y, m) - m - special.gammaln(y + 1)

    def residuals(self, y: Any, m: Any, _: Any) -> Any:
        return np.sign(y - m) * np.sqrt(2 * np.maximum(special.kl_div(y, m), 0))

    def estimate(self, y: np.ndarray, m: np.ndarray) -> float:
        return np.nan

    def draw(self, random: np.random.Generator, m: np.ndarray, _: Any) -> np.ndarray:
        return np.where(m < 1e15, random.poisson(np.minimum(m, 1e15)), m)


class Normal(Noise):
    def blur(self, y: Any, sigma: Any) -> tuple[Any, Any]:
        return y, sigma

    def log_density(self, y: Any, m: Any, sigma: Any) -> Any:
        return -(self.residuals(y, m, sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))

    def residuals(self, y: Any, m: Any, sigma: Any) -> Any:
        return (y - m) / sigma

    def estimate(self, y: np.ndarray, m: np.ndarray) -> float:
        return float(max(np.sqrt(np.mean(self.residuals(y, m, 1) ** 2)), self._finest(y)))

    def _finest(self, y: np.ndarray) -> float:
        """No run is more accurate than this, so a σ below it would only fit the error of the steps."""
        return 1e-6 * (abs(y).max() or 1)

    def draw(self, random: np.random.Generator, m: np.ndarray, sigma: Any) -> np.ndarray:
        return random.normal(m, sigma)


class Lognormal(Normal):
    """m is the median, and σ is that of the logarithm."""

    least = _LEAST

    def blur(self, y: Any, sigma: Any) -> tuple[Any, Any]:
        return np.log(y), sigma

    def log_density(self, y: Any, m: Any, sigma: Any) -> Any:
        return super().log_density(y, m, sigma) - np.log(y)

    def residuals(self, y: Any, m: Any, sigma: Any) -> Any:
        return np.log(y / m) / sigma

    def _finest(self, y: np.ndarray) -> float:
        return 1e-6

    def draw(self, random: np.random.Generator, m: np.ndarray, sigma: Any) -> np.ndarray:
        return random.lognormal(np.log(m), sigma)


NOISES = {"negative-binomial": NegativeBinomial(), "poisson": Poisson(), "normal": Normal(), "lognormal": Lognormal()}
