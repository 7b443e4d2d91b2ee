"""Reading [observations], [fit] and [fitted]: what was counted, and which parameters are to explain it."""

from collections.abc import Collection, Mapping

import numpy as np

from ..errors import choices
from . import arrays
from .given import BY_REGION, NOISES, Observation, Unknown
from .sources import IN_TIME_KEYS, PERIOD_KEYS, layout, regions_named, with_frames_keys
from .table import Table

_KEYS = (*IN_TIME_KEYS, "count", "value", "at", "noise", "dispersion", "track")
FITTED_KEYS = ("converged", "log_likelihood", "until", "names", "spread", "loss", "noise", "rows", "read")


def read_observation(
    tables: Table, name: str, regions: Collection[str], symbols: Collection[str], axes: int
) -> Observation:
    table = with_frames_keys(tables.table(name, _KEYS))
    if ("count" in table) == ("value" in table):
        raise tables.error(name, "give exactly one of count and value")
    if (packed := table.scope.document.arrays.get(table.text("file"))) and not arrays.is_frame(packed):
        raise table.error("file", "must be a file, or a pandas DataFrame or Series")
    is_count = "count" in table
    for key in ("at",) if is_count else (*PERIOD_KEYS, "regions"):
        if key in table:
            raise table.error(key, f"does not go with {'a count' if is_count else 'a value, which is read at a point'}")
    at = None if is_count else tuple(table.constants("at"))
    if at and len(at) != axes:
        raise table.error("at", f"give one coordinate for each of the grid's {axes} axes")
    noise = table.choice("noise", NOISES) if "noise" in table else "negative-binomial" if is_count else "lognormal"
    if noise == "poisson" and "dispersion" in table:
        raise table.error("dispersion", 'Poisson noise has none; leave it out, or say noise = "negative-binomial"')
    by_region = str(table.value("dispersion", "")).lower().replace(" ", "-") in (BY_REGION, "regions")
    return Observation(
        **layout(table, regions),
        expression=table.expression("count" if is_count else "value", symbols),
        at=at,
        noise=noise,
        dispersion=BY_REGION if by_region else table.positive("dispersion") if "dispersion" in table else None,
        track=bool(table.switch("track")),
    )


def read_unknown(fit: Table, name: str, regions: Collection[str], parameters: Collection[str]) -> Unknown:
    if name not in parameters:
        raise fit.error(name, f"there is no such parameter; {choices(name, parameters)}")
    table = fit.table(name, ("range", "regions")) if isinstance(fit.value(name), Mapping) else None
    ends = table.constants("range") if table else fit.constants(name)
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf:
        raise fit.error(name, "must be [low, high], with low less than high")
    return Unknown(ends[0], ends[1], regions_named(table, "regions", regions) if table and "regions" in table else None)
