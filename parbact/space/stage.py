"""The two linear solves that the paper's schemes make, as weights in one equation.

With M the implicit operator for the weight σ, and b the data of the derivative and Robin walls:

    M D = explicit [ (d Λ − a H) w + H r̄ + b̄ ],        new w = keep × w + D.

The right side is zero at a steady state, so that stays at rest whatever M is.
"""

from typing import NamedTuple


class Stage(NamedTuple):
    implicit: float  # σ
    explicit: float
    keep: float
    lead: float | None  # how far to extrapolate, in old steps; None takes the reaction at the start alone

    @classmethod
    def crank_nicolson(cls, step: float, lead: float) -> "Stage":
        return cls(step / 2, step, keep=1.0, lead=lead)

    @classmethod
    def rate(cls) -> "Stage":
        """H w_t = (d Λ − a H) w + H r + b."""
        return cls(0.0, 1.0, keep=0.0, lead=None)

    @property
    def is_rate(self) -> bool:
        return not self.keep
