"""What an expression can do, and its value on NumPy arrays. True is 1 and false is 0."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .tree import TERMS, Expression


class Operation(NamedTuple):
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
    """The value of an expression, given a number or an array for each symbol. May be NaN or infinite."""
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
