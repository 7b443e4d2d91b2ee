"""What the names in a case's expressions mean."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .. import limits
from ..errors import choices, suggestion
from ..expressions import ONE, Expression, apply, number, symbol, total
from ..expressions.operations import FUNCTIONS, differentiate, evaluate
from ..expressions.parser import COMPARISONS, KEYWORDS, ExpressionError, parse, to_text
from ..expressions.routes import Route, with_divisors
from ..geo import projection
from .calendar import Calendar, moment
from .document import Document, Key

AXIS_NAMES = ("x", "y", "z")
DEGREE_NAMES = ("lon", "lat")
CHANGE = "a change"  # the symbol for the change in a parameter by which a sensitivity is taken
VARIABLES = (*AXIS_NAMES, "t", "h")
RESERVED = {*VARIABLES, "pi", *KEYWORDS, *FUNCTIONS}
_BUILT_IN = {"noise": 1, "distance": 2, "total": 1, "smooth": 2}  # with their arities. A case's own names win
_EARLIER = "earlier"
_OTHER_SPELLINGS = {"ln": "log", "π": "pi", "maximum": "max", "minimum": "min", "if": "where"}
_OTHER_SPELLINGS |= dict.fromkeys(("rand", "random"), "noise")


def drift_symbol(name: str) -> str:
    """Gives the symbol for the factor by which a parameter has drifted."""
    return f"drift({name})"


def rate_symbol(name: str) -> str:
    """Gives the symbol for the rate of change of a species or a time series. No user's name can clash with it."""
    return f"rate({name})"


@dataclass
class _Name:
    key: Key
    arguments: Sequence[str] | None = None  # if it is a function
    body: Expression | None = None  # once it is resolved


