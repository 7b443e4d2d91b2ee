"""Exact derivatives of expression trees. At a kink or a jump, the derivative is that of one side."""

import math
from collections.abc import Callable, Mapping

from .tree import ONE, TERMS, ZERO, Expression, apply, number, where

# From a node and its derivative to what is taken for that derivative.
SlopeFilter = Callable[[Expression, Expression], Expression]


def differentiate(
    expression: Expression,
    seeds: Mapping[str, Expression],
    slope_filter: SlopeFilter | None = None,
    everywhere: bool = False,
) -> Expression:
    """The derivative by the chain rule, where `seeds` gives the derivative of each symbol that varies.

    Terms that read other nodes are held, unless the symbols vary `everywhere`.
    """
    slopes: dict[Expression, Expression] = {}
    for node in expression.parts:
        inner = [slopes[operand] for operand in node.operands]
        if node.operation == "symbol":
            slopes[node] = seeds.get(node.label, ZERO)
        elif everywhere and node.operation in TERMS and inner[0] is not ZERO:
            slopes[node] = node.with_operands(inner[0], *node.operands[1:])
        elif all(slope is ZERO for slope in inner) or node.operation not in _RULES:
            slopes[node] = ZERO  # constants, and what is constant in pieces: floor and the tests
        else:
            slope = _RULES[node.operation](node, *node.operands, *inner)
            slopes[node] = slope_filter(node, slope) if slope_filter else slope
    return slopes[expression]


def _power(f: Expression, a: Expression, b: Expression, da: Expression, db: Expression) -> Expression:
    lowered = b - ONE if b.number is None else number(b.number - 1)
    return b * apply("^", a, lowered) * da + f * apply("log", a) * db


# Each rule takes the node f, its operands and their derivatives.
_RULES: dict[str, Callable[..., Expression]] = {
    "+": lambda f, a, b, da, db: da + db,
    "-": lambda f, a, b, da, db: da - db,
    "*": lambda f, a, b, da, db: da * b + a * db,
    "/": lambda f, a, b, da, db: (da - f * db) / b,
    "^": _power,
    "negative": lambda f, a, da: -da,
    "where": lambda f, test, a, b, dtest, da, db: where(test, da, db),
    # At a tie, the branch that holds just above it: max(u, 0) has slope 1 at u = 0.
    "min": lambda f, a, b, da, db: _branch("<", "min", a, b, da, db),
    "max": lambda f, a, b, da, db: _branch(">", "max", a, b, da, db),
    "abs": lambda f, a, da: _branch(">", "max", a, -a, da, -da),
    "mod": lambda f, a, b, da, db: da - apply("floor", a / b) * db,
    "sqrt": lambda f, a, da: da / (2 * f),
    "exp": lambda f, a, da: f * da,
    "log": lambda f, a, da: da / a,
    "sin": lambda f, a, da: apply("cos", a) * da,
    "cos": lambda f, a, da: -(apply("sin", a) * da),
    "tan": lambda f, a, da: (ONE + f * f) * da,
    "sinh": lambda f, a, da: apply("cosh", a) * da,
    "cosh": lambda f, a, da: apply("sinh", a) * da,
    "tanh": lambda f, a, da: (ONE - f * f) * da,
    "erf": lambda f, a, da: 2 / math.sqrt(math.pi) * da / apply("exp", a * a),
}


def _branch(test: str, tie: str, a: Expression, b: Expression, da: Expression, db: Expression) -> Expression:
    return where(apply("==", a, b), apply(tie, da, db), where(apply(test, a, b), da, db))
