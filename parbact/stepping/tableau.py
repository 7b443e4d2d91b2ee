"""Two of González-Pinto and co-workers' AMF-W methods, each as four stages:

    (I − θτT) Kᵢ = τ f(t + cᵢτ, w + Σ Aᵢⱼ Kⱼ) + Σ Lᵢⱼ Kⱼ + θτ² ρᵢ ∂f/∂t,        w_new = w + Σ bᵢ Kᵢ

Their orders hold when T is the Jacobian to O(τ), as a product of factors is, and are one less for any other T.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class WallWeights(NamedTuple):
    """Wall data are taken as the cubic through their values at the stages' times, which is integrated exactly.

    Row i of each of these weighs the first value and how much more the other three are.
    """

    inflow: np.ndarray  # b(t + cᵢτ)
    change: np.ndarray  # τ ρᵢ b′
    rate: np.ndarray  # τ φ′(t + cᵢτ) + θτ² ρᵢ φ″
    k: np.ndarray


class Tableau:
    """A tableau names the rows of one table, of numbers or of formulas. The controller reads rows 0, 1 and 4."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table
        self.c = table[0]
        self.theta, self.order, self.error_constant = table[1, :3]
        self.rho = table[2]
        self.b = table[3]
        self.error = table[4]  # the weights of the error's estimate
        self.a = table[5:9]
        self.couplings = table[9:]  # L

    @functools.cached_property
    def walls(self) -> WallWeights:
        values = np.column_stack([np.ones(4), np.eye(4)[:, 1:]])
        cubic = np.linalg.inv(np.vander(self.c, increasing=True)) @ values
        cubic[1:, 0] = 0
        slopes = np.vander(self.c, 3, increasing=True) * (1, 2, 3) @ cubic[1:]
        rate = slopes + 2 * self.theta * np.outer(self.rho, cubic[2])
        return WallWeights(
            values, np.outer(self.rho, slopes[0]), rate, np.linalg.solve(np.eye(4) - self.couplings, rate)
        )


def _tableau(
    theta: float,
    order: int,
    error_constant: float,
    a: np.ndarray,
    couplings: np.ndarray,
    b: ArrayLike,
    error: ArrayLike,
) -> Tableau:
    """A step errs on w′ = λw by the constant times (λτ)^(order + 1). The estimate that `error` weighs is O(τ³)."""
    rho = np.linalg.solve(np.eye(4) - couplings, np.ones(4))
    return Tableau(np.vstack([a @ rho, (theta, order, error_constant, 0), rho, b, error, a, couplings]))


# On Kutta's 3/8 rule. Any other θ leaves the error θ (1 − 2θ) (λτ)⁴ / 24. A step leaves a third of the stiffest modes.
KUTTA = _tableau(
    theta=1 / 2,
    order=4,
    error_constant=1 / 80,
    a=np.array([[0, 0, 0, 0], [1, 0, 0, 0], [3, 3, 0, 0], [4, 0, 3, 0]]) / 3,
    couplings=np.array([[0, 0, 0, 0], [-4, 0, 0, 0], [-5, -3, 0, 0], [-9, -9, -18, 0]]) / 3,
    b=np.array([13, 9, 9, 1]) / 8,
    error=np.array([1, 3, 3, 1]) / 8,
)

# Where the factors do not commute, as on a shore, KUTTA amplifies some waves once τ times the fastest rate of movement
# passes this. The worst shore found is a staircase one cell wide, where they grow by up to 1.7 in a step.
KUTTA_IS_STABLE_TO = 27

# Two half steps of the two-stage method, which amplifies none there. The estimate is the difference of the halves' own,
# scaled to be the true error of the stiffest modes.
HALVES = _tableau(
    theta=(3 + 3**0.5) / 12,
    order=3,
    error_constant=1 / 89,
    a=np.array([[0, 0, 0, 0], [8, 0, 0, 0], [15, 9, 0, 0], [15, 9, 8, 0]]) / 24,
    couplings=np.array([[0, 0, 0, 0], [-4, 0, 0, 0], [0, 0, 0, 0], [0, 0, -4, 0]]) / 3,
    b=np.array([5, 3, 5, 3]) / 8,
    error=np.array([-1, -3, 1, 3]) / 12,
)
