"""Matching the names of regions, whatever their case, accents, spaces and punctuation."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence


def plain(name: str) -> str:
    letters = "".join(one for one in unicodedata.normalize("NFKD", name).casefold() if one.isalnum())
    return letters.lstrip("0") or letters if letters.isdigit() else letters


class Names:
    def __init__(self, names: Sequence[str], aliases: Iterable[tuple[str, str]] = ()) -> None:
        """`aliases` pair other files' spellings with the regions' own. Raises KeyError for an alias of no region."""
        self.names = list(names)
        self._exact = {name: number for number, name in enumerate(names)}
        self._plain: dict[str, int | None] = {}
        for number, name in enumerate(names):
            self._plain[plain(name)] = None if plain(name) in self._plain else number  # None: it could be either
        for spelling, name in aliases:
            if (known := self.find(name)) is None:
                raise KeyError(name)
            self._plain[plain(spelling)] = known

    def find(self, spelling: str) -> int | None:
        return self._exact.get(spelling, self._plain.get(plain(spelling)))

    def match(self, spellings: Sequence[str]) -> tuple[dict[int, int], list[str]]:
        """Which of the spellings each region has, and those of no region. Raises ValueError if a region has two."""
        found: dict[int, int] = {}
        strays = []
        for place, spelling in enumerate(spellings):
            if (region := self.find(spelling)) is None:
                strays.append(spelling)
            elif region in found:
                raise ValueError(
                    f'"{spellings[found[region]]}" and "{spelling}" are both the region "{self.names[region]}"'
                )
            else:
                found[region] = place
        return found, strays

    def resembles(self, region: int, strays: Sequence[str]) -> bool:
        return bool(difflib.get_close_matches(plain(self.names[region]), map(plain, strays[:1000]), 1, 0.8))

    def missing(self, region: int, strays: Sequence[str], key: str) -> str:
        """Says that a region has no data, and suggests the alias."""
        name, by_plain = self.names[region], {plain(stray): stray for stray in strays}
        closest = difflib.get_close_matches(plain(name), by_plain, 1, 0.3)
        spelling = by_plain[closest[0]] if closest else "its name in the file"
        return f'the region "{name}" has no data; if it is spelt otherwise, give {key}.aliases = {{ "{spelling}" = "{name}" }}'
