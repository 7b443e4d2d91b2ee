"""The commented case files that `new` fills in."""

import tomllib
from collections.abc import Mapping, MutableMapping
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from ..files import BUILT_IN_FOLDER

_LONGEST_LINE = 100


def tables(name: str) -> dict[str, Any]:
    return tomllib.loads(_text(name))


def filled(name: str, case: Mapping[str, Any]) -> str:
    """Gives a file that has just the case's keys, with the template's order and comments."""
    document = tomlkit.parse(_text(name))
    _update(document, case, depth=0)
    return tomlkit.dumps(document).rstrip() + "\n"


def _text(name: str) -> str:
    return (BUILT_IN_FOLDER / "templates" / f"{name}.toml").read_text("utf-8")


def _update(table: MutableMapping[str, Any], wanted: Mapping[str, Any], depth: int) -> None:
    for key in [key for key in table if key not in wanted]:
        del table[key]
    for key, value in wanted.items():
        present = table.get(key)
        if isinstance(value, dict) and isinstance(present, MutableMapping) and not isinstance(present, InlineTable):
            _update(present, value, depth + 1)
        elif present != value:
            table[key] = _item(value) if depth else value


def _item(value: Any) -> Any:
    if isinstance(value, dict):
        inline = tomlkit.inline_table()
        inline.update({key: _item(inner) for key, inner in value.items()})
        return inline
    if isinstance(value, list) and len(str(value)) > _LONGEST_LINE:
        array = tomlkit.array()
        array.extend(value)
        return array.multiline(True)
    return value
