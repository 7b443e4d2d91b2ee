"""Reading [links], [events] and [plan]."""

from collections.abc import Collection

from .. import limits
from ..errors import choices
from ..expressions.tree import symbol
from .case import Control, Event
from .given import Links, LinksFile
from .sources import TABLE_KEYS, regions_named, table_file
from .table import Table

DISTANCE = "distance"


def read_links(tables: Table, name: str, regions: Collection[str]) -> Links:
    table = tables.table(name, (*TABLE_KEYS, "regions", "weight", "reverse", "may_lose", "column", "rows"))
    scope = tables.scope
    if ("file" in table) == ("weight" in table):
        raise tables.error(name, "give exactly one of file and weight")
    regions_name = regions_named(table, "regions", regions)
    reverse = bool(table.switch("reverse"))
    may_lose = bool(table.switch("may_lose"))
    if "file" in table:
        rows = table.choice("rows", ("origins", "destinations")) if "rows" in table else None
        file = LinksFile(**table_file(table), column=table.text("column", None), rows=rows)
        return Links(regions_name, file, None, reverse, may_lose)
    weight = scope.expression((*table.key, "weight"), table.value("weight"), [DISTANCE])
    if (others := sorted(scope.with_drift(weight).symbols - {"#0", *scope.constants})) or weight.reaches:
        raise table.error(
            "weight", f"may depend only on distance and on constants, and not on {(others or ['totals'])[0]}"
        )
    return Links(regions_name, None, weight.replace({symbol("#0"): symbol(f"#{DISTANCE}")}), reverse, may_lose)


def read_event(tables: Table, name: str, species: Collection[str], symbols: Collection[str], end: float) -> Event:
    table = tables.table(name, ("at", "every", "set"))
    at = table.constants("at") if isinstance(table.value("at"), list) else [table.constant("at")]
    if min(at, default=0) < 0:
        raise table.error("at", f"cannot be before {table.scope.calendar.when(0)}")
    every = table.positive("every") if "every" in table else None
    if every and len(at) * end / every > limits.FRAMES:
        raise table.error("every", f"gives {len(at) * end / every:.2g} events, and the limit is {limits.FRAMES:,}")
    values = table.table("set")
    for other in values.entries:
        if other not in species:
            raise values.error(other, f"there is no such species; {choices(other, species)}")
    if not values.entries:
        raise table.error("set", 'give the species\' new values, as in set = { S = "0.4 * S" }')
    return Event(name, tuple(sorted(set(at))), every, tuple(values.expressions(symbols).items()))


def read_control(
    plan: Table, name: str, regions: Collection[str], parameters: Collection[str], places: Collection[str]
) -> Control:
    if name not in parameters:
        raise plan.error(name, f"there is no such parameter; {choices(name, [*parameters, 'minimise'])}")
    table = plan.table(name, ("regions", "budget", "most", "cost"))
    budget = table.positive("budget")
    why_not = "it must be constant in a region, and in time"
    most = table.parse("most", table.value("most", budget), places, why_not)
    cost = table.parse("cost", table.value("cost", 1), places, why_not)
    return Control(regions_named(table, "regions", regions), budget, most, cost)
