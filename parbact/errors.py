"""The errors that users meet. Each is raised on every rank at once, and carries the command's exit status."""

import difflib
import unicodedata
from collections.abc import Iterable
from typing import Any


class ParbactError(Exception):
    """The base of all of parbact's errors. Its text is a complete message for the user."""

    status = 1


class InputError(ParbactError):
    """A case, an option or a file is wrong. Nothing has been computed."""

    status = 2


class RunError(ParbactError):
    """A run started and could not go on."""


class Stopped(ParbactError):
    """A run ended early, on a signal or at its wall time, and left a checkpoint. `summary` says how far it got."""

    status = 75

    def __init__(self, message: str, summary: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.summary = summary or {}


def suggestion(word: str, known: Iterable[str]) -> str:
    """Gives 'did you mean "…"?' with the nearest known spelling, or nothing if none is near."""

    def fold(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold()

    spellings = {fold(name): name for name in known}
    nearest = difflib.get_close_matches(fold(word[:100]), spellings, n=1)
    return f'did you mean "{spellings[nearest[0]]}"?' if nearest else ""


def choices(word: str, known: Iterable[str]) -> str:
    """Suggests the nearest known spelling, or failing that lists all of them."""
    names = list(known)
    return suggestion(word, names) or (f"choose from {', '.join(names)}" if names else "there are none")


class DataError(Exception):
    """A fault in a data file. The caller adds which file and which key."""


class CellError(DataError):
    """A fault in one of a list of cells. Whoever gave the list knows its line."""

    def __init__(self, place: int, cause: str) -> None:
        super().__init__(cause)
        self.place = place
