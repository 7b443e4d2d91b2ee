"""From a document to its checked model: the order in which tables are read, and the rules between tables."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from .. import limits
from ..errors import suggestion
from ..expressions import Expression
from ..files import built_in_cases
from ..geo.features import RegionsFile
from . import calendar
from .calendar import just_after
from .document import NAMED_TABLES, OVERRIDE, Document
from .grid import GRID_KEYS, GridReader
from .model import Model, read_event, read_time
from .observations import FITTED_KEYS, read_drift, read_ensemble, read_observation, read_plan, read_unknown
from .scope import AXIS_NAMES, CHANGE, DEGREE_NAMES, Scope, drift_symbol, rate_symbol
from .sources import Source, read_data, read_links, read_regions, read_weight
from .species import Species, needs_flux_form, noisy_key, read_species, with_slopes_for_fluxes
from .table import REQUIRED, Table, key, keys_of

_OF_THE_MODEL = ("grid", "regions", *NAMED_TABLES, "species", "time", "output", "links", "events", "epidemic")
_OF_INFERENCE = ("observations", "drift", "ensemble", "fit", "fitted", "plan")
_TOP_KEYS = ("title", "base", *_OF_THE_MODEL, *_OF_INFERENCE)


def read_model(document: Document, changed: str | None = None) -> Model:
    """Reads and checks all the tables of a document, each after those whose names it may use."""
    scope = Scope(document, changed)
    top = Table(scope, (), _TOP_KEYS)
    _declare_names(top)
    regions = {name: read_regions(top.table("regions"), name) for name in top.table("regions").entries}
    grid = _read_grid(top, regions)
    for name in scope.names:
        scope.resolve(name)

    data = {name: read_data(top.table("data"), name) for name in document.table("data")}
    regional = _regional_parameters(top.table("parameters"))
    _declare_symbols(scope, data, regional)
    drift = top.table("drift").each(read_drift)
    links = top.table("links").each(read_links)

    domain = grid.domain(_coordinates(scope)) if grid else None
    species = read_species(top.table("species"), grid.axes, has_shore=bool(domain)) if grid else ()
    space_order = _read_order(top.table("grid"), species)
    time = read_time(top, limits.TOLERANCE_ON_A_MAP if isinstance(domain, str) else limits.DEFAULT_TOLERANCE)

    epidemic = top.table("epidemic", ("new_infections", "disease_free"))
    disease_free = _read_disease_free(epidemic)
    observations = top.table("observations").each(read_observation)
    events = top.table("events").each(functools.partial(read_event, end=time.end))
    controls = read_plan(top.table("plan"))
    output = _read_output(top, time.end, domain)

    model = Model(
        name=document.name,
        title=top.text("title", document.name),
        axes=grid.axes if grid else (),
        crs=grid.crs if grid else None,
        domain=domain,
        space_order=space_order,
        parameters={name: scope.constants[name] for name in document.table("parameters") if name not in regional},
        regional_parameters=regional,
        regions=regions,
        weights={name: read_weight(top.table("regions").table(name), data) for name in regions},
        data=data,
        links=links,
        species=species if space_order == 2 else tuple(map(with_slopes_for_fluxes, species)),
        time=time,
        calendar=scope.calendar,
        events=tuple(events.values()),
        frame_times=calendar.frame_times(time.end, output.every, output.times),
        fields=output.fields,
        output_regions=output.regions,
        checkpoint_every=output.checkpoint_every,
        new_infections=epidemic.table("new_infections", document.table("species")).each(Table.expression),
        disease_free=disease_free,
        observations=observations,
        unknowns=top.table("fit").each(read_unknown),
        drift=drift,
        controls=controls,
        ensemble=read_ensemble(top),
        fitted=top.table("fitted", FITTED_KEYS).entries,
        # These come last, since they tell what all the expressions have read.
        lags=scope.lags,
        delays=scope.delays,
        free_names=frozenset(scope.used - scope.names.keys()),
        notices=(*document.notices, *(grid.notices if grid else ()), *_misspelt_parameters(top.table("parameters"))),
    )
    _check_methods(model, document)
    _check_stored_names(model, top)
    return model


def _declare_names(top: Table) -> None:
    for table in (*NAMED_TABLES, "species"):
        for name in top.table(table).entries:
            top.scope.declare((table, name))
    links = top.table("links")
    for name in links.entries:
        if name in links:
            top.scope.declare(("links", name))


def _read_grid(top: Table, regions: Mapping[str, RegionsFile]) -> GridReader | None:
    """Reads [grid], and tells the scope of it. A case with counts alone, for a forecast of their trend, has none."""
    table = top.table("grid", GRID_KEYS)
    has_model = top.entries.keys() & {"species", "grid", "drift"} or "observations" not in top.entries
    grid = GridReader(table, regions) if has_model else None
    axes = grid.axes if grid else ()
    scope = top.scope
    scope.crs = grid.crs if grid and grid.crs else table.entries.get("crs")
    scope.axes = [axis.name for axis in axes]
    scope.walls = [(axis.low, axis.high) for axis in axes]
    scope.constants["h"] = max((axis.spacing for axis in axes), default=0.0)
    return grid


def _coordinates(scope: Scope) -> set[str]:
    return {*scope.axes, *(name for name in DEGREE_NAMES if name not in scope.names)}


def _declare_symbols(scope: Scope, data: Mapping[str, Source], regional: Collection[str]) -> None:
    scope.has_past = {name for name, source in data.items() if source.varies_in_time}
    scope.places = {*_coordinates(scope), *regional, *(data.keys() - scope.has_past)}
    scope.given = {"t", *scope.places, *data, *map(drift_symbol, scope.drifting), CHANGE}
    scope.everything = {*scope.given, *scope.document.table("species")}


def _regional_parameters(parameters: Table) -> dict[str, dict[str, float]]:
    tables = {name: parameters.table(name) for name, value in parameters.entries.items() if isinstance(value, dict)}
    if not parameters.scope.regions:
        parameters.refuse(tables, "must be a number, or an expression in quotes; a table needs [regions]")
    return {name: {region: table.constant(region) for region in table.entries} for name, table in tables.items()}


def _read_order(grid: Table, species: Sequence[Species]) -> int:
    orders = limits.METHODS["grid.order"]
    order = grid.choice("order", orders) if "order" in grid else None
    needs = "grid.domain" if "domain" in grid else next(filter(None, map(needs_flux_form, species)), None)
    if needs and order not in (None, 2):
        raise grid.error("order", f"must be 2, since only the flux form can take {needs}")
    return order or (2 if needs else orders[0])


def _read_disease_free(epidemic: Table) -> Mapping[str, Expression]:
    species = epidemic.scope.document.table("species")
    values = epidemic.table("disease_free", species or None).expressions(epidemic.scope.given)
    if species and species.keys() <= values.keys():
        raise epidemic.error("disease_free", "at least one species must be left to carry the infection")
    return values


def _frame_times(table: Table, name: str) -> list[float]:
    times = table.constants(name)
    if min(times, default=0) < 0:
        cause = "cannot be before time.origin" if table.scope.calendar.is_given else "cannot be negative"
        raise table.error(name, cause)
    return times


def _fields(table: Table, name: str) -> Mapping[str, Expression]:
    rates = map(rate_symbol, table.scope.document.table("species"))
    return table.table(name).expressions({*table.scope.everything, *rates})


def _wall_time(table: Table, name: str) -> float:
    with table.scope.document.blaming((*table.key, name), ValueError):
        return calendar.seconds(table.as_text(name))


@dataclass(frozen=True, kw_only=True)
class _Output:
    """The [output] table."""

    every: float | None = key(Table.positive)
    times: Sequence[float] = key(_frame_times, ())
    fields: Mapping[str, Expression] = key(_fields, REQUIRED)
    checkpoint_every: float = key(_wall_time, 600.0, off=math.inf)
    regions: str | None = key(Table.regions, off=None)


def _read_output(top: Table, end: float, domain: object) -> _Output:
    table = top.table("output", keys_of(_Output))
    output = table.read(_Output, regions=domain if isinstance(domain, str) else None)
    if output.every and end / output.every > limits.FRAMES:
        raise table.error("every", f"gives {end / output.every:.2g} frames, and the limit is {limits.FRAMES:,}")
    return output


def _check_methods(model: Model, document: Document) -> None:
    """Refuses steps and orders that cannot take the model's noise, growth or delays."""
    time = model.time
    fixed_step = 0.0 if time.tolerance else min(time.step, time.end)
    if model.space_order == 6 and (noisy := noisy_key(model.species)):
        cause = "has noise, which differs from grid to grid, so grid.order = 6 cannot extrapolate it"
        raise document.error(noisy, cause)
    for species in model.species:
        if species.decay * fixed_step <= -2:
            cause = f"growth at the rate {-species.decay:g} needs a time.step well below {-2 / species.decay:g}"
            raise document.error(("species", species.name, "decay"), cause)
    for name, lag in model.delays.values():
        if fixed_step > just_after(lag):
            cause = f"is longer than the lag of {name}, {lag:g}; shorten it, or leave it out"
            raise document.error(("time", "step"), cause)
        if time.order == 4 and model.space_order == 6:
            cause = f"cannot be 6 together with time.order = 4, since {name} is read with a lag"
            raise document.error(("grid", "order"), cause)
        if 3 * time.end / lag > limits.STEPS:
            cause = f"its lag, {lag:g}, is so short that the steps would be too many; make it 0"
            raise document.error(("species", name), cause)