class Scope:
    """Turns a case's texts into trees. Parameters, data and species stay symbols, and definitions are written out."""

    def __init__(self, document: Document, changed: str | None = None) -> None:
        """The parameter that is `changed` gets a symbol added to it, wherever a drift would multiply it."""
        self.document = document
        self.changed = changed
        self.calendar = calendar_of(document)
        self.regions = list(document.table("regions"))
        self.drifting = [name for name, keys in document.table("drift").items() if keys is not False]
        self.names: dict[str, _Name] = {}
        self.constants: dict[str, float] = {}
        self._resolving: list[str] = []

        # These are known once the grid is read.
        self.axes: Sequence[str] = AXIS_NAMES[:1]
        self.walls: Sequence[tuple[float, float]] = ()  # none if the case has no model
        self.crs: str | bool | None = None  # False takes coordinates as they stand
        self.replaced_projection: str | None = None  # says so, if the regions' own has given way to another

        # These symbols are known once the data are read.
        self.has_past: set[str] = set()  # those that may be read at an earlier time
        self.places: set[str] = set()  # coordinates, and what varies only with them
        self.given: set[str] = set()  # those, and time and series: all that needs no solving
        self.everything: set[str] = set()  # those, and the species

        # These record what the expressions have read.
        self.used: set[str] = set()
        self.lags: dict[str, tuple[str, float]] = {}
        self.delays: dict[str, tuple[str, float]] = {}

    def declare(self, key: Key) -> None:
        """Takes the name that the last part of a key gives, such as `a12` or `g(s)`."""
        name = key[-1]
        arguments = None
        if key[0] == "definitions" and (signature := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", name)):
            name = signature[1]
            arguments = [part.strip() for part in signature[2].split(",")] if signature[2].strip() else []
            for argument in arguments:
                self.check_name(key, argument, RESERVED.difference(VARIABLES))
            if len(set(arguments)) < len(arguments):
                raise self.document.error(key, "two arguments have the same name")
        self.check_name(key, name, RESERVED)
        if name in self.names:
            raise self.document.error(key, f'the name "{name}" is already taken by {".".join(self.names[name].key)}')
        self.names[name] = _Name(key, arguments)

    def check_name(self, key: Key, name: str, reserved: Iterable[str]) -> None:
        """Refuses a name under a key if it is malformed or reserved."""
        if not (name.isidentifier() and re.fullmatch(r"\w+", name)):
            raise self.document.error(key, f'"{name}" is not a name: use letters, digits and _, and no digit first')
        if name in reserved:
            raise self.document.error(key, f'the name "{name}" is reserved; choose another')

    @functools.cached_property
    def _vocabulary(self) -> str:
        """With the grid, all that decides what a text means."""
        texts = self.document.table("definitions"), self.document.table("links")
        return repr((self.calendar, self.regions, [entry.key for entry in self.names.values()], texts))

    def meet(self, name: str) -> Expression:
        """Notes that a name is used, and gives its tree."""
        self.used.add(name)
        return self.resolve(name) if name in self.names else symbol(name)

    def expression(self, key: Key, value: object, arguments: Sequence[str] = (), rates: bool = False) -> Expression:
        """Gives the tree for a number or a text under a key. `rates` lets it have rate(species)."""
        try:
            value = self.calendar.without_dates(value)
        except ValueError as error:
            raise self.document.error(key, str(error)) from None
        if isinstance(value, int | float) and not isinstance(value, bool):
            if not abs(value) < 1e308:
                raise self.document.error(key, "must be a finite number")
            return number(value)
        if not isinstance(value, str):
            raise self.document.error(key, "must be a number, or an expression in quotes")
        try:
            known = _parsed(self._vocabulary, self.crs, len(self.axes))
            entry = (value, *arguments, rates)
            if entry not in known:
                names = _ScopeResolver(self, arguments, rates, [])
                known[entry] = parse(value, names), names.met
            tree, met = known[entry]
            for name in met:
                self.meet(name)
            return tree
        except ExpressionError as error:
            raise self.document.error(key, error.describe(value)) from None
        except RecursionError:
            raise self.document.error(key, "its definitions are nested too deeply") from None

    def constant(self, key: Key, value: object, advice: str = "") -> float:
        """Gives the value of an expression that must not vary. `advice` says what to write if it does."""
        return self._value(key, self.expression(key, value), advice)

    def with_drift(self, expression: Expression) -> Expression:
        """Multiplies each drifting parameter by its factor, also within the parameters worked out from it."""
        if not (self.drifting or self.changed):
            return expression
        changed = {}
        for name in expression.symbols:
            tree = symbol(name)
            if name in self.constants and name in self.names:
                key = self.names[name].key
                written = self.expression(key, self.document.get(key))
                if (drifted := self.with_drift(written)) is not written:
                    tree = drifted
            if name == self.changed:
                tree = tree + symbol(CHANGE)
            if name in self.drifting:
                tree = tree * symbol(drift_symbol(name))
            changed[symbol(name)] = tree
        return expression.replace(changed) if changed else expression

    def refuse_position(self, key: Key, advice: str) -> None:
        """Refuses a position in the grid's coordinates, if those are no longer the ones of the regions' file."""
        if self.replaced_projection:
            raise self.document.error(key, f"{advice}. {self.replaced_projection}")

    def with_places(self, key: Key, expression: Expression) -> Expression:
        """Writes out each distance(lon, lat). Only now are the arguments known, if it is within a function."""
        if self.replaced_projection and _has_position(expression, is_output=key[:2] == ("output", "fields")):
            self.refuse_position(key, "write lon, lat or distance(lon, lat) in the place of x and y")
        for node in expression.parts_of_kind("distance"):
            lon, lat = (self._value(key, operand, "distance is from one place") for operand in node.operands[:2])
            place = self._projected(key, lon, lat)
            gaps = [axis - number(at) for axis, at in zip(node.operands[2:], place, strict=True)]
            expression = expression.replace({node: apply("sqrt", total(apply("^", gap, number(2)) for gap in gaps))})
        return expression

    def _projected(self, key: Key, lon: float, lat: float) -> Sequence[Any]:
        if not isinstance(self.crs, str):
            return lon, lat
        place = projection.transform(projection.DEGREES, self.crs, lon, lat)
        is_on_grid = functools.partial(projection.degrees_on, self.crs, self.walls)
        is_swapped = is_on_grid(lat, lon) and not is_on_grid(lon, lat, 5e5)
        if is_swapped or not all(map(math.isfinite, place)):
            cause = f"distance({lon:g}, {lat:g}) is from no place near the grid: the longitude comes first"
            raise self.document.error(key, cause)
        return place

    def with_terms(self, key: Key, expression: Expression) -> Expression:
        """Checks the terms that read other nodes, and joins them with their divisors."""
        if not expression.reaches:
            return expression
        for node in expression.parts_of_kind("smooth"):
            if (length := self._value(key, node.operands[1], "that is the length of smooth")) < 0:
                raise self.document.error(key, f"the length of smooth is {length:g}, and cannot be negative")

        def if_constant(term: Expression, divisor: Expression) -> Expression | None:
            given = {name for name, entry in self.names.items() if entry.key[0] in ("parameters", "data")}
            is_constant = divisor.symbols <= {*given, *AXIS_NAMES, *DEGREE_NAMES, "h"} - self.has_past
            return Route.of(term).over(term.operands[0], divisor.operands[0]) if is_constant else None

        return with_divisors(expression, if_constant)

    def with_lags(self, key: Key, expression: Expression) -> Expression:
        """Gives each rain(t - 14) or u(t - 2) a symbol of its own, and records its lag."""
        earlier = {node: self._earlier(key, *node.operands) for node in expression.parts_of_kind(_EARLIER)}
        if earlier:
            expression = expression.replace(earlier)
        self.lags |= {name: (name, 0.0) for name in sorted(expression.symbols & self.has_past)}
        return expression

    def _earlier(self, key: Key, present: Expression, when: Expression) -> Expression:
        """Gives the tree for a series or a species at the time `when`."""
        name = present.label
        is_species = self.names[name].key[0] == "species"
        if not (is_species or name in self.has_past):
            raise self.document.error(key, f'"{name}" is not a function; to multiply, write "{name} * (...)"')
        if not _is_shifted_time(when, self.constants):
            raise self.document.error(key, f"{name}(...) takes t less a constant, as in {name}(t - 14)")
        lag = 0.0 - float(evaluate(when, {**self.constants, "t": 0.0}))
        if not 0 <= lag < math.inf:
            raise self.document.error(key, f"the lag of {name} is {lag:g}, and cannot be negative")
        if when is symbol("t") or (is_species and not lag):
            return present
        if is_species and key[-1] == "initial":
            # Before t = 0 a species is its history, or else as it is at first.
            history_key = ("species", name, "history")
            history = self.document.get(history_key)
            if history is None or history is False:
                return present
            return self.with_places(key, self.expression(history_key, history)).replace({symbol("t"): number(-lag)})
        lagged = symbol(f"{name}({to_text(when)})")
        record = self.delays if is_species else self.lags
        record[lagged.label] = name, lag
        return lagged

    def resolve(self, name: str) -> Expression:
        """Gives the tree for a declared name. A function's arguments are the symbols #0, #1, ..."""
        entry = self.names[name]
        if entry.body is not None:
            return entry.body
        if name in self._resolving:
            cycle = [*self._resolving[self._resolving.index(name) :], name]
            raise self.document.error(entry.key, f"the definition is circular: {' → '.join(cycle)}")
        if len(self._resolving) > limits.DEFINITION_DEPTH:
            raise self.document.error(entry.key, f"definitions are nested more than {limits.DEFINITION_DEPTH} deep")
        self._resolving.append(name)
        value = self.document.get(entry.key)
        if entry.key[0] == "parameters" and not isinstance(value, dict):
            self.constants[name] = self.constant(entry.key, value, "put it under [definitions] instead")
        if entry.key[0] == "definitions":
            entry.body = self.expression(entry.key, value, entry.arguments or ())
        else:
            entry.body = symbol(name)
        self._resolving.pop()
        return entry.body

    def _value(self, key: Key, expression: Expression, advice: str) -> float:
        if varying := sorted(expression.symbols - self.constants.keys()):
            cause = f"must be constant, but depends on {', '.join(varying)}"
            raise self.document.error(key, f"{cause}; {advice}" if advice else cause)
        if expression.reaches:
            raise self.document.error(key, "must be constant, so it cannot have total, smooth or links in it")
        may_drift = key[0] in ("parameters", "fit", "drift") or key[-1] == "decay"
        if not may_drift and (factors := sorted(self.with_drift(expression).symbols - self.constants.keys())):
            raise self.document.error(key, f"must be constant, but depends on {factors[0]}")
        value = float(expression.label if expression.operation == "number" else evaluate(expression, self.constants))
        if not math.isfinite(value):
            raise self.document.error(key, f"must be a finite number, but is {value}")
        return value


@dataclass
class _ScopeResolver:
    """The scope as one expression sees it."""

    scope: Scope
    arguments: Sequence[str]
    rates: bool
    met: list[str]

    def _meet(self, name: str) -> Expression:
        self.met.append(name)
        return self.scope.meet(name)

    def value(self, name: str) -> Expression:
        if name in self.arguments:
            return symbol(f"#{self.arguments.index(name)}")
        if name == "pi":
            return number(math.pi)
        if name in VARIABLES:
            return symbol(name)
        entry = self.scope.names.get(name)
        if name in DEGREE_NAMES and not entry:
            self._require_projection(name)
            self._meet(name)
            return symbol(name if self.scope.crs else AXIS_NAMES[DEGREE_NAMES.index(name)])
        if not entry and name in self.scope.regions:
            return symbol(name)  # for total(f, regions). Anywhere else it is refused later
        is_function = (entry.arguments is not None or entry.key[0] == "links") if entry else name in _BUILT_IN
        if name in FUNCTIONS or is_function:
            raise ExpressionError(f'"{name}" is a function', f"write {name}(...)")
        if entry is None:
            hint = self._nearest(name, [*self.arguments, *VARIABLES, "pi"])
            raise ExpressionError(f'unknown name "{name}"', "for a power of e, write exp(...)" if name == "e" else hint)
        return self._meet(name)

    def call(self, name: str, arguments: list[Expression]) -> Expression:
        entry = self.scope.names.get(name)
        if name in ("min", "max") and len(arguments) > 2:
            return functools.reduce(functools.partial(apply, name), arguments)
        if name in FUNCTIONS:
            _check_count(name, FUNCTIONS[name].arity, arguments)
            return apply(name, *arguments)
        if name == "rate" and self.rates and len(arguments) == 1:
            named = self.scope.names.get(arguments[0].label)
            if named and named.key[0] == "species":
                return symbol(rate_symbol(arguments[0].label))
        if entry and entry.arguments is not None:
            _check_count(name, len(entry.arguments), arguments)
            return self._meet(name).replace({symbol(f"#{n}"): given for n, given in enumerate(arguments)})
        if entry and entry.key[0] == "links":
            _check_count(name, 1, arguments)
            return Route(str(self.scope.document.get((*entry.key, "regions"))), name).over(*arguments)
        if entry and len(arguments) == 1:
            # A function's argument may turn out to be a time.
            is_timed = any(used == "t" or used.startswith("#") for used in arguments[0].symbols)
            if entry.key[0] == "data" or (entry.key[0] == "species" and is_timed):
                return apply(_EARLIER, self._meet(name), *arguments)
        if name in _BUILT_IN:
            return self._built_in(name, arguments)
        if name == "rate" and (self.rates or not entry):
            raise ExpressionError("rate(...) takes one species, and only under [output.fields]")
        if entry or name in RESERVED or name in self.arguments:
            raise ExpressionError(f'"{name}" is not a function', f'to multiply, write "{name} * (...)"')
        raise ExpressionError(f'unknown function "{name}"', self._nearest(name, [*FUNCTIONS, *_BUILT_IN]))

    def _built_in(self, name: str, arguments: list[Expression]) -> Expression:
        if name == "total" and len(arguments) == 2:
            regions = arguments[1].label
            if regions not in self.scope.regions:
                hint = choices(regions, self.scope.regions)
                raise ExpressionError("total(f, regions) takes the name of regions", hint)
            return Route(regions).over(arguments[0])
        if name == "distance":
            self._require_projection(name)
        _check_count(name, _BUILT_IN[name], arguments)
        if name == "distance":
            return apply(name, *arguments, *map(symbol, AXIS_NAMES[:2]))
        if name == "noise":
            unknown = arguments[0].symbols - self.scope.constants.keys()
            if varying := sorted(other for other in unknown if not other.startswith("#")):
                raise ExpressionError(f"the seed of noise must be constant, but depends on {', '.join(varying)}")
            return apply(name, *arguments, *map(symbol, self.scope.axes))
        return apply(name, *arguments)

    def _require_projection(self, name: str) -> None:
        if self.scope.crs is None:
            raise ExpressionError(f'unknown name "{name}"', "it is known once the case has regions or a grid.crs")

    def _nearest(self, name: str, built_in: Iterable[str]) -> str:
        return suggestion(_OTHER_SPELLINGS.get(name, name), [*built_in, *self.scope.names, *self.scope.regions])


def calendar_of(document: Document) -> Calendar:
    """Gives the calendar of time.origin, or else of the origin that all observations, or all data, share."""
    origin = document.get(("time", "origin"))
    if origin not in (None, False):
        with document.blaming(("time", "origin"), ValueError):
            return Calendar(moment(origin), is_given=True)
    for kind in ("observations", "data"):
        sources = [source for source in document.table(kind).values() if isinstance(source, dict)]
        with suppress(ValueError):
            origins = {moment(source["origin"]) for source in sources if source.get("origin")}
            if len(origins) == 1:
                return Calendar(origins.pop())
    return Calendar()


def _has_position(expression: Expression, is_output: bool) -> bool:
    """Whether it is written in x or y. An output may hold the grid's coordinates, if it measures them from no place."""
    implicit = expression.parts_of_kind("distance", "noise")
    written = expression.replace(dict.fromkeys(implicit, symbol("t")))
    if not is_output:
        return not written.symbols.isdisjoint(AXIS_NAMES)
    comparing = written.parts_of_kind("+", "-", "min", "max", *COMPARISONS)
    return any(len({operand.symbols.isdisjoint(AXIS_NAMES) for operand in node.operands}) > 1 for node in comparing)


def _is_shifted_time(when: Expression, constants: dict[str, float]) -> bool:
    timely = [node for node in when.parts if "t" in node.symbols and node.operands]
    if when.symbols - constants.keys() != {"t"} or any(node.operation not in ("+", "-", "negative") for node in timely):
        return False
    return bool(evaluate(differentiate(when, {"t": ONE}), constants) == 1)


@functools.lru_cache(16)
def _parsed(*meanings: object) -> dict[tuple[object, ...], tuple[Expression, list[str]]]:
    """Texts with their trees and the names in them, so that a case with other numbers is not parsed again."""
    return {}


def _check_count(name: str, expected: int, arguments: list[Expression]) -> None:
    if len(arguments) != expected:
        hint = "a comma parts arguments; decimals take a point" if len(arguments) > expected else ""
        noun = "argument" if expected == 1 else "arguments"
        raise ExpressionError(f'"{name}" takes {expected} {noun}, not {len(arguments)}', hint)
