"""The W-method on Kutta's 3/8 rule, one of González-Pinto and co-workers' AMF-W methods.

    (I − θτT) Kᵢ = τ f(t + cᵢτ, w + Σ Aᵢⱼ Kⱼ) + Σ Lᵢⱼ Kⱼ + θτ² ρᵢ ∂f/∂t,        w_new = w + Σ bᵢ Kᵢ

It is of fourth order when T is the Jacobian to O(τ), as a product of factors is, and only with θ = ½: any other leaves
the error θ (1 − 2θ) (λτ)⁴ / 24. A step leaves a third of the stiffest modes.
"""

import numpy as np

THETA = 0.5
C = np.array([0, 1, 2, 3]) / 3
A = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [3, 3, 0, 0], [4, 0, 3, 0]]) / 3
L = np.array([[0, 0, 0, 0], [-4, 0, 0, 0], [-5, -3, 0, 0], [-9, -9, -18, 0]]) / 3
B = np.array([13, 9, 9, 1]) / 8
ERROR = np.array([1, 3, 3, 1]) / 8  # O(τ³)
RHO = np.linalg.solve(np.eye(4) - L, np.ones(4))

# A step errs on w′ = λw by this times (λτ)⁵.
ERROR_CONSTANT = 1 / 80

# Wall data are taken as the cubic through their values at the stages' times, which the method integrates exactly.
# Row i of each of these weighs the first value and how much more the other three are.
_COEFFICIENTS = np.linalg.inv(np.vander(C, increasing=True)) @ np.column_stack([np.ones(4), np.eye(4)[:, 1:]])
_COEFFICIENTS[1:, 0] = 0
_SLOPES = np.vander(C, 3, increasing=True) * (1, 2, 3) @ _COEFFICIENTS[1:]
WALL_INFLOW = np.column_stack([np.ones(4), np.eye(4)[:, 1:]])  # b(t + cᵢτ)
WALL_CHANGE = np.outer(RHO, _SLOPES[0])  # τ ρᵢ b′
WALL_RATE = _SLOPES + 2 * THETA * np.outer(RHO, _COEFFICIENTS[2])  # τ φ′(t + cᵢτ) + θτ² ρᵢ φ″
WALL_K = np.linalg.solve(np.eye(4) - L, WALL_RATE)