def _check_stored_names(model: Model, top: Table) -> None:
    """Refuses names of fields and species that a result has for something else."""
    in_results = {"series"}
    if model.is_placed:
        in_results |= {"area", "crs", "borders"}
    if top.scope.document.arrays:
        in_results.add("inputs")
    taken = {*AXIS_NAMES, "t", *in_results, *model.species_names, *model.drift}
    for name in top.table("output").table("fields").entries:
        top.scope.check_name(("output", "fields", name), name, taken)
    for name in model.species_names:
        top.scope.check_name(("species", name), name, in_results)


def _misspelt_parameters(parameters: Table) -> tuple[str, ...]:
    """A parameter that nothing uses is often a failed attempt to change another."""
    scope = parameters.scope
    origins = {name: scope.document.origin(("parameters", name)) for name in parameters.entries}
    notices = []
    for name, origin in origins.items():
        path = ("parameters", name)
        if name in scope.used or origin in built_in_cases():
            continue
        earlier = [other for other in origins if origins[other] not in (origin, OVERRIDE)]
        is_new = path in scope.document.added and origin in (scope.document.label, OVERRIDE)
        hint = suggestion(name, earlier) if is_new else ""
        if hint:
            raise parameters.error(name, f"no such parameter, and nothing uses it; {hint}")
        if origin == OVERRIDE:
            notices.append(f"{scope.document.describe(path)}: nothing uses this parameter")
    scope.document.added.clear()  # a later override may rightly leave one of them unused
    return tuple(notices)
