"""The files that a case draws on, with the keys that say how to read them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ..expressions.tree import Expression

NOISES = ("negative-binomial", "poisson", "normal", "lognormal")
BY_REGION = "by-region"  # an observation's dispersion
INTERPOLATE = "interpolate"  # a series' fill
MONTH, BETWEEN_ROWS = "month", "between-rows"  # periods
TRUSTS = ("times", "periods", "totals", "parts", "names", "points")  # what a table may be taken at its word in


@dataclass(frozen=True, kw_only=True)
class TableFile:
    """A file, and how to read it if it is a table."""

    path: Path
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    nodata: float | Literal[False] | None = None  # a number that stands for no data. False says that none does
    array: bytes | None = field(default=None, repr=False)  # packed, if one stands in for the file


@dataclass(frozen=True, kw_only=True)
class MapFile(TableFile):
    """A raster that is constant in time."""

    variable: str | None = None
    fill: float | None = None
    first_row: str | None = None
    counts: bool = False
    crs: str | Literal[False] | None = None  # False for the grid's own, whatever the file says
    outside: str | None = None  # what becomes of counts beyond the domain
    units: str | Literal[False] | None = None  # of its counts, in the place of the file's. False for none
    select: tuple[tuple[str, float], ...] = ()  # a coordinate for each dimension that is no axis

    varies_in_time = False


@dataclass(frozen=True, kw_only=True)
class VaryingMapFile(MapFile):
    """A raster with a slice for each of several times."""

    time: str | None  # the dimension
    origin: str | None
    has_own_origin: bool = True
    repeat: float | bool
    accumulated: str | bool | None = None
    known_ahead: bool = False

    varies_in_time = True


@dataclass(frozen=True, kw_only=True)
class Layout(TableFile):
    """Where a table has its times, its regions and its numbers. Which of these keys are given decides its shape."""

    time: tuple[str, ...] = ()  # headings
    regions: str | None = None
    column: str | None = None
    row: str | None = None
    line_list: bool = False

    region: str | None = None
    where: tuple[tuple[str, tuple[str, ...]], ...] = ()
    origin: str | None = None
    has_own_origin: bool = True  # if it has only the case's, its times may be numbers too
    date_format: str | None = None
    weeks: str | None = None
    dated: str | None = None
    period: float | str | None = None
    cumulative: bool | None = None
    year: int | None = None  # of the first time, if the times have none
    sum: bool = False
    absent: str | None = None
    unmatched: str | None = None
    trust: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class LinksFile(TableFile):
    """A table of the weights of links between regions."""

    column: str | None = None  # of the weights, if it has a row for each pair
    rows: str | None = None  # "origins" or "destinations", in the place of what the table says


@dataclass(frozen=True, kw_only=True)
class SeriesFile(Layout):
    """A time series, for the whole domain or for each region."""

    counts: bool = False
    outside: str | None = None
    repeat: float | bool = False
    fill: float | str | None = None
    known_ahead: bool = False

    varies_in_time = True


@dataclass(frozen=True, kw_only=True)
class RegionTable(Layout):
    """A table with one number for each region."""

    counts: bool
    outside: str | None = None  # what becomes of the count of a region that is only partly on land
    fill: float | None

    varies_in_time = False


Source = MapFile | SeriesFile | RegionTable


@dataclass(frozen=True, kw_only=True)
class Observation(Layout):
    """The expression is read `at` a point, or else integrated over a region or the domain, and over a period."""

    expression: Expression
    at: tuple[float, ...] | None
    noise: str
    dispersion: float | str | None
    track: bool
    tails: float | None = None
    burst: float | None = None
    sparse: float | None = None
    completeness: tuple[float, ...] = ()  # of the last period, of the one before, and so on
    generation_time: tuple[float, float] | None = None  # its mean and its deviation


@dataclass(frozen=True)
class Unknown:
    """A parameter to fit."""

    low: float
    high: float
    regions: str | None
    likely: tuple[float, ...] = ()  # the ends of the prior's middle 95%


@dataclass(frozen=True)
class Drift:
    """How a parameter's logarithm drifts in time. What is None is left to a fit."""

    regions: str | None
    size: float | None
    memory: float | None
    shared: float | None


@dataclass(frozen=True)
class Links:
    """A matrix from region to region: a file's, or an expression of the `distance` between their centres."""

    regions: str
    file: LinksFile | None
    weight: Expression | None
    reverse: bool
    may_lose: bool = False  # what they take to a region whose divisor is 0
