"""From a document to a checked case."""

import math
import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from .. import limits
from ..errors import suggestion
from ..files import built_in_cases
from ..geo.features import RegionsFile
from ..limits import DEFAULT_TOLERANCE, METHODS, TOLERANCE_ON_A_MAP
from . import calendar
from .actions import read_control, read_event, read_links
from .case import AXIS_NAMES, CHANGE, DEGREE_NAMES, Case, Species, Time, drift_symbol, rate_symbol
from .document import NAMED_TABLES, OVERRIDE, Document
from .equations import outline
from .grid import KEYS as GRID_KEYS
from .grid import GridReader
from .observations import FITTED_KEYS, read_drift, read_ensemble, read_observation, read_unknown
from .scope import Scope
from .sources import read_data, read_regions, read_weight, regions_named
from .species import Symbols, needs_flux_form, noisy_key, read_species, with_slopes_for_fluxes
from .table import Table

_TOP_KEYS = (
    "title",
    "base",
    "grid",
    "regions",
    *NAMED_TABLES,
    "species",
    "time",
    "output",
    "links",
    "events",
    "plan",
    "epidemic",
    "observations",
    "drift",
    "ensemble",
    "fit",
    "fitted",
)
_TIME_KEYS = ("end", "step", "scheme", "start", "order", "tolerance", "origin", "year")
_RUN_TOGETHER = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def build(document: Document, changed: str | None = None) -> Case:
    """Checks a document and makes its case. `changed` names a parameter to take a sensitivity by, as in `Scope`."""
    scope = Scope(document, changed)
    top = Table(scope, (), _TOP_KEYS)
    for table in (*NAMED_TABLES, "species"):
        for name in top.table(table).entries:
            scope.declare((table, name))
    for name in top.table("links").entries:
        if name in top.table("links"):
            scope.declare(("links", name))

    regions = {name: read_regions(top.table("regions"), name) for name in top.table("regions").entries}
    grid = top.table("grid", GRID_KEYS)
    # A case may have counts alone, for a forecast of their trend.
    has_model = any(key in top.entries for key in ("species", "grid", "drift")) or "observations" not in top.entries
    placed = GridReader(grid, regions) if has_model else None
    axes, crs = (placed.axes, placed.crs) if placed else ((), None)
    scope.crs = crs or grid.entries.get("crs")
    scope.axes = [axis.name for axis in axes]
    scope.walls = [(axis.low, axis.high) for axis in axes]
    scope.constants["h"] = max((axis.spacing for axis in axes), default=0.0)
    for name in scope.names:
        scope.resolve(name)

    data = {name: read_data(top.table("data"), name, regions) for name in top.table("data").entries}
    scope.has_past = {name for name, source in data.items() if source.varies_in_time}
    parameters = top.table("parameters")
    regional = _regional_parameters(parameters, regions)
    coordinates = {*(axis.name for axis in axes), *(name for name in DEGREE_NAMES if name not in scope.names)}
    places = {*coordinates, *regional, *(name for name, source in data.items() if not source.varies_in_time)}
    drift = {name: read_drift(top.table("drift"), name, regions, parameters.entries) for name in scope.drifting}
    given = {"t", *places, *data, *map(drift_symbol, drift), CHANGE}
    links = {
        name: read_links(top.table("links"), name, regions)
        for name, entry in scope.names.items()
        if entry.key[0] == "links"
    }
    domain = placed.domain(coordinates) if placed else None
    all_species = (
        read_species(top.table("species"), axes, Symbols(places, given), has_shore=bool(domain)) if placed else ()
    )
    names = [species.name for species in all_species]
    space_order = _read_order(grid, all_species)
    if space_order != 2:
        all_species = tuple(map(with_slopes_for_fluxes, all_species))
    usual = TOLERANCE_ON_A_MAP if isinstance(domain, str) else DEFAULT_TOLERANCE
    time = _read_time(top.table("time", _TIME_KEYS), usual)
    if space_order == 6 and (key := noisy_key(all_species)):
        raise document.error(key, "has noise, which differs from grid to grid, so grid.order = 6 cannot extrapolate it")
    for species in all_species:
        if not time.tolerance and species.decay * min(time.step, time.end) <= -2:
            cause = f"growth at the rate {-species.decay:g} needs a time.step well below {-2 / species.decay:g}"
            raise top.table("species").table(species.name).error("decay", cause)

    output = top.table("output", ("every", "times", "fields", "checkpoint_every", "regions"))
    fields = output.table("fields")
    in_results = {"series"}
    if space_order == 2 or regions or crs:
        in_results |= {"area", "crs", "borders"}
    if document.arrays:
        in_results.add("inputs")
    for name in fields.entries:
        scope.check_name((*fields.key, name), name, {*AXIS_NAMES, "t", *in_results, *names, *drift})
    for name in names:
        scope.check_name(("species", name), name, in_results)
    in_fields = {*given, *names, *map(rate_symbol, names)}
    epidemic = top.table("epidemic", ("new_infections", "disease_free"))
    if names and set(names) <= set(epidemic.table("disease_free", names).expressions(given)):
        raise epidemic.error("disease_free", "at least one species must be left to carry the infection")

    observed = top.table("observations")
    fit = top.table("fit")
    observations = {
        name: read_observation(observed, name, regions, {*given, *names}, len(axes))
        for name in observed.entries
        if name in observed
    }
    for name, source in observations.items():
        if drift and source.track:
            raise observed.table(name).error("track", "does not go with [drift], which follows the counts in its place")
    unknowns = {name: read_unknown(fit, name, regions, parameters.entries) for name in fit.entries if name in fit}

    timed = top.table("events")
    plan = top.table("plan")
    events = tuple(
        read_event(timed, name, names, {*given, *names}, time.end) for name in timed.entries if name in timed
    )
    controls = {
        name: read_control(plan, name, regions, parameters.entries, places)
        for name in plan.entries
        if name in plan and name != "minimise"
    }
    if "minimise" in plan:
        plan.expression("minimise", {*given, *names})

    case = Case(
        name=document.name,
        title=top.text("title", document.name),
        axes=axes,
        space_order=space_order,
        parameters=MappingProxyType(
            {name: scope.constants[name] for name in parameters.entries if name not in regional}
        ),
        regions=MappingProxyType(regions),
        weights=MappingProxyType({name: read_weight(top.table("regions").table(name), data) for name in regions}),
        regional_parameters=MappingProxyType(regional),
        domain=domain,
        crs=crs,
        output_regions=_output_regions(output, regions, domain),
        data=MappingProxyType(data),
        species=all_species,
        time=time,
        calendar=scope.calendar,
        lags=MappingProxyType(scope.lags),
        delays=MappingProxyType(scope.delays),
        links=MappingProxyType(links),
        events=events,
        controls=MappingProxyType(controls),
        frame_times=_read_frame_times(output, time.end),
        fields=fields.expressions(in_fields),
        new_infections=epidemic.table("new_infections", names).expressions({*given, *names}),
        disease_free=epidemic.table("disease_free").expressions(given),
        observations=MappingProxyType(observations),
        unknowns=MappingProxyType(unknowns),
        drift=MappingProxyType(drift),
        ensemble=read_ensemble(top.table("ensemble", ("members", "seed"))),
        fitted=MappingProxyType(top.table("fitted", FITTED_KEYS).entries),
        checkpoint_every=_read_interval(output),
        document=document,
        free_names=frozenset(scope.used - scope.names.keys()),
        _build=build,
        _outline=outline,
        notices=(
            *document.notices,
            *(placed.notices if placed else ()),
            *_misspelt_parameters(top.table("parameters")),
        ),
    )
    for name, lag in case.delays.values():
        if not time.tolerance and min(time.step, time.end) > lag * (1 + 1e-9):
            raise case.error("time.step", f"is longer than the lag of {name}, {lag:g}; shorten it, or leave it out")
        if time.order == 4 and space_order == 6:
            raise case.error("grid.order", f"cannot be 6 together with time.order = 4, since {name} is read with a lag")
        if 3 * time.end / lag > limits.STEPS:
            raise case.error(
                f"species.{name}", f"its lag, {lag:g}, is so short that the steps would be too many; make it 0"
            )
    return case


