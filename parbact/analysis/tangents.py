"""The derivative of an expression by some species, as a sum of parts, which may reach other nodes or the past."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from ..model.case import Case
from ..model.expressions.calculus import differentiate
from ..model.expressions.routes import Route
from ..model.expressions.tree import ONE, ZERO, Expression, symbol, total


class Part(NamedTuple):
    """A coefficient times a species, or times a term of some more parts."""

    coefficient: Expression
    species: str = ""
    is_delayed: bool = False
    term: Expression | None = None
    inner: tuple["Part", ...] = ()

    @property
    def is_local(self) -> bool:
        return not (self.term or self.is_delayed)

    def applied(
        self, coefficient: Callable[[Expression], Expression], value: Callable[[str], Expression]
    ) -> Expression:
        return coefficient(self.coefficient) * self._operand(coefficient, value)

    def _operand(
        self, coefficient: Callable[[Expression], Expression], value: Callable[[str], Expression]
    ) -> Expression:
        if not self.term:
            return value(self.species)
        inner = total(one.applied(coefficient, value) for one in self.inner)
        return ZERO if inner is ZERO else self.term.with_operands(inner, *self.term.operands[1:])

    def transposed(
        self, weight: Expression, coefficient: Callable[[Expression], Expression]
    ) -> Iterator[tuple["Part", Expression]]:
        """It and each part within it, with what a `weight` on its value comes to on theirs."""
        yield self, weight
        if term := self.term:
            passed = term.with_operands(coefficient(self.coefficient) * weight, *term.operands[1:])
            if term.operation == "regional":
                route = Route.of(term)
                turned = route._replace(from_people=route.to_people, to_people=route.from_people, is_transposed=True)
                passed = turned.over(*passed.operands)
            for one in self.inner:
                yield from one.transposed(passed, coefficient)

    def varied(self, name: str, value: Callable[[str], Expression]) -> Expression:
        """Its derivative by a symbol in its own coefficient."""
        return differentiate(self.coefficient, {name: ONE}, everywhere=True) * self._operand(lambda one: one, value)


def parts_of(expression: Expression, names: Collection[str], case: Case) -> tuple[Part, ...]:
    """At a state of rest, whose past is like its present."""
    delays = {delay: name for delay, (name, _) in case.delays.items()}
    varying = {*names, *(delay for delay, name in delays.items() if name in names)}
    terms = {
        symbol(f"#term {n}"): term for n, term in enumerate(expression.terms) if not term.symbols.isdisjoint(varying)
    }
    flat, at_rest = (
        expression.replace({term: one for one, term in terms.items()}),
        {symbol(a): symbol(b) for a, b in delays.items()},
    )

    def slope(name: str) -> Expression:
        return differentiate(flat, {name: ONE}).replace(terms).replace(at_rest)

    found = [Part(slope(name), delays.get(name, name), name in delays) for name in sorted(varying & flat.symbols)]
    found += [
        Part(slope(one.label), term=term, inner=parts_of(term.operands[0], names, case)) for one, term in terms.items()
    ]
    return tuple(one for one in found if one.coefficient is not ZERO)
