"""The operations of expressions, with their values on NumPy arrays and their exact derivatives.

True is 1 and false is 0. At a kink or a jump, the derivative is that of one side.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import ONE, TERMS, ZERO, Expression, apply, number, where

# From a node and its derivative to what is taken for that derivative.
SlopeFilter = Callable[[Expression, Expression], Expression]


class Operation(NamedTuple):
    """An operator or a function has a number of operands, and a way to apply it to NumPy arrays."""

    arity: int
    on_arrays: Callable[..., Any]
    costly: bool = False  # slower than reading a stored value


def _erf(values: Any) -> Any:
    from scipy.special import erf

    return erf(values)


def _power(base: Any, exponent: Any) -> Any:
    """np.power alone is twenty times slower at the commonest exponent."""
    return np.square(base) if isinstance(exponent, float) and exponent == 2 else np.power(base, exponent)


def _noise(*numbers: Any) -> Any:
    """Uniform on [0, 1), from the bits of a seed and a position, mixed as the generator SplitMix64 mixes its state."""
    bits: Any = np.uint64(0)
    for value in numbers:
        bits = (bits ^ np.asarray(value + 0.0).view(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**53


def _test(arity: int, on_arrays: Callable[..., Any]) -> Operation:
    return Operation(arity, lambda *values: on_arrays(*values) * 1.0)


OPERATORS = {
    "+": Operation(2, np.add),
    "-": Operation(2, np.subtract),
    "*": Operation(2, np.multiply),
    "/": Operation(2, np.divide),
    "^": Operation(2, _power, costly=True),
    "negative": Operation(1, np.negative),
    "<": _test(2, np.less),
    "<=": _test(2, np.less_equal),
    ">": _test(2, np.greater),
    ">=": _test(2, np.greater_equal),
    "==": _test(2, np.equal),
    "!=": _test(2, np.not_equal),
    "and": _test(2, np.logical_and),
    "or": _test(2, np.logical_or),
    "not": _test(1, np.logical_not),
}

FUNCTIONS = {
    "where": Operation(3, lambda test, a, b: np.where(test != 0, a, b)),
    "min": Operation(2, np.minimum),
    "max": Operation(2, np.maximum),
    "abs": Operation(1, np.abs),
    "sqrt": Operation(1, np.sqrt),
    "floor": Operation(1, np.floor),
    "mod": Operation(2, np.mod, costly=True),
    "erf": Operation(1, _erf, costly=True),
} | {
    name: Operation(1, getattr(np, name), costly=True)
    for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
}

# The user writes noise(seed), and the coordinates follow the seed as operands.
OPERATIONS = OPERATORS | FUNCTIONS | {"noise": Operation(1, _noise, costly=True)}
# A `Problem` works these out on its grid. Here they only pass their operand on, which serves to probe it in time.
OPERATIONS |= dict.fromkeys(TERMS, Operation(2, lambda value, *_: value, costly=True))


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """Gives the value of an expression from a number or an array for each symbol. It may be NaN or infinite."""
    results: dict[Expression, Any] = {}
    with np.errstate(all="ignore"):
        for node, spent in _program(expression):
            if node.operands:
                results[node] = OPERATIONS[node.operation].on_arrays(*[results[part] for part in node.operands])
            else:
                results[node] = values[node.label] if node.symbols else node.number
            for part in spent:
                del results[part]
    return results[expression]


@lru_cache(maxsize=1024)
def _program(expression: Expression) -> list[tuple[Expression, list[Expression]]]:
    """Each node with the operands that it is the last to need, so that large temporaries die early."""
    uses = Counter(operand for node in expression.parts for operand in set(node.operands))
    program = []
    for node in expression.parts:
        uses.subtract(set(node.operands))
        program.append((node, [operand for operand in set(node.operands) if not uses[operand]]))
    return program


def differentiate(
    expression: Expression,
    seeds: Mapping[str, Expression],
    slope_filter: SlopeFilter | None = None,
    everywhere: bool = False,
) -> Expression:
    """Differentiates by the chain rule, where `seeds` gives the derivative of each symbol that varies.

    Terms that read other nodes are held, unless the symbols vary `everywhere`.
    """
    slopes: dict[Expression, Expression] = {}
    for node in expression.parts:
        inner = [slopes[operand] for operand in node.operands]
        if node.operation == "symbol":
            slopes[node] = seeds.get(node.label, ZERO)
        elif everywhere and node.operation in TERMS and inner[0] is not ZERO:
            slopes[node] = node.with_operands(inner[0], *node.operands[1:])
        elif all(slope is ZERO for slope in inner) or node.operation not in _SLOPES:
            slopes[node] = ZERO  # constants, and what is constant in pieces: floor and the tests
        else:
            slope = _SLOPES[node.operation](node, *node.operands, *inner)
            slopes[node] = slope_filter(node, slope) if slope_filter else slope
    return slopes[expression]


def _slope_of_power(f: Expression, a: Expression, b: Expression, da: Expression, db: Expression) -> Expression:
    lowered = b - ONE if b.number is None else number(b.number - 1)
    return b * apply("^", a, lowered) * da + f * apply("log", a) * db


# Each rule takes the node f, its operands and their derivatives.
_SLOPES: dict[str, Callable[..., Expression]] = {
    "+": lambda f, a, b, da, db: da + db,
    "-": lambda f, a, b, da, db: da - db,
    "*": lambda f, a, b, da, db: da * b + a * db,
    "/": lambda f, a, b, da, db: (da - f * db) / b,
    "^": _slope_of_power,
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
