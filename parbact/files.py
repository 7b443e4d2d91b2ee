"""Finding and reading case files, the built-in ones included."""

import math
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import charset_normalizer

from . import limits
from .errors import InputError, suggestion

BUILT_IN_FOLDER = Path(__file__).parent / "cases"
BUILT_IN_PREFIX = "parbact:"  # of a file that comes with the built-in cases
_ENCODINGS = ["ascii", "utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


def as_text(raw: bytes, encoding: str | None = None) -> str:
    """Gives a file's text with plain line ends. Raises ValueError if it has another encoding."""
    if encoding:
        text = raw.decode(encoding).removeprefix("\ufeff")
    else:
        readings = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf)
        if not readings:
            raise ValueError("it is neither Unicode nor Windows-1252")
        # The library ranks by likeness to prose, which can put Windows-1252 above the valid UTF-8 of a formula.
        text = str(min(readings, key=lambda way: ("\0" in str(way), way.encoding != "utf_8", way.encoding != "cp1252")))
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def from_anywhere(path: str, folder: Path) -> str:
    """How a case in a folder names a file, so that it is found when both are moved, or sent to someone else."""
    if Path(path).is_relative_to(BUILT_IN_FOLDER):
        return BUILT_IN_PREFIX + os.path.relpath(path, BUILT_IN_FOLDER)
    return path if os.path.commonpath([path, os.path.abspath(folder)]) == "/" else os.path.relpath(path, folder)


def moved_to(path: str, folder: Path) -> str | None:
    """Where a file that is no longer at its path lies, if it has been moved along with a folder."""
    parts = Path(path).parts
    folder = Path(os.path.abspath(folder))
    places = [start.joinpath(*parts[n:]) for n in range(1, len(parts)) for start in (folder, folder.parent)]
    if parts[-4:-1] == ("parbact", "cases", "data"):
        places.append(BUILT_IN_FOLDER.joinpath(*parts[-2:]))
    return None if os.path.lexists(path) else next((str(place) for place in places if os.path.isfile(place)), None)


def built_in_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUILT_IN_FOLDER.glob("*.toml"))}


def locate(name: str, folder: Path = Path()) -> Path:
    """Finds the file that a case's name stands for. A built-in name wins; `./endemic` is the file of that name."""
    built_in = built_in_cases()
    if name in built_in:
        return built_in[name]
    path = folder / Path(name).expanduser()
    try:
        if path.exists():
            return path
        nearby = [str(Path(name).with_name(other.name)) for other in path.parent.glob("*.toml")]
    except (OSError, ValueError):
        nearby = []
    hint = suggestion(name, [*built_in, *nearby]) or '"parbact cases" lists the built-in ones'
    raise InputError(f'no case file or built-in case "{name}"; {hint}')


def read_toml(path: Path, label: str) -> dict[str, Any]:
    """Reads a case file's tables. Errors call the file by its `label`."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{label}: {error.strerror}") from None
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"{label}: this is an HDF5 file, not a case file")
    if len(raw) > limits.FILE_BYTES:
        raise InputError(f"{label}: larger than {limits.FILE_BYTES // 1024} kB, which is too large for a case file")
    try:
        text = as_text(raw)
    except ValueError as error:
        raise InputError(f"{label}: {error}; save the file as UTF-8") from None
    return parse_toml(text, label)


def parse_toml(text: str, label: str) -> dict[str, Any]:
    """Parses TOML, and shows the line and the likely cause of a mistake."""
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{label}: brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{label}: not valid TOML: {error}{_show_line(text, str(error))}") from None


_LIKELY_CAUSES = (
    (r"[“”‘’„]", 'use straight quotes (")'),
    (r"[−–]", "use a plain minus (-)"),
    (r"[\u00a0\u200b\u202f\ufeff]", "the line holds a non-breaking or invisible space: type it again"),
    (r"=\s*-?\d+,\d", "write decimals with a point, as in 0.5"),
    (r"=\s*-?(\.\d|\d+\.(\s|$))", "write a digit on both sides of the point, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"^\s*[^\"'=]*([(]|[^\x00-\x7f])[^\"'=]*(=|\]\s*$)", 'put a name with brackets or accents in quotes: "g(s)", "β"'),
    (r"\".*\\", "write a path with / or in single quotes"),
    (r"=\s*[^\"'\[{\s][^\"']*[-+*/^(a-zA-Z]|=\s*[a-zA-Z]", "put text and expressions in quotes"),
)


def _show_line(text: str, message: str) -> str:
    place = re.search(r"line (\d+), column (\d+)", message)
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    code = "" if "overwrite" in message else line.partition("#")[0]
    hint = next((hint for pattern, hint in _LIKELY_CAUSES if re.search(pattern, code[:200])), "")
    shown = re.sub(r"[\s\x00-\x1f]", " ", line[:200])
    return f"\n    {shown}\n    {' ' * min(int(place[2]) - 1, 200)}^ {hint}".rstrip()
