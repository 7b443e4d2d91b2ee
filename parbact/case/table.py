"""Typed access to one table of a case, with errors that name the file and the key.

A key is declared once, as a field of a dataclass with its reader, and `Table.read` makes the dataclass:

    weeks: str | None = key(choice("iso", "cdc"))
    tails: float | None = key(Table.positive)
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

from ..errors import InputError, choices
from ..expressions import Expression
from .document import Key
from .scope import Scope

T = TypeVar("T")
REQUIRED: Any = dataclasses.MISSING
_AS_IF_ABSENT = object()

# From a table and the name of one of its keys to that key's checked value.
Reader = Callable[["Table", str], Any]


def key(
    read: Reader, default: Any = None, *, names: Sequence[str] = (), off: Any = _AS_IF_ABSENT, repr: bool = True
) -> Any:
    """Declares a dataclass's field as a key of a table.

    `names` are the key's, if it is not called as the field is. `off` is what `false` means, if not the default.
    """
    return dataclasses.field(default=default, repr=repr, metadata={"read": read, "names": names, "off": off})


def choice(*options: Any) -> Reader:
    """Makes the reader of a key that takes one of some options."""
    return lambda table, name: table.choice(name, options)


def between(low: float, high: float, meaning: str) -> Reader:
    """Makes the reader of a constant in a closed range. Its error says what the constant means."""

    def read(table: Table, name: str) -> float:
        value = table.constant(name)
        if not low <= value <= high:
            raise table.error(name, f"is {meaning}, and must be from {low} to {high}, but is {value:g}")
        return value

    return read


@functools.cache
def keys_of(*kinds: type) -> tuple[str, ...]:
    """Gives the names of the keys that some dataclasses declare."""
    return tuple(dict.fromkeys(name for kind in kinds for name, _ in _declared(kind)))


@functools.cache
def _declared(kind: type) -> list[tuple[str, dataclasses.Field[Any]]]:
    """Gives each key's name with its field. A key may fill several fields, and a field may have several keys."""
    fields = [field for field in dataclasses.fields(kind) if field.metadata]
    return [(name, field) for field in fields for name in field.metadata["names"] or [field.name]]


