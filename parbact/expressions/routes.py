"""Terms by region: add up over each region, perhaps pass the sums along links, and hand them out to the nodes.

A second operand is a constant divisor, which is added up too. Where regions share a node, the quotient of the nodes'
means would not keep the total, so it is taken for each region first.
"""

import functools
import json
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import ONE, Expression, apply, number

# The operations into which a factor can be taken, from that operand on.
_FIRST_SUMMAND = {"+": 0, "-": 0, "negative": 0, "where": 1}


class Route(NamedTuple):
    """How a term by region is summed and handed out. It is stored as the label of the term's node."""

    regions: str
    links: str = ""
    from_people: bool = False  # whether shared nodes are divided by people, and not by area
    to_people: bool = False
    layer: int = -1  # if not negative, a shared node takes the value of that one of its regions, and not their mean
    is_transposed: bool = False

    @classmethod
    def of(cls, node: Expression) -> "Route":
        return cls(*json.loads(node.label))

    def over(self, *operands: Expression) -> Expression:
        """Makes the term that takes its operands along this route."""
        return apply("regional", *operands, label=json.dumps(self))


def rerouted(expression: Expression, change: Callable[[Expression, Route], Route]) -> Expression:
    """Gives an expression in which each term by region has the route that `change` gives it."""

    def changed(node: Expression) -> Expression:
        return change(node, Route.of(node)).over(*node.operands) if node.operation == "regional" else node

    return _rebuilt(expression, changed)


def with_divisors(expression: Expression, join: Callable[[Expression, Expression], Expression | None]) -> Expression:
    """Offers `join` each term and a total on the same regions that divides it, wherever they stand in a product."""

    def joined(node: Expression) -> Expression:
        if node.operation not in ("*", "/"):
            return node
        above, below = _factors(node)
        for term in (factor for factor in above if factor.operation == "regional" and len(factor.operands) == 1):
            for divisor in (factor for factor in below if factor.operation == "regional"):
                is_total = divisor is Route(Route.of(term).regions).over(divisor.operands[0])
                if is_total and (quotient := join(term, divisor)):
                    above[above.index(term)] = quotient
                    below.remove(divisor)
                    return _product(above, below)
        # Brackets are multiplied out only if that brings such a pair together.
        for n, factor in enumerate(above):
            if factor.reaches and (first := _FIRST_SUMMAND.get(factor.operation)) is not None:
                parts = [_product([*above[:n], part, *above[n + 1 :]], below) for part in factor.operands[first:]]
                if (joined_parts := [*map(joined, parts)]) != parts:
                    return factor.with_operands(*factor.operands[:first], *joined_parts)
        return node

    return _rebuilt(expression, joined)


def _product(above: list[Expression], below: list[Expression]) -> Expression:
    return functools.reduce(Expression.__truediv__, below, functools.reduce(Expression.__mul__, above, ONE))


def _factors(node: Expression) -> tuple[list[Expression], list[Expression]]:
    if node.reaches and node.operation == "^" and node.operands[1] in (number(-1), apply("negative", ONE)):
        return _factors(node.operands[0])[::-1]
    if node.operation not in ("*", "/") or not node.reaches:
        return [node], []
    above, below = _factors(node.operands[0])
    second = _factors(node.operands[1])
    more, less = second if node.operation == "*" else second[::-1]
    return above + more, below + less


def _rebuilt(expression: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """From the inside out, and only where there are terms."""
    rebuilt: dict[Expression, Expression] = {}
    for node in expression.parts_down_to(lambda node: not node.reaches):
        rebuilt[node] = (
            change(node.with_operands(*(rebuilt[operand] for operand in node.operands))) if node.reaches else node
        )
    return rebuilt[expression]


class LinkWeights(NamedTuple):
    """The weight of each link from one region to another, by their numbers. A pair that is left out has none."""

    origins: np.ndarray
    destinations: np.ndarray
    weights: np.ndarray