def _method(table: Table, name: str) -> Any:
    return table.choice(name, list(METHODS[f"{table.key[0]}.{name}"]))


def _output_regions(output: Table, regions: Mapping[str, RegionsFile], domain: object) -> str | None:
    if "regions" in output:
        return regions_named(output, "regions", regions)
    return domain if isinstance(domain, str) and "regions" not in output.entries else None


def _regional_parameters(parameters: Table, regions: Mapping[str, RegionsFile]) -> dict[str, dict[str, float]]:
    tables = {name: parameters.table(name) for name, value in parameters.entries.items() if isinstance(value, dict)}
    if tables and not regions:
        raise parameters.error(
            next(iter(tables)), "must be a number, or an expression in quotes; a table needs [regions]"
        )
    return {name: {region: table.constant(region) for region in table.entries} for name, table in tables.items()}


def _read_order(grid: Table, species: Sequence[Species]) -> int:
    needs = "grid.domain" if "domain" in grid else next(filter(None, map(needs_flux_form, species)), None)
    if needs and "order" in grid and _method(grid, "order") != 2:
        raise grid.error("order", f"must be 2, since only the flux form can take {needs}")
    return 2 if needs else _method(grid, "order")


def _read_time(table: Table, usual_tolerance: float) -> Time:
    if table.scope.calendar.is_given and table.constant("end") <= 0:
        raise table.error("end", "must be after time.origin")
    end = table.positive("end")
    if table.scope.calendar.is_given and (parts := _RUN_TOGETHER.fullmatch(str(table.value("end")))):
        raise table.error("end", f"is {end:,.0f} days; for a date, write {'-'.join(parts.groups())}")
    longest = table.positive("step") if "step" in table else math.inf
    tolerance = table.positive("tolerance") if "tolerance" in table else None if "step" in table else usual_tolerance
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
    year = table.positive("year") if "year" in table else None
    return Time(end, step, _method(table, "scheme"), _method(table, "start"), order, tolerance, longest, year)


