"""A case as nested tables, layered from its bases and overrides, with the origin of every key."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from .. import limits
from ..errors import InputError, choices
from ..files import BUILT_IN_FOLDER, BUILT_IN_PREFIX, from_anywhere, locate, moved_to, read_toml
from . import arrays

Key = tuple[str, ...]
OVERRIDE = "override"
DICTIONARY = "the dictionary"
NAMED_TABLES = ("parameters", "definitions", "data")
_SOURCES = ("data", "regions", "links")
_WITH_FILES = (*_SOURCES, "observations")
_RIVALS = {("grid", "cells"): "spacing", ("grid", "spacing"): "cells"}


@dataclass
class Document:
    """The tables of a case as the user wrote them, unchecked, with the file or override that set each key."""

    name: str
    label: str
    tables: dict[str, Any] = field(default_factory=dict)
    origins: dict[Key, str] = field(default_factory=dict)
    added: set[Key] = field(default_factory=set)  # keys that no earlier layer had
    arrays: dict[str, bytes] = field(default_factory=dict)  # packed, by the names that stand for them in the tables
    notices: tuple[str, ...] = ()
    migrated: frozenset[Key] = frozenset()  # keys that a migration has added

    @classmethod
    def read(cls, source: str | os.PathLike[str]) -> Document:
        """Reads a case file or a built-in case, with its bases."""
        path = locate(source) if isinstance(source, str) else Path(source).expanduser()
        document = cls(path.stem, _label(path))
        layers = _with_bases(path)
        for layer, tables in reversed(layers):
            document.merge(tables, _label(layer), layer.parent)
            document.arrays |= arrays.unarchive(arrays.beside(layer))
        document._drop_unused_arrays()
        top_layer = layers[0][1]
        if "fitted" in top_layer and document.get(("fitted", "format")) is None and _with_files(top_layer):
            document.follow_files(path.parent)
        return document

    @classmethod
    def from_tables(cls, given: Mapping[str, Any]) -> Document:
        """Makes a document from a dictionary that is laid out as a case file is."""
        base = as_toml_value(given.get("base"))
        if not isinstance(base, str | None):
            raise InputError(f"{DICTIONARY}, base: must be the name of a built-in case or a file")
        document = cls.read(base) if base else cls("case", DICTIONARY)
        document = replace(document, name="case", label=DICTIONARY)
        tables = {name: document.take_value((name,), value) for name, value in given.items() if name != "base"}
        document.merge(tables, DICTIONARY, Path())
        return document

    def take_value(self, key: Key, value: Any) -> Any:
        """Converts a value from Python to what TOML would have given. An array is kept here, under a name."""
        if isinstance(value, Mapping):
            return {str(name): self.take_value((*key, str(name)), inner) for name, inner in value.items()}
        is_for_a_file = key[0] in _WITH_FILES and len(key) > 1 and key[2:] in ((), ("file",))
        if not (is_for_a_file and arrays.is_array(value)):
            value = as_toml_value(value)
            try:
                tomli_w.dumps({"value": value})
            except TypeError:
                raise InputError(f"{self.label}, {'.'.join(key)}: a case cannot hold {value!r:.40}") from None
            return value
        try:
            packed = arrays.pack_regions(value) if key[0] == "regions" else arrays.pack(value)
        except ValueError as error:
            raise InputError(f"{self.label}, {'.'.join(key)}: {error}") from None
        name = arrays.name_of(packed)
        self.arrays[name] = packed
        return name if key[2:] else {"file": name}

    def overridden(self, overrides: Mapping[str, Any], origin: str = OVERRIDE) -> Document:
        """Gives a copy with values set under dotted keys. A bare name is a parameter."""
        document: Document = replace(
            self,
            tables=as_toml_value(self.tables),
            origins={**self.origins},
            added={*self.added},
            arrays={**self.arrays},
        )
        for dotted, value in overrides.items():
            key = document.resolve(dotted, isinstance(value, Mapping))
            value = document.take_value(key, value)
            if key == ("grid", "cells") and type(value) is int:
                value = [value] * document.dimensions()
            document._set(key, value, origin, Path())
        document._drop_unused_arrays()
        return document

    def _drop_unused_arrays(self) -> None:
        used = [source.get("file") for source in _sources(self.tables)]
        self.arrays = {name: packed for name, packed in self.arrays.items() if name in used}

    def merge(self, tables: Mapping[str, Any], origin: str, folder: Path) -> None:
        """Lays tables over the document's. `origin` labels them, and their paths start from `folder`."""
        for name, value in tables.items():
            self._set((name,), value, origin, folder)

    def get(self, key: Key) -> Any:
        """Gives the value under a key, or None."""
        value: Any = self.tables
        for name in key:
            value = value.get(name) if isinstance(value, dict) else None
        return value

    def table(self, name: str) -> dict[str, Any]:
        """Gives the entries of a top-level table, or none if it is absent or is no table."""
        entries = self.tables.get(name)
        return entries if isinstance(entries, dict) else {}

    def dimensions(self) -> int:
        """Counts the grid's axes: by its cells, or else by the extents that it gives. A map has two."""
        grid = {name: value for name, value in self.table("grid").items() if value is not False}
        if isinstance(grid.get("cells"), list):
            return len(grid["cells"])
        if self.table("regions") or "domain" in grid or "crs" in grid:
            return 2
        if "z" in grid:
            return 3
        return 1 if "x" in grid and "y" not in grid else 2

    def origin(self, key: Key) -> str:
        """Gives the label of the layer that set a key, or else the nearest table around it."""
        return next((self.origins[key[:n]] for n in range(len(key), 0, -1) if key[:n] in self.origins), self.label)

    def describe(self, key: Key) -> str:
        """Names a key and its file, for the start of a message."""
        origin = self.origin(key)
        dotted = ".".join(name if name.isidentifier() else f'"{name}"' for name in key)
        return f"{self.label}, {dotted} (as overridden)" if origin == OVERRIDE else f"{origin}, {dotted}"

    def error(self, key: Key, cause: str) -> InputError:
        """Makes the error for a mistake under a key."""
        return InputError(f"{self.describe(key)}: {cause}")

    @contextmanager
    def blaming(self, key: Key, *kinds: type[Exception]) -> Iterator[None]:
        """Turns some kinds of exception within the block into the error for a mistake under a key."""
        try:
            yield
        except kinds as error:
            raise self.error(key, str(error)) from None

    def to_toml(self, folder: Path | None = None) -> str:
        """Writes the tables as TOML. For a file in a `folder`, paths start from there."""
        tables = as_toml_value(self.tables)
        if folder:
            for source in _with_files(tables):
                source["file"] = from_anywhere(source["file"], folder)
        return tomli_w.dumps(tables)

    def follow_files(self, folder: Path) -> None:
        """Finds the files of a result or an older fitted case, whose whole paths fail once its folder has moved."""
        for source in _with_files(self.tables):
            if moved := moved_to(source["file"], folder):
                self.notices += (f"{source['file']} is not there, so {moved} is read",)
                source["file"] = moved

    def resolve(self, dotted: str, is_table: bool) -> Key:
        """Gives the full key that an override's dotted key, or a parameter's bare name, stands for."""
        dotted = unicodedata.normalize("NFC", dotted)
        key = tuple(part.strip().strip("\"'") for part in re.findall(r"""\s*"[^"]*"|\s*'[^']*'|[^.]+""", dotted))
        if len(key) > 1:
            return ("parameters", *key) if isinstance(self.get(("parameters", key[0])), dict) else key
        name = "".join(key)
        known = self.table("parameters")
        if name in known:
            return ("parameters", name)
        if name == "title" or is_table:
            return key
        elsewhere = [".".join(other) for other in self.origins if len(other) > 1 and other[-1] == name]
        hint = f'did you mean "{elsewhere[0]}"?' if elsewhere else choices(name, known)
        raise InputError(f'{self.label}: no parameter "{name}" to override; {hint}')

    def _set(self, key: Key, value: Any, origin: str, folder: Path) -> None:
        """Tables merge key by key, except that a boundary, a data source and a filter are replaced whole."""
        if len(key) > 6:
            raise InputError(f"{origin}, {'.'.join(key)}: tables are nested too deeply")
        if len(key) == 2 and key[0] in NAMED_TABLES:
            self._forget_earlier_meaning(key, origin)
        parent = self._made_table(key[:-1], origin)
        if key in _RIVALS and value is not False and self._is_earlier(("grid", _RIVALS[key]), origin):
            self._drop_from_grid(_RIVALS[key])
        if isinstance(value, dict):
            if _is_replaced_whole(key):
                parent[key[-1]] = {}
                self.origins[key] = origin
            self._made_table(key, origin)
            for name, inner in value.items():
                self._set((*key, name), inner, origin, folder)
            return
        if key[0] in _WITH_FILES and key[2:] == ("file",) and isinstance(value, str):
            value = _absolute(value, folder)
        if key[-1] in parent:
            self.added.discard(key)
        else:
            self.added.add(key)
        parent[key[-1]] = value
        self.origins[key] = origin

    def _drop_from_grid(self, name: str) -> None:
        """Drops the cells or the spacing. If only the cells told the number of axes, the extents now do."""
        grid = self.table("grid")
        dimensions = self.dimensions()
        grid.pop(name, None)
        if self.dimensions() != dimensions:
            for axis in "xyz"[:dimensions]:
                grid.setdefault(axis, [0, 1])

    def _made_table(self, key: Key, origin: str) -> dict[str, Any]:
        """Gives the table under a key, and makes it and those around it where there are none."""
        table = self.tables
        for depth, name in enumerate(key, start=1):
            if not isinstance(table.get(name), dict):
                table[name] = {}
                self.origins[key[:depth]] = origin
            table = table[name]
        return table

    def _is_earlier(self, key: Key, origin: str) -> bool:
        """Tells whether a key was set before the layer `origin`. Each override is a layer of its own."""
        return origin == OVERRIDE or self.origin(key) != origin

    def _forget_earlier_meaning(self, key: Key, origin: str) -> None:
        """Lets "g(u)" replace a base's "g(s)", and a map take a parameter's place."""
        name = _without_arguments(key[1])
        for table in NAMED_TABLES:
            for other in [other for other in self.table(table) if other.startswith(name) and (table, other) != key]:
                if _without_arguments(other) == name and self._is_earlier((table, other), origin):
                    del self.tables[table][other]


