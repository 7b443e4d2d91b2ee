"""A table's numbers by time and name, before they are given their regions and their periods."""

import re
from typing import NamedTuple

import numpy as np

from ...model import limits
from ...model.calendar import DAY
from ...model.given import MONTH, Layout, Observation
from ...model.places.names import Names, plain
from ..codes import Codes
from ..data_error import DataError
from .account import Account, so_many, some_of
from .advice import other_keys
from .dates import read_origin
from .files import open_sheet
from .margins import is_total
from .naming import require_regions
from .numerals import is_number
from .periods import MONTH_DAYS, months_later
from .shapes import Entries, Shape
from .times import Times

_FEW_CASES = 3
_LONG_GAP = 4  # periods


class Rows(NamedTuple):
    times: Times  # distinct, and in order
    parts: list[tuple[int, str]]  # each name's region and spelling
    values: np.ndarray  # [time, name]
    lines: np.ndarray
    columns: list[str]  # the regions
    account: Account

    def first(self, count: int) -> "Rows":
        """As if the file had no more. Nothing is said of them again."""
        times = self.times._replace(values=self.times.values[:count])
        return self._replace(times=times, values=self.values[:count], lines=self.lines[:count], account=Account())


def read_rows(source: Layout, names: Names | None, codes: Codes) -> Rows:
    sheet, account = open_sheet(source), Account()
    try:
        if isinstance(source, Observation) and source.column and not source.time:
            raise DataError("counts need a time")
        entries = Shape(sheet, source, names, account).entries()
        if names:
            _account_for_names(entries, source, names, account)
        times, parts, values, lines = _by_name(entries._replace(values=codes(entries.values)), source, account)
    except DataError as error:
        advice = other_keys(sheet, source, names)
        raise DataError(f"{error}{advice.removeprefix('.') if str(error).endswith('?') else advice}") from None
    if isinstance(source, Observation) and not source.at and source.noise != "normal":
        _drop_negative(values, lines, account)
    return Rows(times, parts, values, lines, names.names if names else entries.spellings, account)


def _account_for_names(entries: Entries, source: Layout, names: Names, account: Account) -> None:
    is_observed = isinstance(source, Observation)
    may_lack = is_observed or isinstance(getattr(source, "fill", None), float)
    require_regions(names, set(entries.regions), account.strays, str(source.regions), may_lack)
    spellings: dict[int, dict[str, None]] = {}
    for spelling, region in zip(entries.spellings, entries.regions, strict=True):
        spellings.setdefault(region, {})[spelling] = None
    account.spellings = {name: " + ".join(spellings.get(n, ())) or None for n, name in enumerate(names.names)}
    rows, strays = account.stray_rows, [one for one in account.strays if not is_total(one)]
    sums, is_lacking = account.stray_sums, len(spellings) < len(names.names)
    left_out, kept = sum(sums.values()), np.nansum(entries.values) if sums else 0
    if not (rows or (strays and (left_out or is_lacking))):
        return
    said = (
        f"{so_many(rows, 'row') if rows else so_many(len(account.strays), 'column')} of no region left out:"
        f" {some_of(strays or account.strays)}"
    )
    # A column for the whole country has the sum of the others, whatever its heading.
    if is_observed and left_out and (rows or is_lacking or not np.isclose(left_out, kept, 0.01)):
        said += f", with {left_out / (left_out + kept):.0%} of the counts"
        if largest := max(filter(None, sums), key=sums.__getitem__, default=None):
            said += (
                f"; if one is a region or a part of one, give regions.{source.regions}.aliases ="
                f' {{ "{largest}" = "its region" }}'
            )
        account.warnings.append(said + account.about_nameless)
    else:
        account.notes.append(said + account.about_nameless)


def _by_name(
    entries: Entries, source: Layout, account: Account
) -> tuple[Times, list[tuple[int, str]], np.ndarray, np.ndarray]:
    """The distinct times, each name's region and spelling, and the values and their lines as [time, name]."""
    import pandas

    times, table = entries.times or Times(np.zeros((1, 1))), entries.table
    if source.line_list:
        times, rows = _counted_by_period(times, table.lines, source, account)
    elif (np.diff(flat := times.values.ravel()) > 0).all():
        times, rows = times._replace(values=flat), np.arange(len(flat)).reshape(times.values.shape)
    else:
        rows, distinct = pandas.factorize(flat, sort=True)
        times, rows = times._replace(values=distinct), rows.reshape(times.values.shape)
    keys = [(region, plain(one)) for region, one in zip(entries.regions, entries.spellings, strict=True)]
    numbers = {key: n for n, key in enumerate(dict.fromkeys(keys))}
    groups, spelt = int(entries.groups.max(initial=0)) + 1, dict(zip(keys[::-1], entries.spellings[::-1], strict=True))
    parts = [(key[0], spelt[key]) for key in numbers for _ in range(groups)]
    shape = len(times.values), len(parts)
    if shape[0] * shape[1] > limits.TABLE_CELLS:
        raise DataError(
            f"it has {shape[0]:,} times for {shape[1]:,} names, and the limit is {limits.TABLE_CELLS:,} pairs"
        )
    names = np.array([numbers[key] for key in keys], int)[entries.names]
    places = np.broadcast_to(
        rows * shape[1] + (names * groups + entries.groups if groups > 1 else names), entries.values.shape
    )
    if source.line_list:
        counts = np.bincount(places[rows >= 0], minlength=shape[0] * shape[1]).reshape(shape)
        return times, parts, counts.astype(float), np.full(shape, table.line)
    values, lines = np.full(shape, np.nan), np.zeros(shape, np.int32)
    values.ravel()[places], lines.ravel()[places] = entries.values, table.lines[:, None]
    if np.count_nonzero(lines) < places.size:
        raise _twice(entries, places, parts, source)
    return times, parts, values, lines


