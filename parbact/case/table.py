"""Typed access to one table of a case, with errors that name the file and the key."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar

from ..errors import InputError, choices
from ..expressions.tree import Expression
from .document import Key
from .scope import Scope

T = TypeVar("T")
REQUIRED: Any = object()


class Table:
    """One table of a document. Each reader takes a key's name, and refuses a value of the wrong kind."""

    def __init__(self, scope: Scope, key: Key = (), allowed: Collection[str] | None = None) -> None:
        self.scope, self.key = scope, key
        entries = scope.document.get(key)
        if entries is not None and not isinstance(entries, dict):
            example = f", with the keys {', '.join(allowed)}" if allowed else ""
            raise scope.document.error(key, f"must be a table{example}")
        self.entries: dict[str, Any] = entries or {}
        if allowed is not None:
            self.limited_to(allowed)

    def limited_to(self, allowed: Collection[str]) -> Table:
        """Refuses any key that is not allowed, and gives this table."""
        for name in self.entries:
            if name not in allowed:
                raise self.error(name, f"unknown key; {choices(name, allowed)}")
        return self

    def __contains__(self, name: str) -> bool:
        """Whether a key is given and not switched off with `false`."""
        return self.entries.get(name, False) is not False

    def error(self, name: str, cause: str) -> InputError:
        return self.scope.document.error((*self.key, name), cause)

    def table(self, name: str, allowed: Collection[str] | None = None) -> Table:
        return Table(self.scope, (*self.key, name), allowed)

    def value(self, name: str, default: Any = REQUIRED) -> Any:
        if name not in self.entries and default is REQUIRED:
            raise self.error(name, "is missing")
        return self.entries.get(name, default)

    def text(self, name: str, default: Any = REQUIRED) -> Any:
        value = self.value(name, default)
        if name in self.entries and not isinstance(value, str):
            raise self.error(name, "must be text in quotes")
        return value

    def switch(self, name: str) -> bool | None:
        """Reads true or false. It gives None if the key is absent."""
        value = self.entries.get(name)
        if value is not None and not isinstance(value, bool):
            raise self.error(name, "must be true or false, without quotes")
        return value

    def choice(self, name: str, options: Sequence[T]) -> T:
        """One of the options, of which the first is the default."""
        value = self.value(name, options[0])
        for option in options:
            if str(value).lower() == str(option):
                return option
        raise self.error(name, f'cannot be "{value}"; {choices(str(value), map(str, options))}')

    def constant(self, name: str, default: Any = REQUIRED, advice: str = "") -> float:
        return self.scope.constant((*self.key, name), self.value(name, default), advice)

    def positive(self, name: str) -> float:
        value = self.constant(name)
        if value <= 0:
            raise self.error(name, f"must be greater than zero, but is {value:g}")
        return value

    def constants(self, name: str, default: Any = REQUIRED, advice: str = "") -> list[float]:
        values = self.value(name, default)
        if not isinstance(values, list):
            raise self.error(name, "must be a list in square brackets")
        return [self.scope.constant((*self.key, name), value, advice) for value in values]

    def expression(self, name: str, symbols: Collection[str], default: Any = REQUIRED) -> Expression:
        """An expression of the constants and the given symbols."""
        return self.parse(name, self.value(name, default), symbols)

    def parse(
        self, name: str, value: Any, symbols: Collection[str], why_not: str = "it is not known here"
    ) -> Expression:
        """Parses a value that was found under a name, as `expression` does. `why_not` explains a refused symbol."""
        key = (*self.key, name)
        rates = self.key == ("output", "fields")
        expression = self.scope.with_drift(self.scope.with_places(key, self.scope.expression(key, value, rates=rates)))
        if unknown := expression.symbols.difference(symbols, self.scope.constants):
            other = min(unknown)
            if other in ("y", "z"):
                reason = f"the grid has no {other} axis"
            elif other in self.scope.regions and other not in self.scope.names:
                reason = "those are regions, which only total(f, regions) takes"
            else:
                reason = why_not
            raise self.error(name, f'cannot depend on "{other}": {reason}')
        for node in expression.parts:
            # Only a function's argument can have brought one in.
            if node.operation == "noise" and not node.operands[0].symbols <= self.scope.constants.keys():
                raise self.error(name, "the seed of noise must be constant")
        expression = self.scope.with_lags(key, self.scope.with_terms(key, expression))
        is_local = self.key[0] in ("grid", "links") or (
            self.key[0] == "species" and name not in ("reaction", "initial")
        )
        if is_local and (expression.reaches or expression.symbols & self.scope.delays.keys()):
            raise self.error(name, "total, smooth, links and earlier values of species do not work here")
        return expression

    def expressions(self, symbols: Collection[str]) -> Mapping[str, Expression]:
        """Every entry that is not switched off."""
        return MappingProxyType({name: self.expression(name, symbols) for name in self.entries if name in self})
