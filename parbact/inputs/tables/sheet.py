"""A frame of cells, and the table that lies in it. Columns are read by their distinct cells."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise, zip_longest
from typing import Any, Self

import numpy as np

from ...errors import CellError, DataError, choices
from ..numerals import is_count, is_marked, is_missing, is_number, points_part_thousands, read_numbers, settled_mark
from .dates import looks_like_a_time
from .headings import is_footnote, is_tags, is_total, is_units, role, words

Column = str | int  # a heading, or a place

TOP = 50  # rows, among which headings that are not known are sought
_LONGEST_TITLE = 10_000  # rows
_LONGEST_NOTES = 200  # rows
_SAMPLE = 3000  # rows
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]$)")  # but not a spreadsheet's #DIV/0!


@dataclass(eq=False)
class Sheet:
    """The rows that are neither blank nor # comments. Under `headings`, they are a table."""

    frame: Any  # of texts, with each row's line for its index
    comments: list[tuple[int, list[str]]]
    whole: Any  # the frame of the whole file
    decimal: str | None = None
    text: str = ""  # the file's, unless it is a workbook
    delimiter: str = ""
    advice: str = ""  # on why a heading may not be found
    headings: list[str] = field(default_factory=list)
    line: int = 0  # of the headings
    _distinct: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, frame: Any, **about: Any) -> Self:
        sheet = cls(frame, [], frame, **about)
        blank = np.flatnonzero(frame[0].array == "" if frame[0].dtype == "category" else sheet.texts(0) == "")
        dropped = blank[(frame.iloc[blank].to_numpy(object) == "").all(axis=1)].tolist()
        if "#" in sheet.text or not sheet.text:
            remarks = np.flatnonzero(sheet.where(0, _COMMENT.match))
            sheet.comments = [(frame.index[n], sheet.row(n)) for n in remarks[:1000]]
            dropped += remarks.tolist()
        return sheet.only(np.delete(np.arange(len(frame)), dropped)) if dropped else sheet

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def lines(self) -> np.ndarray:
        return self.frame.index.to_numpy()

    def widths(self) -> np.ndarray:
        """Gives the length of each row, without its empty last cells."""
        return self.frame.shape[1] - (self.frame.to_numpy(object) != "")[:, ::-1].argmax(axis=1)

    def has_empty_edges(self) -> bool:
        """Says whether a whole row or a whole last column is written out, but empty."""
        if self.delimiter:
            blanks = f'[{re.escape(self.delimiter)} "]*'
            is_empty_row = re.search(f"(?m)^(?=.*{re.escape(self.delimiter)}){blanks}$", self.text)
            return bool(is_empty_row) or not (self.texts(self.frame.shape[1] - 1) != "").any()
        return bool((np.diff(self.lines[self.widths() > 1]) > 1).any())

    def only(self, rows: np.ndarray | slice) -> Self:
        return replace(self, frame=self.frame.iloc[rows])

    def sample(self) -> Self:
        """Gives rows from all over a long table, in no rhythm that it may have too."""
        if len(self) <= _SAMPLE:
            return self
        return self.only(np.unique(np.random.default_rng(0).integers(len(self), size=_SAMPLE)))

    def row(self, number: int) -> list[str]:
        """Gives one row, without its empty last cells."""
        return _without_empty_end(self.frame.iloc[[number]].to_numpy(object)[0].tolist())

    def top_rows(self) -> Iterator[list[str]]:
        """Yields the rows among which a table may begin."""
        for start in range(0, min(len(self), _LONGEST_TITLE), TOP):
            yield from map(_without_empty_end, self.frame.iloc[start : start + TOP].to_numpy(object).tolist())

    @functools.cached_property
    def top(self) -> list[list[str]]:
        return list(islice(self.top_rows(), TOP))

    @functools.cached_property
    def widest(self) -> int:
        """The length of the longest row at the top. A title is shorter."""
        return max(map(len, self.top), default=0)

    def title(self) -> list[str]:
        """Gives the cells above the headings."""
        return self.whole.loc[: self.line - 1].head(TOP).to_numpy(object).ravel().tolist()

    def place(self, column: Column) -> int:
        if not isinstance(column, str):
            return column
        places = places_of(column, self.headings)
        if not places:
            raise DataError(f'no column "{column}"; {choices(column, self.headings)}')
        if len(places) > 1:
            raise DataError(f'line {self.line}: two columns have the same heading, "{column}"')
        return places[0]

    def texts(self, column: Column) -> np.ndarray:
        return self.frame[self.place(column)].to_numpy(object)

    def distinct(self, column: Column, may_repeat: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Gives each row's place among a column's distinct cells, and those in the order of the file.

        With `may_repeat`, no time is spent on a long column in which nearly all differ.
        """
        cells = self.frame[place := self.place(column)]
        if may_repeat and len(self) > _SAMPLE and cells.iloc[:_SAMPLE].nunique() > 0.9 * _SAMPLE:
            return np.arange(len(self)), self.texts(place)
        if place not in self._distinct:
            places, texts = cells.factorize()
            self._distinct[place] = places, texts.to_numpy(object)
        return self._distinct[place]

    def where(self, column: Column, test: Callable[[str], Any]) -> np.ndarray:
        """Says which rows have a cell in the column that passes a test."""
        places, texts = self.distinct(column)
        return np.array([bool(test(text)) for text in texts], bool)[places]

    @contextmanager
    def blaming(self, places: np.ndarray) -> Iterator[None]:
        """Gives a line to a fault in one of the distinct cells, among which the rows have these places."""
        try:
            yield
        except CellError as error:
            row = np.argwhere(places == error.place)[0, 0]
            raise DataError(f"line {self.lines[row]}: {error}") from None

    def numbers(self, *columns: Column) -> np.ndarray:
        """Gives [row, column], with NaN for missing values."""
        return self.bounds(columns)[0]

    def bounds(
        self, columns: Sequence[Column], are_whole: bool = False, has_ranges: bool = False, blank: float = math.nan
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Gives the least that each cell may be and, if some are ranges, the most. All have one decimal mark."""
        import pandas

        if len(columns) == 1:
            places, texts = self.distinct(columns[0], may_repeat=True)
        else:
            places, texts = pandas.factorize(self.frame[list(map(self.place, columns))].to_numpy(object).ravel())
        with self.blaming(places := places.reshape(len(self), len(columns))):
            mark = self.decimal or self._decimal_mark(texts, are_whole)
            least, most = read_numbers(texts, mark, has_ranges, blank)
        return least[places], None if most is least else most[places]

    def _decimal_mark(self, texts: np.ndarray, are_whole: bool) -> str:
        """It is settled by a number that reads only one way: among these cells, or else in the file."""
        if mark := settled_mark(texts):
            return mark
        if not (marked := list(filter(is_marked, texts))):
            return "."
        signs = set("".join(marked)) & set(".,")
        if are_whole and signs == {","}:
            return "."
        if are_whole and signs == {"."} and points_part_thousands(texts):
            return ","
        if mark := settled_mark(chain.from_iterable(self.whole[n].unique() for n in self.whole)):
            return mark
        usually_has_points = self.delimiter not in (";", "")
        if signs == {"."} and are_whole != usually_has_points:
            return "," if are_whole else "."
        doubt = f'"{marked[0]}" may have decimals or thousands; say decimal = "," or decimal = "."'
        raise CellError(texts.tolist().index(marked[0]), doubt)

    def under(self, line: int, headings: list[str]) -> Self:
        """Gives the rows below a line as a table."""
        below = self.frame.iloc[self.frame.index.searchsorted(line, "right") :]
        return replace(self, frame=below, headings=headings, line=line)

    def table(self, *required: str, fits: Callable[[list[str]], bool] = lambda row: True) -> Self:
        """Gives what lies under the first row that has the required headings, and fits. All above it is a title."""
        for line, row in self._possible_headings():
            if all(places_of(name, row) for name in required) and fits(row):
                return self.under(line, row)
        headings: list[str] = max(self.top[:20], key=len, default=[])
        for name in required:
            if not places_of(name, headings):
                raise DataError(f'no column "{name}"; {choices(name, headings)}{self.advice}')
        raise DataError(f"it has no row of headings that suits these keys{self.advice}")

    def likeliest_table(self, fits: Callable[[list[str]], bool]) -> Self:
        """Where no heading is known, the first row that fits has them, unless it merely groups those of the next."""
        table = self.table(fits=fits)
        below = table.row(0) if len(table) > 1 else []
        is_heading = fits(below) and not any(re.match(r"\d", cell) for cell in below)
        if is_heading and sum(map(bool, map(role, below))) > max(1, sum(map(bool, map(role, table.headings)))):
            return self.under(table.lines[0], below)
        return table

    def _possible_headings(self) -> Iterator[tuple[int, list[str]]]:
        """Many programs begin the headings with a #. A lone one heads the rows' numbers, if a column is left for it."""
        yield from zip(self.frame.index, self.top_rows(), strict=False)
        for line, (first, *others) in self.comments:
            is_mark = first == "#" and len(others) >= self.under(line, []).sample().widths().max(initial=0)
            yield line, others if is_mark else [first.lstrip("# "), *others]
            yield line, [first, *others]

    def picked(self, label: str, is_name_or_time: Callable[[str], bool]) -> Self | None:
        """Gives the table in which a label such as "cases" heads a column for each region or time, if there is one.

        Those columns are headed with their regions or times, and those of other labels, such as "deaths", with nothing.
        """
        table = self._picked_from_two_rows(label)
        return self._picked_from_one_row(label, is_name_or_time) if table is None else table

    def _picked_from_one_row(self, label: str, is_name_or_time: Callable[[str], bool]) -> Self | None:
        """The headings are such as North_cases, or "Cases January 2024"."""
        affix = re.compile(rf"^{re.escape(label)}[\W_]+|[\W_]+{re.escape(label)}$", re.IGNORECASE)
        for line, row in zip(self.lines, self.top, strict=False):
            if places_of(label, row):
                break
            rests = {n: affix.sub("", cell) for n, cell in enumerate(row) if affix.search(cell)}
            if sum(map(is_name_or_time, rests.values())) > 1:
                is_rival = re.compile(rf"\b({'|'.join(map(words, rests.values()))})\b").search
                others = ["" if is_rival(words(cell)) else cell for cell in row]
                return self.under(line, [rests.get(n, cell) for n, cell in enumerate(others)])
        return None

    def _picked_from_two_rows(self, label: str) -> Self | None:
        """The label is repeated in the lower row, and each upper heading spans the blanks that follow it."""
        for number, (upper, lower) in enumerate(pairwise(self.top), 1):
            chosen = places_of(label, lower)
            if len(chosen) < 2 or any(map(is_number, lower)):
                continue
            repeated = {heading for heading in lower if heading and lower.count(heading) > 1}
            headings = []
            span = ""
            for place, (above, below) in enumerate(zip_longest(upper, lower, fillvalue="")):
                span = above or span
                if place in chosen:
                    headings.append(span)
                elif below in repeated or (place > chosen[0] and not below):
                    headings.append("")
                else:
                    headings.append(below or above)
            return replace(self.under(self.lines[number], headings), line=self.lines[number - 1])
        return None

    def without_margins(self, key: Column, notes: list[str], is_name: Callable[[str], bool] = lambda _: False) -> Self:
        """Drops a table's tags, units, totals, footnotes and repeated headings. `key` tells its rows apart."""
        place = self.place(key)
        start = 0
        stop = len(self)
        if stop and is_tags(self.row(0)):
            start += 1
        if stop - start > 1 and is_units(self.row(start), self.row(start + 1), place):
            notes.append(f"line {self.lines[start]} is skipped as a row of units")
            start += 1
        while stop > start:
            last = self.row(stop - 1)
            label = next((cell for cell in (*last[place : place + 1], *last) if not is_missing(cell)), "")
            if is_name(label):
                break
            if is_total(label):
                stop -= 1
                notes.append(f"line {self.lines[stop]} is skipped as a row of totals")
            elif (first := self._first_footnote(start, stop, is_name)) is not None:
                more = ", with those below it" if first < stop - 1 else ""
                notes.append(f"line {self.lines[first]} is skipped as a footnote{more}")
                stop = first
            else:
                break
        hidden = [
            line
            for line, row in self.comments
            if line > self.line and 1 < len(row) == len(self.headings) and not is_tags(row)
        ]
        if hidden:
            notes.append(f"rows that begin with # are skipped as comments: {len(hidden):,}, from line {hidden[0]}")
        table = self.only(slice(start, stop)).without_repeated_headings(place, notes)
        table.require_headings(self.row(0) if len(self) else [])
        return table

    def without_repeated_headings(self, place: int, notes: list[str]) -> Self:
        """Files that have been joined, and pages that have been copied, each bring their own."""
        headings = self.whole.loc[self.line].to_numpy(object)
        alike = np.flatnonzero(self.frame[place].array == headings[place])
        repeats = alike[(self.frame.iloc[alike].to_numpy(object) == headings).all(axis=1)]
        if not len(repeats):
            return self
        notes.append(f"rows that repeat the headings are skipped: {len(repeats):,}, from line {self.lines[repeats[0]]}")
        return self.only(np.delete(np.arange(len(self)), repeats))

    def _first_footnote(self, start: int, stop: int, is_name: Callable[[str], bool]) -> int | None:
        """Gives the first remark below the last row of data. The notes that follow it may be written anyhow."""
        if len(self.headings) < 2:
            return None
        first = None
        for number in reversed(range(start, stop)[-_LONGEST_NOTES:]):
            row = self.row(number)
            is_remark = is_footnote(row)
            if any(is_name(cell) or (not is_remark and (is_count(cell) or looks_like_a_time(cell))) for cell in row):
                break
            if is_remark:
                first = number
        return first

    def require_headings(self, first_row: Sequence[str] = ()) -> None:
        """Refuses a cell that has no heading above it."""
        is_beyond = (self.frame.iloc[:, len(self.headings) :].to_numpy(object) != "").any(axis=1)
        if not is_beyond.any():
            return
        said = f"line {self.lines[is_beyond.argmax()]} has more cells than the headings"
        if len(first_row) > len(self.headings) and not any(map(is_count, first_row)):
            raise DataError(f'{said}, which seem to take two rows; give the lower one, as in column = "cases"')
        raise DataError(f"{said}; is a comma a decimal mark?")


def places_of(name: str, headings: list[str]) -> list[int]:
    """Gives the columns that have a heading exactly, or else whatever its case and spaces."""
    exact = [n for n, heading in enumerate(headings) if heading == name]
    return exact or [n for n, heading in enumerate(headings) if heading.casefold().split() == name.casefold().split()]


def _without_empty_end(row: list[str]) -> list[str]:
    while row and row[-1] == "":
        row.pop()
    return row
