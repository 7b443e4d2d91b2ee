"""The three linear solves that the schemes make, as weights in one equation.

With M the implicit operator for the weight σ, and b the data of the derivative and Robin walls:

    M D = explicit (d Λ − a H) w + (1 − keep) H w + source (H r̄ + b̄),        new w = keep × w + D.
"""

from typing import NamedTuple


class Stage(NamedTuple):
    implicit: float  # σ
    explicit: float
    source: float
    keep: float
    lead: float | None  # the step over the one before it; None takes the reaction at the start alone
    is_rate: bool = False

    @classmethod
    def crank_nicolson(cls, step: float, previous_step: float | None) -> "Stage":
        """Solves for the increment, since solving for w itself loses the digits that errors of 1e-10 need."""
        return cls(step / 2, step, step, keep=1.0, lead=step / previous_step if previous_step else 0.0)

    @classmethod
    def backward_euler(cls, step: float) -> "Stage":
        """Solves for w itself: under ADI, the increment's form leaves waves that are short both ways undamped."""
        return cls(step, 0.0, step, keep=0.0, lead=None)

    @classmethod
    def rate(cls) -> "Stage":
        """H w_t = (d Λ − a H) w + H r + b, which has no H w term."""
        return cls(0.0, 1.0, 1.0, keep=0.0, lead=None, is_rate=True)

    def own_weight(self, decay: float) -> float:
        """The weight of H w."""
        return (0.0 if self.is_rate else 1 - self.keep) - decay * self.explicit
