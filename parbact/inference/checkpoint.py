"""What a long command has worked out so far, so that the same command can go on after a signal or a kill."""

import copy
import io
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import RunError

Record = Mapping[str, Any]  # of numbers and arrays


class Checkpoint:
    """Records under keys, in a file that only grows. With no path it keeps nothing. For one rank.

    The work must be the same each time, so that going on is replaying its records. `identity` says which work it is.
    """

    def __init__(self, path: Path | None = None, identity: str = "") -> None:
        self._path = path
        self._heading = f"{identity}\n".encode()
        self.prefix = ""
        self._records: dict[str, Record] = {}
        self._whole = [0]  # the length of what is whole in the file, which the parts share
        if path:
            with suppress(OSError):
                self._read(path)
        self.has_begun = bool(self._records)

    def _read(self, path: Path) -> None:
        with path.open("rb") as file:
            if file.readline(200) != self._heading:
                return
            with suppress(ValueError, EOFError):  # a kill may have left half a record
                while True:
                    key, *names = np.load(file, allow_pickle=False).tolist()
                    self._records[key] = {name: np.load(file, allow_pickle=False)[()] for name in names}
                    self._whole[0] = file.tell()

    def within(self, part: object) -> "Checkpoint":
        """The same file, for a part of the work that has its own keys."""
        inner = copy.copy(self)
        inner.prefix = f"{self.prefix}{part}/"
        return inner

    def take(self, key: object) -> Record | None:
        """Gives the record that an earlier run left under a key, at most once."""
        return self._records.pop(f"{self.prefix}{key}", None)

    def add(self, key: object, record: Record) -> None:
        if not self._path:
            return
        buffer = io.BytesIO()
        buffer.write(b"" if self._whole[0] else self._heading)
        for array in ([f"{self.prefix}{key}", *record], *record.values()):
            np.save(buffer, array, allow_pickle=False)
        try:
            with self._path.open("ab") as file:
                file.truncate(self._whole[0])
                file.write(buffer.getvalue())
        except OSError as error:
            raise RunError(f"cannot write {self._path}: {error.strerror}") from None
        self._whole[0] += buffer.tell()

    def once(self, key: object, work: Callable[[], Record]) -> Record:
        """Gives the record under a key, and does the work only if there is none."""
        if (record := self.take(key)) is None:
            record = work()
            self.add(key, record)
        return record

    def discard(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)
