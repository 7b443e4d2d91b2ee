"""Exact derivatives of expression trees. At a kink or a jump, the derivative is that of one side."""

import math
from collections.abc import Callable, Mapping

from .tree import ONE, ZERO, Expression, apply, number


def differentiate(expression: Expression, seeds: Mapping[str, Expression]) -> Expression:
    """The derivative by the chain rule, where `seeds` gives the derivative of each symbol that varies."""
    slopes: dict[Expression, Expression] = {}
    for node in expression.parts:
        inner = [slopes[operand] for operand in node.operands]
        if node.operation == "symbol":
            slopes[node] = seeds.get(node.label, ZERO)
        elif all(slope is ZERO for slope in inner) or node.operation not in _RULES:
            slopes[node] = ZERO  # constants, and what is constant in pieces: floor and the tests
        else:
            slopes[node] = _RULES[node.operation](node, *node.operands, *inner)
    return slopes[expression]


def _plus(a: Expression, b: Expression) -> Expression:
    return b if a is ZERO else a if b is ZERO else apply("+", a, b)


def _minus(a: Expression, b: Expression) -> Expression:
    return a if b is ZERO else apply("-", a, b)


def _times(a: Expression, b: Expression) -> Expression:
    return ZERO if ZERO in (a, b) else b if a is ONE else a if b is ONE else apply("*", a, b)


def _over(a: Expression, b: Expression) -> Expression:
    return ZERO if a is ZERO else apply("/", a, b)


def _power(f: Expression, a: Expression, b: Expression, da: Expression, db: Expression) -> Expression:
    lowered = apply("-", b, ONE) if b.number is None else number(b.number - 1)
    return _plus(_times(_times(b, apply("^", a, lowered)), da), _times(_times(f, apply("log", a)), db))


# Each rule takes the node f, its operands and their derivatives.
_RULES: dict[str, Callable[..., Expression]] = {
    "+": lambda f, a, b, da, db: _plus(da, db),
    "-": lambda f, a, b, da, db: _minus(da, db),
    "*": lambda f, a, b, da, db: _plus(_times(da, b), _times(a, db)),
    "/": lambda f, a, b, da, db: _over(_minus(da, _times(f, db)), b),
    "^": _power,
    "negative": lambda f, a, da: apply("negative", da),
    "where": lambda f, test, a, b, dtest, da, db: apply("where", test, da, db),
    # At a tie, the branch that holds just above it: max(u, 0) has slope 1 at u = 0.
    "min": lambda f, a, b, da, db: _branch("<", "min", a, b, da, db),
    "max": lambda f, a, b, da, db: _branch(">", "max", a, b, da, db),
    "abs": lambda f, a, da: _branch(">", "max", a, apply("negative", a), da, apply("negative", da)),
    "mod": lambda f, a, b, da, db: _minus(da, _times(apply("floor", apply("/", a, b)), db)),
    "sqrt": lambda f, a, da: _over(da, _times(number(2), f)),
    "exp": lambda f, a, da: _times(f, da),
    "log": lambda f, a, da: _over(da, a),
    "sin": lambda f, a, da: _times(apply("cos", a), da),
    "cos": lambda f, a, da: apply("negative", _times(apply("sin", a), da)),
    "tan": lambda f, a, da: _times(_plus(ONE, _times(f, f)), da),
    "sinh": lambda f, a, da: _times(apply("cosh", a), da),
    "cosh": lambda f, a, da: _times(apply("sinh", a), da),
    "tanh": lambda f, a, da: _times(_minus(ONE, _times(f, f)), da),
    "erf": lambda f, a, da: _over(_times(number(2 / math.sqrt(math.pi)), da), apply("exp", _times(a, a))),
}


def _branch(test: str, tie: str, a: Expression, b: Expression, da: Expression, db: Expression) -> Expression:
    return apply("where", apply("==", a, b), apply(tie, da, db), apply("where", apply(test, a, b), da, db))