def _without_arguments(name: str) -> str:
    return name.partition("(")[0].strip()


def _is_replaced_whole(key: Key) -> bool:
    is_boundary = key[0] == "species" and len(key) > 2
    is_source = key[0] in _SOURCES and len(key) == 2
    return is_boundary or is_source or key[2:] == ("where",)


def _absolute(file: str, folder: Path) -> str:
    if file.startswith(arrays.PREFIX):
        return file
    if file.startswith(BUILT_IN_PREFIX):
        folder = BUILT_IN_FOLDER
        file = file.removeprefix(BUILT_IN_PREFIX)
    return os.path.abspath(folder / os.path.expanduser(file.replace("\\", "/")))


def _sources(tables: Mapping[str, Any]) -> list[dict[str, Any]]:
    kinds = [tables[kind] for kind in _WITH_FILES if isinstance(tables.get(kind), dict)]
    return [source for kind in kinds for source in kind.values() if isinstance(source, dict)]


def _with_files(tables: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [source for source in _sources(tables) if os.path.isabs(str(source.get("file")))]


def _label(path: Path) -> str:
    return path.stem if path.parent == BUILT_IN_FOLDER else str(path)


def _with_bases(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """The file and then each of its bases, with their tables."""
    layers: list[tuple[Path, dict[str, Any]]] = []
    while True:
        label = _label(path)
        tables = read_toml(path, label)
        layers.append((path, tables))
        base = tables.pop("base", None)
        if base is None:
            return layers
        if not isinstance(base, str):
            raise InputError(f"{label}, base: must be the name of a built-in case or a file, in quotes")
        try:
            path = locate(base, path.parent)
        except InputError as error:
            raise InputError(f"{label}, base: {error}") from None
        if any(path.resolve() == earlier.resolve() for earlier, _ in layers):
            chain = " → ".join(_label(layer) for layer, _ in [*layers, (path, {})])
            raise InputError(f"{label}, base: the bases are circular: {chain}")
        if len(layers) > limits.BASES:
            raise InputError(f"{label}, base: more than {limits.BASES} bases in a row")


def as_toml_value(value: Any) -> Any:
    """Copies a value, with tuples, paths, dates and NumPy's types as TOML would have given them."""
    if type(value) in (str, float, int):
        return value
    if isinstance(value, Mapping):
        return {str(name): as_toml_value(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [as_toml_value(inner) for inner in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.datetime64) or (isinstance(value, np.ndarray) and value.dtype.kind == "M"):
        return value.astype("datetime64[us]").tolist()
    if hasattr(value, "to_pydatetime"):
        return as_toml_value(value.to_pydatetime())
    return value.tolist() if hasattr(value, "tolist") else value


def one_or_more(values: Any) -> list[Any]:
    """Lists the values of an argument from Python, which may be a single one."""
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str | Mapping) else [values]