def _twice(entries: Entries, places: np.ndarray, parts: list[tuple[int, str]], source: Layout) -> DataError:
    table, order = entries.table, np.argsort(places, axis=None, kind="stable")
    pair = order[np.argmax(np.diff(places.ravel()[order]) == 0) :][:2]
    (first, second), name = table.lines[pair // places.shape[1]], parts[places.ravel()[pair[0]] % len(parts)][1]
    if first == second:
        same = "have the same time" if entries.names.shape[1] == 1 else f'are both the region "{name}"'
        return DataError(f"line {table.line}: two columns {same}")
    same = "have the same time" if source.time else "are alike"
    if source.regions and len(entries.names) > 1:
        same = f'are both the region "{name}"{" at the same time" * bool(source.time)}'
    columns = zip(table.headings, table.row(first), table.row(second), strict=True)
    apart = [
        (heading, one)
        for heading, one, other in columns
        if _meaning(one) != _meaning(other) and heading not in (source.column, *entries.spellings)
    ]
    advice = ""
    if apart and (places.shape[1] == 1 or entries.names.shape[1] > 1 or not is_number(apart[0][1])):
        heading, cell = min(apart, key=lambda one: len(table.sample().distinct(table.headings.index(one[0]))[1]))
        advice = (
            f'. They differ under "{heading}": choose with where = {{ "{heading}" = "{cell}" }}, or give a list to add'
            f" up"
        )
    return DataError(f"lines {first} and {second} {same}{advice}")


def _meaning(cell: str) -> tuple[str, list[str]]:
    """Names match whatever their punctuation, but the ages <5 and >5 are two."""
    return plain(cell), re.findall("[<>=≤≥+]", cell)


def _counted_by_period(times: Times, lines: np.ndarray, source: Layout, account: Account) -> tuple[Times, np.ndarray]:
    """The starts of the whole periods from t = 0, and each case's among them, or −1."""
    at, period = times.values, MONTH if times.unit == MONTH else source.period or 7
    last = at.max(initial=0) + (31 if times.unit == MONTH else 7 if times.unit else (at % 1 == 0).all())
    if last / (MONTH_DAYS if period == MONTH else float(period)) > limits.PERIODS:
        raise DataError(f"its last case lies over {limits.PERIODS:,} periods ahead; is that time mistyped?")
    if period != MONTH:
        edges = (at.min(initial=0) % 7 if times.unit else 0) + float(period) * np.arange(last / float(period) + 2)
    elif source.origin:
        origin = read_origin(source.origin)
        edges = months_later((origin.astype("datetime64[M]") - origin) / DAY, np.arange(int(last / 28) + 2), origin)
    else:
        raise DataError('months need the date of t = 0: give origin = "2024-01-01", here or under [time]')
    edges = edges[(edges >= 0) & (edges <= last * (1 + 1e-12))]
    if len(edges) < 2:
        raise DataError("its cases fill no whole period after t = 0; is the origin right?")
    rows = edges.searchsorted(at * (1 + 1e-12), "right") - 1
    _doubt_last_cases(rows.ravel(), lines, account)
    for count, why in (((rows < 0).sum(), "before the first"), ((rows == len(edges) - 1).sum(), "after the last")):
        if count:
            account.notes.append(f"{so_many(count, 'case')} {why} whole period left out")
    rows[rows == len(edges) - 1] = -1
    return times._replace(values=edges[:-1]), rows


def _doubt_last_cases(periods: np.ndarray, lines: np.ndarray, account: Account) -> None:
    """The list is taken to go on to its last case, so a mistyped year makes zeros of all the periods up to it."""
    counts = np.bincount(periods + 1)
    filled = np.flatnonzero(counts)
    gaps, after = np.diff(filled) - 1, len(periods) - counts[filled].cumsum()[:-1]
    longest_before = np.maximum.accumulate(np.r_[0, gaps])[:-1]
    is_few = (after <= max(_FEW_CASES, len(periods) / 50)) & (2 * after < len(periods))
    if (is_odd := is_few & (gaps >= _LONG_GAP) & (gaps > 2 * longest_before)).any():
        n = is_odd.argmax()
        account.warnings.append(
            f"line {lines[(periods >= filled[n]).argmax()]} comes after {gaps[n]:,} periods with no case, which count"
            f" as zeros, and only {so_many(after[n], 'case')} can vouch for them; mend its date if it is mistyped"
        )


def _drop_negative(values: np.ndarray, lines: np.ndarray, account: Account) -> None:
    if (is_negative := values < 0).any():
        first = f"{values[is_negative][lines[is_negative].argmin()]:g} in line {lines[is_negative].min()}"
        account.warnings.append(f"{so_many(is_negative.sum(), 'negative count')} taken as not observed, from {first}")
        values[is_negative] = np.nan
