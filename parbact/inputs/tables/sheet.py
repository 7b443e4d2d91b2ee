"""The cells of a CSV file or a workbook. Where a number could be read two ways, this says so and never guesses."""

import copy
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from ..data_error import DataError
from .dates import read_dates
from .numerals import has_mark, read_numbers, settled_mark

COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]$)")  # but not a spreadsheet's #DIV/0!

MOST_COMMENTS = 1000
_LONGEST_TITLE = 10_000  # rows
_SAMPLE_CELLS = 2**11
_BLOCK_CELLS = 2**20


def trimmed(text: str) -> str:
    return text.strip().strip("\u200b\ufeff")


class Sheet(ABC):
    """Rows count from 0, and leave out those that are blank or a # comment."""

    lines: np.ndarray  # of each row, in the file or the workbook
    widths: np.ndarray  # of each row, without its empty last cells
    has_empty_edges: bool  # whether a whole row or a whole last column is written out, but empty
    comments: list[tuple[int, list[str]]]  # the first few, each with its line
    advice = ""  # on why a heading may not be found
    _BY_ROW: tuple[str, ...]  # the attributes that have an entry for each row
    _point_is_decimal: bool  # in 1.500, where no other number settles it

    def __init__(self, decimal: str | None) -> None:
        self._decimal, self._whole = decimal, None

    def only(self, rows: np.ndarray) -> Self:
        """With some of the rows."""
        part = copy.copy(self)
        vars(part).update({name: getattr(self, name)[rows] for name in self._BY_ROW}, _whole=self._whole or self)
        return part

    def distinct(self, rows: range, column: int) -> tuple[np.ndarray, np.ndarray]:
        """A number for each cell, the same for those that are alike; and the first row with each number."""
        import pandas

        numbers = self._numbered(rows, column)
        numbers = pandas.factorize(self.texts(rows, [column])[:, 0])[0] if numbers is None else numbers
        return numbers, rows.start + np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))

    def _numbered(self, rows: range, column: int) -> np.ndarray | None:
        """A quicker way to those numbers, if there is one."""
        return None

    def iso_dates(self, rows: range, column: int) -> np.ndarray | None:
        """A quicker way to a column's dates, if there is one."""
        return None

    def cells(self, number: int) -> list[Any]:
        """One row, with numbers and dates as they are stored."""
        return self.row(number)

    def __len__(self) -> int:
        return len(self.lines)

    @abstractmethod
    def row(self, number: int) -> list[str]:
        """One row, without its empty last cells."""

    @abstractmethod
    def texts(self, rows: range, columns: Sequence[int]) -> np.ndarray:
        """A block of cells as strings."""

    @abstractmethod
    def clear_first_cell(self, number: int) -> None:
        """Empty the first cell of a row that has others."""

    def top_rows(self) -> Iterator[list[str]]:
        """The rows among which a table may begin."""
        return map(self.row, range(min(len(self), _LONGEST_TITLE)))

    def lines_of(self, rows: range) -> np.ndarray:
        return self.lines[rows.start : rows.stop]

    def numbers(self, rows: range, columns: Sequence[int]) -> np.ndarray:
        """A block of cells as numbers, with NaN for missing ones. One decimal mark holds for them all."""
        mark = self._decimal or self._decimal_mark(rows, columns)
        values = np.empty((len(rows), len(columns)))
        for block in _blocks(rows, len(columns)):
            values[block.start - rows.start : block.stop - rows.start] = self._numbers(block, columns, mark)
        return values

    def dates(self, rows: range, column: int, date_format: str | None) -> np.ndarray:
        return read_dates(self.texts(rows, [column])[:, 0], self.lines_of(rows), date_format)

    def _numbers(self, rows: range, columns: Sequence[int], mark: str) -> np.ndarray:
        return read_numbers(self._spelt(rows, columns), self.lines_of(rows), mark)

    def _spelt(self, rows: range, columns: Sequence[int]) -> np.ndarray:
        """The cells that the file holds as text."""
        return self.texts(rows, columns)

    def _may_have_decimal_commas(self, rows: range) -> bool:
        """False where a glance shows that a search of every cell would end at the point."""
        return True

    def _decimal_mark(self, rows: range, columns: Sequence[int]) -> str:
        """What settles it is the first number that reads only one way: among these cells, or else in the file."""
        sample = rows[: _SAMPLE_CELLS // len(columns) + 1]
        if mark := settled_mark(self._spelt(sample, columns)):
            return mark
        if len(sample) < len(rows) and not self._may_have_decimal_commas(rows):
            return "."
        doubtful, has_comma = "", False
        for block in _blocks(rows, len(columns)):
            texts = self._spelt(block, columns)
            if mark := settled_mark(texts):
                return mark
            commas = has_mark(texts, ",")
            has_comma |= bool(commas.any())
            if not doubtful and (marked := commas | has_mark(texts, ".")).any():
                row, column = divmod(int(marked.argmax()), len(columns))
                doubtful = f'line {self.lines[block[row]]}: "{texts[row, column]}"'
        if not doubtful:
            return "."
        whole = self._whole or self
        for block in _blocks(range(len(whole)), width := int(whole.widths.max())):
            if mark := settled_mark(whole._spelt(block, range(width))):
                return mark
        if self._point_is_decimal and not has_comma:
            return "."
        raise DataError(f'{doubtful} may have decimals or thousands; say decimal = "," or decimal = "."')


def _blocks(rows: range, width: int) -> Iterator[range]:
    height = _BLOCK_CELLS // width + 1
    return (rows[start : start + height] for start in range(0, len(rows), height))
