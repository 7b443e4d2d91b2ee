"""Expression trees. `parser` makes them from text, and `operations` evaluates and differentiates them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

# The operations that read other nodes. Each is linear in its first operand.
TERMS = ("total", "regional", "smooth")


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A number, a symbol, or an operation on other expressions. Make one with the functions below."""

    operation: str
    operands: tuple[Expression, ...]
    label: str  # a symbol's name, a number's digits, or a term's route
    symbols: frozenset[str]
    size: int  # nodes when written out in full
    reaches: bool  # whether it has one of the TERMS in it

    @property
    def number(self) -> float | None:
        return float(self.label) if self.operation == "number" else None

    @cached_property
    def parts(self) -> tuple[Expression, ...]:
        """Every distinct node, each after its operands."""
        return self.parts_down_to(lambda node: False)

    def parts_down_to(self, is_leaf: Callable[[Expression], bool]) -> tuple[Expression, ...]:
        """Gives the `parts`, without looking inside the nodes that `is_leaf` accepts."""
        ordered: dict[Expression, None] = {}
        stack = [(self, False)]
        while stack:
            node, expanded = stack.pop()
            if expanded or is_leaf(node):
                ordered[node] = None
            elif node not in ordered:
                stack.append((node, True))
                stack.extend((operand, False) for operand in reversed(node.operands))
        return tuple(ordered)

    def parts_of_kind(self, *operations: str) -> list[Expression]:
        """Gives the distinct nodes that apply one of some operations."""
        return [node for node in self.parts if node.operation in operations]

    @property
    def terms(self) -> list[Expression]:
        """Those of the TERMS in it that are not within another."""
        outer = self.parts_down_to(lambda node: node.operation in TERMS or not node.reaches)
        return [node for node in outer if node.operation in TERMS]

    def replace(self, replacements: Mapping[Expression, Expression]) -> Expression:
        """Gives the expression with all the given parts replaced at once."""
        result = dict(replacements)
        for node in self.parts:
            if node not in result:
                operands = [result[operand] for operand in node.operands]
                result[node] = node.with_operands(*operands) if operands else node
        return result[self]

    def with_operands(self, *operands: Expression) -> Expression:
        return _node(self.operation, operands, self.label)

    # Arithmetic for the trees that parbact builds itself. Unlike `apply`, it drops zeros and ones.

    def __add__(self, other: Expression) -> Expression:
        if self is ZERO:
            return other
        return self if other is ZERO else apply("+", self, other)

    def __sub__(self, other: Expression) -> Expression:
        return self if other is ZERO else apply("-", self, other)

    def __neg__(self) -> Expression:
        return ZERO if self is ZERO else apply("negative", self)

    def __mul__(self, other: Expression) -> Expression:
        if ZERO in (self, other):
            return ZERO
        if self is ONE:
            return other
        if other is ONE:
            return self
        return apply("*", self, other)

    def __rmul__(self, factor: float) -> Expression:
        return number(factor + 0.0) * self

    def __truediv__(self, other: Expression) -> Expression:
        return self if self is ZERO or other is ONE else apply("/", self, other)

    def __abs__(self) -> Expression:
        return ZERO if self is ZERO else apply("abs", self)

    def __lt__(self, other: Expression) -> Expression:
        return apply("<", self, other)


_existing: WeakValueDictionary[tuple[object, ...], Expression] = WeakValueDictionary()


def _node(operation: str, operands: tuple[Expression, ...], label: str) -> Expression:
    key = (operation, label, *map(id, operands))
    if (node := _existing.get(key)) is None:
        symbols = frozenset([label] if operation == "symbol" else []).union(*(operand.symbols for operand in operands))
        size = 1 + sum(operand.size for operand in operands)
        reaches = operation in TERMS or any(operand.reaches for operand in operands)
        node = _existing[key] = Expression(operation, operands, label, symbols, size, reaches)
    return node


def number(value: float) -> Expression:
    return _node("number", (), repr(float(value)))


def symbol(name: str) -> Expression:
    return _node("symbol", (), name)


def apply(operation: str, *operands: Expression, label: str = "") -> Expression:
    """Makes the node for an operation, exactly as it is written."""
    return _node(operation, operands, label)


def where(test: Expression, if_true: Expression, if_false: Expression) -> Expression:
    """Makes the node that chooses by a test, unless there is nothing to choose."""
    return if_true if if_true is if_false or test is ONE else apply("where", test, if_true, if_false)


def total(terms: Iterable[Expression]) -> Expression:
    """Adds up some expressions."""
    return sum(terms, ZERO)


ZERO = number(0)
ONE = number(1)