class Table:
    """One table of a document. Each reader takes a key's name, and refuses a value of the wrong kind."""

    def __init__(self, scope: Scope, key: Key = (), allowed: Collection[str] | None = None) -> None:
        self.scope = scope
        self.key = key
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
        """Makes the error for a mistake under one of the table's keys."""
        return self.scope.document.error((*self.key, name), cause)

    def refuse(self, names: Collection[str], cause: str) -> None:
        """Raises an error for the first of some keys that is given, if any is."""
        for name in names:
            if name in self:
                raise self.error(name, cause)

    def table(self, name: str, allowed: Collection[str] | None = None) -> Table:
        """Opens a table within this one. If it is absent, it has no entries."""
        return Table(self.scope, (*self.key, name), allowed)

    def read(self, kind: type[T], /, **otherwise: Any) -> T:
        """Makes a dataclass from the keys that it declares, and refuses any other key."""
        self.limited_to(keys_of(kind))  # type: ignore[arg-type]
        return kind(**self.fields(kind, **otherwise))

    def fields(self, kind: type, /, **otherwise: Any) -> dict[str, Any]:
        """Reads the keys that a dataclass declares. `otherwise` has values for fields that the table leaves out."""
        fields = otherwise
        for name, field in _declared(kind):
            if name in self or (field.default is REQUIRED and field.name not in fields):
                fields[field.name] = field.metadata["read"](self, name)
            elif name in self.entries and field.metadata["off"] is not _AS_IF_ABSENT:
                fields[field.name] = field.metadata["off"]
        return fields

    def each(self, read: Callable[[Table, str], T]) -> dict[str, T]:
        """Reads every entry that is not switched off."""
        return {name: read(self, name) for name in self.entries if name in self}

    def value(self, name: str, default: Any = REQUIRED) -> Any:
        """Reads a value of any kind. `false` switches off a key that has a default."""
        if default is not REQUIRED and name not in self:
            return default
        if name not in self.entries:
            raise self.error(name, "is missing")
        return self.entries[name]

    def as_text(self, name: str) -> str:
        """Reads a value of any kind, such as a date or a number, as text."""
        return str(self.value(name))

    def text(self, name: str, default: Any = REQUIRED) -> Any:
        """Reads text in quotes."""
        value = self.value(name, default)
        if value is not default and not isinstance(value, str):
            raise self.error(name, "must be text in quotes")
        return value

    def texts(self, name: str) -> tuple[str, ...]:
        """Reads one text, or a list of texts and whole numbers."""
        given = self.value(name)
        texts = [given] if isinstance(given, str) else given
        if not (isinstance(texts, list) and texts and all(type(text) in (str, int) for text in texts)):
            raise self.error(name, 'must be text in quotes, or a list such as ["North", "South"]')
        return tuple(map(str, texts))

    def regions(self, name: str) -> str:
        """Reads the name of one of the case's tables of regions."""
        text = self.text(name)
        known = self.scope.regions
        if text not in known:
            hint = choices(text, known) if known else f"add a table [regions.{text}] that names their file"
            raise self.error(name, f'there are no regions "{text}"; {hint}')
        return text

    def switch(self, name: str) -> bool:
        """Reads true or false. An absent key is false."""
        value = self.value(name, False)
        if not isinstance(value, bool):
            raise self.error(name, "must be true or false, without quotes")
        return value

    def choice(self, name: str, options: Sequence[T]) -> T:
        """Reads one of the options, in any case of letters."""
        value = self.value(name)
        for option in options:
            if str(value).lower() == str(option):
                return option
        raise self.error(name, f'cannot be "{value}"; {choices(str(value), map(str, options))}')

    def constant(self, name: str, advice: str = "") -> float:
        """Reads a number, or an expression that does not vary. `advice` says what to write if it does."""
        return self.scope.constant((*self.key, name), self.value(name), advice)

    def positive(self, name: str) -> float:
        """Reads a constant above zero."""
        value = self.constant(name)
        if value <= 0:
            raise self.error(name, f"must be greater than zero, but is {value:g}")
        return value

    def not_negative(self, name: str, advice: str = "") -> float:
        """Reads a constant that is zero or more."""
        value = self.constant(name, advice=advice)
        if value < 0:
            raise self.error(name, f"cannot be negative, but is {value:g}")
        return value

    def constants(self, name: str, default: Any = REQUIRED) -> list[float]:
        """Reads a list of constants."""
        values = self.value(name, default)
        if not isinstance(values, list):
            raise self.error(name, "must be a list in square brackets")
        return [self.scope.constant((*self.key, name), value) for value in values]

    def one_or_more(self, name: str) -> list[float]:
        """Reads one constant, or a list of them."""
        return self.constants(name) if isinstance(self.value(name), list) else [self.constant(name)]

    def expression(self, name: str, symbols: Collection[str] | None = None, why_not: str = "") -> Expression:
        """Reads an expression of the constants and some symbols, by default all. `why_not` explains a refused one."""
        return self.parse(name, self.value(name), symbols, why_not)

    def expressions(self, symbols: Collection[str]) -> Mapping[str, Expression]:
        """Reads every entry that is not switched off as an expression."""
        return self.each(lambda table, name: table.expression(name, symbols))

    def parse(self, name: str, value: Any, symbols: Collection[str] | None = None, why_not: str = "") -> Expression:
        """Parses a value that was found under a name, as `expression` does."""
        scope = self.scope
        key = (*self.key, name)
        expression = scope.expression(key, value, rates=self.key == ("output", "fields"))
        expression = scope.with_drift(scope.with_places(key, expression))
        self._require_known(name, expression, scope.everything if symbols is None else symbols, why_not)
        expression = scope.with_lags(key, scope.with_terms(key, expression))
        is_local = key[0] in ("grid", "links") or (key[0] == "species" and name not in ("reaction", "initial"))
        if is_local and (expression.reaches or expression.symbols & scope.delays.keys()):
            raise self.error(name, "total, smooth, links and earlier values of species do not work here")
        return expression

    def _require_known(self, name: str, expression: Expression, symbols: Collection[str], why_not: str) -> None:
        if unknown := expression.symbols.difference(symbols, self.scope.constants):
            other = min(unknown)
            if other in ("y", "z"):
                why_not = f"the grid has no {other} axis"
            elif other in self.scope.regions and other not in self.scope.names:
                why_not = "those are regions, which only total(f, regions) takes"
            raise self.error(name, f'cannot depend on "{other}": {why_not or "it is not known here"}')
        for node in expression.parts_of_kind("noise"):
            # Only a function's argument can have brought one in.
            if not node.operands[0].symbols <= self.scope.constants.keys():
                raise self.error(name, "the seed of noise must be constant")
