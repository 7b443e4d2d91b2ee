"""Reading [observations], [drift] and [fit]: what was counted, and which parameters are to explain it."""

from collections.abc import Collection, Mapping

import numpy as np

from .. import limits
from ..errors import choices
from ..expressions.tree import ZERO
from ..geo.projection import may_be_degrees
from . import arrays
from .given import BY_REGION, NOISES, Drift, Observation, Unknown
from .sources import IN_TIME_KEYS, PERIOD_KEYS, layout, regions_named, with_frames_keys
from .table import Table

_OF_REPORTS = "completeness", "generation_time"
_KEYS = (
    *IN_TIME_KEYS,
    *_OF_REPORTS,
    "count",
    "value",
    "at",
    "noise",
    "dispersion",
    "track",
    "tails",
    "burst",
    "sparse",
)
FITTED_KEYS = (
    "format",
    "first",
    "converged",
    "log_likelihood",
    "until",
    "as_of",
    "names",
    "spread",
    "loss",
    "noise",
    "drift",
    "rows",
    "read",
    "remarks",
)


def read_observation(
    tables: Table, name: str, regions: Collection[str], symbols: Collection[str], axes: int
) -> Observation:
    table = with_frames_keys(tables.table(name, _KEYS))
    is_count = "count" in table or not axes  # with no grid there is no model, and so no expression
    if axes and ("count" in table) == ("value" in table):
        raise tables.error(name, "give exactly one of count and value")
    if (packed := table.scope.document.arrays.get(table.text("file"))) and not arrays.is_frame(packed):
        raise table.error("file", "must be a file, or a pandas DataFrame or Series")
    for key in ("at",) if is_count else (*PERIOD_KEYS, "regions"):
        if key in table:
            raise table.error(key, f"does not go with {'a count' if is_count else 'a value, which is read at a point'}")
    at = None if is_count else tuple(table.constants("at"))
    if at and len(at) != axes:
        raise table.error("at", f"give one coordinate for each of the grid's {axes} axes")
    if at and table.scope.replaced_projection and not may_be_degrees(*at):
        table.scope.refuse_position((*table.key, "at"), "give [longitude, latitude]")
    noise = table.choice("noise", NOISES) if "noise" in table else "negative-binomial" if is_count else "lognormal"
    if noise == "poisson" and "dispersion" in table:
        raise table.error("dispersion", 'Poisson noise has none; leave it out, or say noise = "negative-binomial"')
    by_region = table.value("dispersion", None) == BY_REGION
    return Observation(
        **layout(table, regions),
        expression=table.expression("count" if is_count else "value", symbols) if axes else ZERO,
        at=at,
        noise=noise,
        dispersion=BY_REGION if by_region else table.positive("dispersion") if "dispersion" in table else None,
        track=bool(table.switch("track")),
        tails=table.positive("tails") if "tails" in table else None,
        burst=_scale(table, "burst"),
        sparse=_scale(table, "sparse"),
        completeness=_completeness(table, is_count),
        generation_time=_generation_time(table),
    )


def _completeness(table: Table, is_count: bool) -> tuple[float, ...]:
    if "completeness" not in table:
        return ()
    is_list = isinstance(table.value("completeness"), list)
    shares = table.constants("completeness") if is_list else [table.constant("completeness")]
    if not (is_count and all(0 < share <= 1 for share in shares)):
        raise table.error("completeness", "must be shares of a count, above 0 and at most 1, as in [0.4, 0.8]")
    return tuple(shares)


def _generation_time(table: Table) -> tuple[float, float] | None:
    if "generation_time" not in table:
        return None
    law = table.table("generation_time", ("mean", "sd"))
    if (deviation := law.constant("sd")) < 0:
        raise law.error("sd", "cannot be negative")
    return law.positive("mean"), deviation


def _scale(table: Table, key: str) -> float | None:
    if key not in table:
        return None
    if not 0 <= (scale := table.constant(key)) <= 10:
        raise table.error(key, f"is the scale of a logarithm, and must be from 0 to 10, but is {scale:g}")
    return scale


def read_drift(tables: Table, name: str, regions: Collection[str], parameters: Collection[str]) -> Drift:
    if name not in parameters:
        raise tables.error(name, f"there is no such parameter; {choices(name, parameters)}")
    if tables.value(name) is True:
        return Drift(None, None, None, None)
    table = tables.table(name, ("regions", "size", "memory", "shared"))
    shared = table.constant("shared") if "shared" in table else None
    if not 0 <= (shared or 0) <= 1:
        raise table.error("shared", f"is a share, and must be from 0 to 1, but is {shared:g}")
    regions_name = regions_named(table, "regions", regions) if "regions" in table else None
    return Drift(regions_name, _scale(table, "size"), table.positive("memory") if "memory" in table else None, shared)


def read_ensemble(table: Table) -> tuple[int, int]:
    """Gives the number of members and the seed."""
    members = table.constant("members", 32)
    seed = table.constant("seed", 0)
    for key, value, least, most in (("members", members, 2, limits.MEMBERS), ("seed", seed, 0, 2**53)):
        if value % 1 or not least <= value <= most:
            raise table.error(key, f"must be a whole number from {least} to {most:,}, but is {value:g}")
    return int(members), int(seed)


def read_unknown(fit: Table, name: str, regions: Collection[str], parameters: Collection[str]) -> Unknown:
    """Reads one entry of [fit]: a range, or a table with a range, regions and a prior."""
    if name not in parameters:
        raise fit.error(name, f"there is no such parameter; {choices(name, parameters)}")
    table = fit.table(name, ("range", "regions", "likely")) if isinstance(fit.value(name), Mapping) else None
    ends = table.constants("range") if table else fit.constants(name)
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf:
        raise fit.error(name, "must be [low, high], with low less than high")
    likely = table.constants("likely") if table and "likely" in table else []
    if table and "likely" in table:
        if not (len(likely) == 2 and likely[0] < likely[1] and (likely[0] > 0 or ends[0] <= 0)):
            above_zero = ", and above zero" if ends[0] > 0 else ""
            raise table.error("likely", f"must be [low, high], with low less than high{above_zero}")
        if not (likely[0] < ends[1] and ends[0] < likely[1]):
            raise table.error("likely", "it lies outside the range")
    regions_name = regions_named(table, "regions", regions) if table and "regions" in table else None
    return Unknown(ends[0], ends[1], regions_name, tuple(likely))
