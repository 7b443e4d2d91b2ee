"""What an expression can do, and its value on NumPy arrays. True is 1 and false is 0."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .tree import Expression


class Operation(NamedTuple):
    arity: int
    on_arrays: Callable[..., Any]
    compiled: str  # the same on scalars, as source for numba
    costly: bool = False  # slower than reading a stored value


def _erf(values: Any) -> Any:
    from scipy.special import erf

    return erf(values)


def _power(base: Any, exponent: Any) -> Any:
    """np.power alone is twenty times slower at the commonest exponent."""
    return np.square(base) if isinstance(exponent, float) and exponent == 2 else np.power(base, exponent)


def _test(arity: int, on_arrays: Callable[..., Any], compiled: str) -> Operation:
    return Operation(arity, lambda *values: on_arrays(*values) * 1.0, f"1.0 if {compiled} else 0.0")


OPERATORS = {
    "+": Operation(2, np.add, "{0} + {1}"),
    "-": Operation(2, np.subtract, "{0} - {1}"),
    "*": Operation(2, np.multiply, "{0} * {1}"),
    "/": Operation(2, np.divide, "{0} / {1}"),
    "^": Operation(2, _power, "{0} ** {1}", costly=True),
    "negative": Operation(1, np.negative, "-{0}"),
    "<": _test(2, np.less, "{0} < {1}"),
    "<=": _test(2, np.less_equal, "{0} <= {1}"),
    ">": _test(2, np.greater, "{0} > {1}"),
    ">=": _test(2, np.greater_equal, "{0} >= {1}"),
    "==": _test(2, np.equal, "{0} == {1}"),
    "!=": _test(2, np.not_equal, "{0} != {1}"),
    "and": _test(2, np.logical_and, "({0} != 0.0) & ({1} != 0.0)"),
    "or": _test(2, np.logical_or, "({0} != 0.0) | ({1} != 0.0)"),
    "not": _test(1, np.logical_not, "{0} == 0.0"),
}

FUNCTIONS = {
    "where": Operation(3, lambda test, a, b: np.where(test != 0, a, b), "{1} if {0} != 0.0 else {2}"),
    # Like NumPy's, these pass a NaN on instead of hiding it.
    "min": Operation(2, np.minimum, "{0} if ({0} < {1}) | ({0} != {0}) else {1}"),
    "max": Operation(2, np.maximum, "{0} if ({0} > {1}) | ({0} != {0}) else {1}"),
    "abs": Operation(1, np.abs, "abs({0})"),
    "sqrt": Operation(1, np.sqrt, "math.sqrt({0})"),
    "floor": Operation(1, np.floor, "numpy.floor({0})"),
    "mod": Operation(2, np.mod, "numpy.mod({0}, {1})", costly=True),
    "erf": Operation(1, _erf, "math.erf({0})", costly=True),
} | {
    name: Operation(1, getattr(np, name), f"math.{name}({{0}})", costly=True)
    for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
}

OPERATIONS = OPERATORS | FUNCTIONS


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
