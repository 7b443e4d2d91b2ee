"""From a document to a checked case."""

import codecs
import math
import os
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from ..errors import InputError, choices, suggestion
from . import limits, schedule
from .case import AXIS_NAMES, INTERPOLATE, Axis, Case, MapFile, SeriesFile, Time, rate_symbol
from .cautions import fast_decays
from .document import NAMED_TABLES, OVERRIDE, Document
from .files import built_in_cases
from .methods import DEFAULT_TOLERANCE, METHODS
from .scope import Scope
from .species import noisy_key, read_species
from .table import Table

_TOP_KEYS = ("title", "base", "grid", *NAMED_TABLES, "species", "time", "output", "epidemic")
_MAP_KEYS = ("file", "variable", "fill", "first_row", "decimal", "encoding", "sheet")
_SERIES_KEYS = ("file", "time", "column", "origin", "repeat", "fill", "date_format", "decimal", "encoding", "sheet")


def load(source: str | os.PathLike[str] = "endemic", overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case file or a built-in case. Needs no MPI.

    `overrides` maps dotted keys to values, as in `{"a12": 2.0, "grid.cells": [320, 320]}`; a bare name is a
    parameter. A mistake raises `InputError`.
    """
    return build(Document.read(source).overridden(overrides or {}))


def build(document: Document) -> Case:
    scope = Scope(document)
    top = Table(scope, (), _TOP_KEYS)
    for table in (*NAMED_TABLES, "species"):
        for name in top.table(table).entries:
            scope.declare((table, name))

    grid = top.table("grid", ("cells", *AXIS_NAMES, "periodic", "order"))
    axes = _read_axes(grid)
    scope.axes = [axis.name for axis in axes]
    scope.constants["h"] = max(axis.spacing for axis in axes)
    for name in scope.names:
        scope.resolve(name)

    data = {name: _read_data(top.table("data"), name) for name in top.table("data").entries}
    given = {"t", *(axis.name for axis in axes), *data}
    species = read_species(top.table("species"), axes, given)
    names = [one.name for one in species]
    space_order = _method(grid, "order")
    time = _read_time(top.table("time", ("end", "step", "scheme", "start", "order", "tolerance")))
    if space_order == 6 and (key := noisy_key(species)):
        raise document.error(key, "has noise, which differs from grid to grid, so grid.order = 6 cannot extrapolate it")
    for one in species:
        if not time.tolerance and one.decay * min(time.step, time.end) <= -2:
            cause = f"growth at the rate {-one.decay:g} needs a time.step well below {-2 / one.decay:g}"
            raise top.table("species").table(one.name).error("decay", cause)

    output = top.table("output", ("every", "times", "fields", "checkpoint_every"))
    fields = output.table("fields")
    for name in fields.entries:
        scope.check_name((*fields.key, name), name, {*AXIS_NAMES, "t", "series", *names})
    if "series" in names:
        raise top.table("species").error("series", 'the name "series" is reserved; choose another')
    in_fields = {*given, *names, *map(rate_symbol, names)}
    epidemic = top.table("epidemic", ("new_infections", "disease_free"))
    if set(names) <= set(epidemic.table("disease_free", names).expressions(given)):
        raise epidemic.error("disease_free", "at least one species must be left to carry the infection")

    return Case(
        name=document.name,
        title=top.text("title", document.name),
        axes=axes,
        space_order=space_order,
        parameters=MappingProxyType({name: scope.constants[name] for name in top.table("parameters").entries}),
        data=MappingProxyType(data),
        species=species,
        time=time,
        frame_times=_read_frame_times(output, time.end),
        fields=fields.expressions(in_fields),
        new_infections=epidemic.table("new_infections", names).expressions({*given, *names}),
        disease_free=epidemic.table("disease_free").expressions(given),
        checkpoint_every=_read_interval(output),
        _document=document,
        _build=build,
        _notices=(*_misspelt_parameters(top.table("parameters")), *fast_decays(top.table("time"), time, species)),
    )


def _method(table: Table, name: str) -> Any:
    return table.choice(name, list(METHODS[f"{table.key[0]}.{name}"]))


def _read_axes(grid: Table) -> tuple[Axis, ...]:
    cells = grid.constants("cells")
    if not 1 <= len(cells) <= 3:
        raise grid.error("cells", "give one, two or three numbers, as in [160, 96]")
    if not all(count.is_integer() and 2 <= count <= limits.CELLS_PER_AXIS for count in cells):
        raise grid.error("cells", f"each must be a whole number from 2 to {limits.CELLS_PER_AXIS:,}")
    names = AXIS_NAMES[: len(cells)]
    for name in AXIS_NAMES[len(cells) :]:
        if name in grid:
            raise grid.error(name, f"grid.cells gives no {name} axis")
    periodic = grid.value("periodic", [])
    if not isinstance(periodic, list):
        raise grid.error("periodic", 'must be a list of axes, such as ["x"]')
    for name in periodic:
        if name not in names:
            raise grid.error("periodic", f'the grid has no axis "{name}"; {choices(str(name), names)}')

    axes = []
    for name, count in zip(names, cells, strict=True):
        ends = grid.constants(name, [0, 1])
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise grid.error(name, "must be [low, high], with low less than high")
        axis = Axis(name, ends[0], ends[1], int(count), name in periodic)
        if axis.nodes < 3:
            raise grid.error("cells", "a periodic axis needs at least 3 cells")
        if not max(1e-100, 1e-13 * max(map(abs, ends))) < axis.spacing < 1e100:
            raise grid.error(name, f"cells of width {axis.spacing:g} are beyond floating point here; use other units")
        axes.append(axis)
    return tuple(axes)


def _read_time(table: Table) -> Time:
    end = table.positive("end")
    longest = table.positive("step") if "step" in table else math.inf
    tolerance = table.positive("tolerance") if "tolerance" in table else None if "step" in table else DEFAULT_TOLERANCE
    step = longest if "step" in table else end / 1000
    order = _method(table, "order")
    if tolerance and order == 4:
        cause = "time.order = 4 needs steps fixed in advance: a time.step and no time.tolerance"
        raise table.error(
            "tolerance" if "tolerance" in table else "order", f"{cause}. Adaptive steps are of fourth order without it"
        )
    if tolerance and not 1e-12 <= tolerance <= 0.1:
        raise table.error("tolerance", f"must be from 1e-12 to 0.1, but is {tolerance:g}")
    if end / step > limits.STEPS:
        raise table.error("step", f"gives {end / step:.2g} steps, and the limit is {limits.STEPS:,}")
    return Time(end, step, _method(table, "scheme"), _method(table, "start"), order, tolerance, longest)


def _read_frame_times(output: Table, end: float) -> tuple[float, ...]:
    every = output.positive("every") if "every" in output else None
    if every and end / every > limits.FRAMES:
        raise output.error("every", f"gives {end / every:.2g} frames, and the limit is {limits.FRAMES:,}")
    times = output.constants("times") if "times" in output else []
    if min(times, default=0) < 0:
        raise output.error("times", "cannot be negative")
    return schedule.frame_times(end, every, times)


def _read_interval(output: Table) -> float:
    interval = output.value("checkpoint_every", "10m")
    try:
        return math.inf if interval is False else schedule.seconds(str(interval))
    except ValueError as error:
        raise output.error("checkpoint_every", str(error)) from None


def _read_data(tables: Table, name: str) -> MapFile | SeriesFile:
    is_series = tables.table(name, dict.fromkeys(_MAP_KEYS + _SERIES_KEYS)).entries.keys() - set(_MAP_KEYS)
    table = tables.table(name, _SERIES_KEYS if is_series else _MAP_KEYS)
    path = Path(table.text("file"))
    decimal = table.choice("decimal", (".", ",")) if "decimal" in table else None
    encoding = table.text("encoding", None)
    try:
        b"".decode(codecs.lookup(encoding or "utf-8").name)
    except (LookupError, ValueError):
        raise table.error("encoding", 'unknown encoding; give a name such as "cp1251"') from None
    sheet = table.text("sheet") if "sheet" in table else None
    if not is_series:
        fill = table.constant("fill") if "fill" in table else None
        first_row = table.choice("first_row", ("north", "south")) if "first_row" in table else None
        return MapFile(path, table.text("variable", None), fill, first_row, decimal, encoding, sheet)
    origin = str(table.value("origin")) if "origin" in table else None
    repeat = table.value("repeat", False)
    period = repeat if isinstance(repeat, bool) else table.positive("repeat")
    date_format = table.text("date_format", None)
    time, column = table.text("time"), table.text("column")
    return SeriesFile(path, time, column, origin, period, date_format, decimal, encoding, sheet, _series_fill(table))


def _series_fill(table: Table) -> float | str | None:
    if "fill" not in table:
        return None
    if str(table.value("fill")).lower() == INTERPOLATE:
        return INTERPOLATE
    try:
        return table.constant("fill")
    except InputError:
        raise table.error("fill", f'cannot be "{table.value("fill")}"; give a number or "{INTERPOLATE}"') from None


def _misspelt_parameters(parameters: Table) -> tuple[str, ...]:
    """A parameter that nothing uses is often a failed attempt to change another."""
    scope, notices = parameters.scope, []
    for name in parameters.entries:
        key = (*parameters.key, name)
        origin = scope.document.origin(key)
        if name in scope.used or origin in built_in_cases():
            continue
        others = [other for other in parameters.entries if scope.document.origin(("parameters", other)) != origin]
        hint = suggestion(name, others) if key in scope.document.added else ""
        if hint and origin == OVERRIDE:
            raise parameters.error(name, f"no such parameter; {hint}")
        if hint or origin == OVERRIDE:
            notices.append(f"{scope.document.describe(key)}: nothing uses this parameter; {hint}".rstrip("; "))
    return tuple(notices)