def _read_frame_times(output: Table, end: float) -> tuple[float, ...]:
    every = output.positive("every") if "every" in output else None
    if every and end / every > limits.FRAMES:
        raise output.error("every", f"gives {end / every:.2g} frames, and the limit is {limits.FRAMES:,}")
    times = output.constants("times") if "times" in output else []
    if min(times, default=0) < 0:
        raise output.error(
            "times", "cannot be before time.origin" if output.scope.calendar.is_given else "cannot be negative"
        )
    return calendar.frame_times(end, every, times)


def _read_interval(output: Table) -> float:
    interval = output.value("checkpoint_every", "10m")
    try:
        return math.inf if interval is False else calendar.seconds(str(interval))
    except ValueError as error:
        raise output.error("checkpoint_every", str(error)) from None


def _misspelt_parameters(parameters: Table) -> tuple[str, ...]:
    """A parameter that nothing uses is often a failed attempt to change another."""
    scope = parameters.scope
    notices = []
    for name in parameters.entries:
        key = (*parameters.key, name)
        origin = scope.document.origin(key)
        if name in scope.used or origin in built_in_cases():
            continue
        origins = {other: scope.document.origin(("parameters", other)) for other in parameters.entries}
        earlier = [other for other in origins if origins[other] not in (origin, OVERRIDE)]
        is_new = key in scope.document.added and origin in (scope.document.label, OVERRIDE)
        hint = suggestion(name, earlier) if is_new else ""
        if hint:
            raise parameters.error(name, f"no such parameter, and nothing uses it; {hint}")
        if origin == OVERRIDE:
            notices.append(f"{scope.document.describe(key)}: nothing uses this parameter")
    scope.document.added.clear()  # a later override may rightly leave one of them unused
    return tuple(notices)
