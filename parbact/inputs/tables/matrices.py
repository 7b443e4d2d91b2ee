"""Matrices from region to region: square, or long with a row for each pair."""

import re
from collections.abc import Sequence

import numpy as np

from ...case.sources import LinksFile
from ...errors import CellError, DataError
from ...expressions.routes import LinkWeights
from ...geo.names import Names, likeliest
from ..numerals import Codes, is_missing, is_number
from .files import open_sheet
from .headings import has_role, may_head_a_region, role, words
from .naming import choose_names, require_named
from .report import only_one
from .sheet import TOP, Sheet


def read_pairs(source: LinksFile, names: Names, key: str) -> LinkWeights:
    """`key` is that of the regions."""
    require_named(names, key)
    sheet = open_sheet(source)
    table = sheet.likeliest_table(lambda row: len(row) > 1 and 2 * len(row) > sheet.widest)
    if list(map(names.knows, table.headings)) == [True, True, False] and is_number(table.headings[2]):
        raise DataError(f"line {table.line}: it needs a row of headings above this one, such as from,to,trips")
    is_square = any(map(names.knows, table.headings[1:]))
    ends = _naming_columns(table, names, is_square)
    table = table.without_margins(ends[0], [], names.knows)
    if not len(table):
        raise DataError("it has no pairs of regions")
    by = choose_names({0: (table.headings[ends[0]], table.distinct(ends[0])[1].tolist())}, names)[1]

    def regions_in(column: int) -> np.ndarray:
        places, texts = table.distinct(column)
        with table.blaming(places):
            return _regions(texts, by, key)[places]

    firsts = regions_in(ends[0])
    lines = table.lines
    if is_square:
        columns = [n for n in range(len(table.headings)) if n != ends[0] and _is_of_a_region(table, n, by)]
        try:
            seconds = np.tile(_regions([table.headings[n] for n in columns], by, key), len(table))
        except CellError as error:
            raise DataError(f"line {table.line}: {error}") from None
        firsts = firsts.repeat(len(columns))
        lines = lines.repeat(len(columns))
        weights = table.numbers(*columns).ravel()
        is_turned = _direction(table.headings[ends[0]]) == "destinations"
    else:
        seconds = regions_in(ends[1])
        weights = table.numbers(_weights_column(table, ends, source))[:, 0]
        if np.isnan(weights).any():
            raise DataError(
                f"line {lines[np.isnan(weights).argmax()]}: the pair has no number; write 0, or leave it out"
            )
        first, second = (_direction(table.headings[n]) for n in ends)
        is_turned = first != second and (first == "destinations" or second == "origins")
    if source.rows == "destinations" or (is_turned and not source.rows):
        firsts, seconds = seconds, firsts
    return _checked(LinkWeights(firsts, seconds, np.nan_to_num(Codes(source)(weights))), lines, names)


def _direction(heading: str) -> str | None:
    """Says what a column of names holds. A corner such as "to / from" names the rows first, unless it points along."""
    roles = [
        "origins" if has_role(word, "origin", "start") else "destinations"
        for word in words(heading).split()
        if has_role(word, "origin", "start", "destination") or word in ("end", "work")
    ]
    if not roles:
        return None
    if len(set(roles)) == 1 and re.search(r"(→|>)$", heading):
        return "origins" if roles[0] == "destinations" else "destinations"
    return roles[0]


def _naming_columns(table: Sheet, names: Names, is_square: bool) -> list[int]:
    """Gives the column of a square's names, or the two of a long table's, in the order of the file."""
    sample = table.sample()
    scores = {}
    for place, heading in enumerate(table.headings):
        cells = sample.distinct(place)[1]
        known = [cell for cell in cells if names.knows(cell)]
        if not (is_square and place and names.knows(heading)):
            # Weights may pass for the numbers of regions, so names and headings count for more.
            scores[place] = (
                any(not is_number(cell) for cell in known),
                bool(_direction(heading)),
                len(known) / max(len(cells), 1),
            )
    ranked = sorted(scores, key=lambda place: scores[place], reverse=True)
    if is_square:
        return ranked[:1]
    if len(table.headings) < 3:
        raise DataError(f"line {table.line}: it needs columns for the origin, the destination and a number")
    # Beside the codes of both ends, a table may have their names.
    first = ranked[0]
    direction = _direction(table.headings[first])
    opposite = [place for place in ranked[1:] if not direction or _direction(table.headings[place]) != direction]
    others = [place for place in opposite if not (table.texts(place) == table.texts(first)).all()]
    return sorted([first, (others or opposite or ranked[1:])[0]])


def _is_of_a_region(table: Sheet, place: int, by: Names) -> bool:
    """Says whether a square's column must be some region's. A total, a population or a code need not."""
    heading = table.headings[place]
    cells = table.distinct(place)[1]
    has_numbers = any(map(is_number, cells)) or (bool(heading) and all(map(is_missing, cells)))
    return by.has(heading) or (has_numbers and (may_head_a_region(heading) or (not heading and place > 0)))


def _weights_column(table: Sheet, ends: list[int], source: LinksFile) -> int:
    if source.column:
        return table.place(source.column)
    headings = table.headings
    others = [n for n in range(len(headings)) if n not in ends]
    numbers = [n for n in others if any(map(is_number, table.distinct(n)[1][:TOP]))] or others
    for places in (
        numbers,
        [n for n in numbers if role(headings[n]) in ("count", "flow", "value")],
        [n for n in numbers if may_head_a_region(headings[n]) and not has_role(headings[n], "origin", "destination")],
    ):
        if len(places) == 1:
            return places[0]
    return table.place(only_one([headings[n] for n in numbers], "column", "hold the weights"))


def _regions(spellings: Sequence[str] | np.ndarray, by: Names, key: str) -> np.ndarray:
    for place, spelling in enumerate(spellings):
        if not spelling:
            raise CellError(place, "a name is missing")
        if not by.has(spelling):
            alias = f'{{ "{spelling}" = "{likeliest(spelling, by.names) or "its region"}" }}'
            raise CellError(
                place,
                f'"{spelling}" is none of the regions "{key}"; if it is one, give regions.{key}.aliases = {alias}',
            )
    return np.array([by.find(spelling) for spelling in spellings], int)


def _checked(pairs: LinkWeights, lines: np.ndarray, names: Names) -> LinkWeights:
    origins, destinations, weights = pairs
    if not len(weights):
        raise DataError("it has no pairs of regions")
    if (weights < 0).any():
        raise DataError(
            f"line {lines[weights.argmin()]}: {weights.min():g} cannot be a link's weight, since it is negative"
        )
    order = np.argsort(keys := origins * len(names.names) + destinations, kind="stable")
    if (twice := np.diff(keys[order]) == 0).any():
        first, second = order[twice.argmax() :][:2]
        pair = f'"{names.names[origins[first]]}" to "{names.names[destinations[first]]}"'
        raise DataError(f"lines {lines[first]} and {lines[second]} both give the link from {pair}")
    return LinkWeights(*(array[weights != 0] for array in pairs))
