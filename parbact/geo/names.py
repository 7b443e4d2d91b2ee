"""Matching the names of regions, whatever their case, accents, spaces and punctuation."""

import difflib
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from ..errors import DataError

JOINER = " / "  # between the parts of a name that is made of several attributes

# Words that tell neighbours apart, though they change few letters.
_QUALIFIER = re.compile(
    r"\b(north|south|east|west|nord|norte|sud|sur|sul|est|este|leste|ouest|oeste|upper|lower|haut|bas|urban|rural|i+)"
    r"(?:ern|e)?\b"
)
# Letters whose strokes Unicode does not take for accents.
_STROKED = str.maketrans(dict(zip("øłđðħıŧ", "olddhit", strict=True)) | {"æ": "ae", "œ": "oe", "þ": "th"})
_AS_REAL = re.compile(r"\s*0*(\d+)[.,]0\s*")  # a code that a program took for a real number
# What a table may write around a name: "330010 North", "Xland / Hills / North", "North District".
_KINDS = r"(district|province|region|state|county|governorate|municipality|lga)"
_AROUND_A_NAME = re.compile(rf"^\d+\W+(?=[^\W\d])|^.*( / |::)|^{_KINDS}( of| de)? | {_KINDS}$", re.IGNORECASE)


@functools.lru_cache(2**16)
def plain(name: str) -> str:
    """Normalises a name for matching. What parts two digits stays, as a point: 1.11 is not 11.1."""
    return ".".join(map(_bare, [name] if _AS_REAL.fullmatch(name) else re.split(r"(?<=\d)[\W_]+(?=\d)", name)))


def _bare(name: str) -> str:
    if code := _AS_REAL.fullmatch(name):
        return code[1]
    letters = "".join(filter(_tells_apart, unicodedata.normalize("NFKD", name).casefold().translate(_STROKED)))
    return (letters.lstrip("0") or "0") if letters.isdigit() else letters or name


def _tells_apart(letter: str) -> bool:
    """The vowel signs of Indian scripts do. Accents do not, nor apostrophes that Unicode counts as letters."""
    if unicodedata.category(letter).startswith("M"):
        return not unicodedata.combining(letter)
    return letter.isalnum() and letter not in "ʹʻʼʽʾʿ"


def _marks(name: str) -> tuple[list[int], set[str]]:
    """Gives what no misspelling changes: the numbers in a name, and words such as north and south."""
    words = re.sub(r"[\W_]+", " ", name.lower())
    return list(map(int, re.findall(r"\d+", name))), set(_QUALIFIER.findall(words))


def likeliest(name: str, others: Sequence[str], cutoff: float = 0.8) -> str | None:
    """Gives the one of the others that may be another spelling of a name."""
    alike = {plain(other): other for other in others[:1000] if _marks(other) == _marks(name)}
    closest = difflib.get_close_matches(plain(name), alike, 1, cutoff)
    return alike[closest[0]] if closest else None


class Names:
    """The names of some regions, with the other spellings by which each may be found."""

    def __init__(self, names: Sequence[str], aliases: Iterable[tuple[str, str]] = (), attribute: str = "") -> None:
        """`aliases` pair other files' spellings with the regions' own. Raises KeyError for an alias of no region."""
        self.names = list(names)
        self.attribute = attribute
        self._aliases = list(aliases)
        self.others: dict[str, list[tuple[str, str]]] = {}  # each other attribute's values, paired as aliases are
        self.parts: list[str] = []  # the attributes that the names are made of
        self.lack_a_name = False  # whether they are numbers only because no attribute was chosen
        self._exact = {name: number for number, name in enumerate(names)}
        self._plain: dict[str, int | None] = {}
        self._unparted: dict[str, int | None] = {}
        for number, name in enumerate(names):
            for numbers, key in ((self._plain, plain(name)), (self._unparted, _bare(name))):
                numbers[key] = None if key in numbers else number  # None: it could be either
        for spelling, name, known in [(spelling, name, self.find(name)) for spelling, name in self._aliases]:
            if known is None:
                raise KeyError(name)
            self._exact[spelling] = self._plain[plain(spelling)] = known

    @functools.cached_property
    def by_other_attributes(self) -> list["Names"]:
        """The `Names` for each other attribute that tells the regions apart. They know these names too."""
        matchers = []
        for attribute, pairs in self.others.items():
            pairs = [(value, name) for value, name in pairs if value and name in self._exact]
            distinct = {(plain(value), name) for value, name in pairs}
            if pairs and len({value for value, _ in distinct}) == len(distinct):
                matchers.append(Names(self.names, [*pairs, *self._aliases], attribute))
        return matchers

    def find(self, spelling: str) -> int | None:
        """Gives the number of the region that a spelling means, or None if it means none or could mean several."""
        region = self._exact.get(spelling, self._plain.get(key := plain(spelling)))
        if region is None and key not in self._plain and (region := self._unparted.get(_bare(spelling))) is not None:
            # 0102 may be 01-02, but two codes that are parted differently are two codes.
            return None if "." in key and "." in plain(self.names[region]) else region
        return region

    @functools.cached_property
    def _by_core(self) -> dict[str, int]:
        """The regions by their names without what stands around them, where that still tells them apart."""
        cores = [plain(_AROUND_A_NAME.sub("", name)) for name in self.names]
        counts = Counter(cores)
        return {core: region for region, core in enumerate(cores) if counts[core] == 1}

    def within(self, spellings: Iterable[str]) -> dict[str, int]:
        """Matches spellings that have a code, a path or a word such as District more than a name has, or less.

        A name that is within two may be a namesake's, and is not matched.
        """
        regions = {}
        for spelling in spellings:
            region = self.find(_AROUND_A_NAME.sub("", spelling))
            regions[spelling] = self._by_core.get(plain(spelling)) if region is None else region
        counts = Counter(regions.values())
        return {spelling: region for spelling, region in regions.items() if region is not None and counts[region] == 1}

    def has(self, spelling: str) -> bool:
        return self.find(spelling) is not None

    def knows(self, spelling: str) -> bool:
        """Whether a spelling is a region's name, or its value of another attribute."""
        return any(by.has(spelling) for by in (self, *self.by_other_attributes))

    def match(self, spellings: Sequence[str]) -> tuple[dict[int, int], list[str]]:
        """Which of the spellings each region has, and those of no region. Raises ValueError if a region has two."""
        places: dict[int, int] = {}
        strays = []
        for place, spelling in enumerate(spellings):
            if (region := self.find(spelling)) is None:
                strays.append(spelling)
            elif region in places:
                first = spellings[places[region]]
                name = self.names[region]
                both = f'"{first}" and "{spelling}" are both the region "{name}"'
                raise ValueError(f'the region "{name}" is there twice' if first == spelling else both)
            else:
                places[region] = place
        return places, strays

    def missing(self, region: int, strays: Sequence[str], key: str) -> str:
        """Says that a region has no data, and suggests the alias."""
        name = self.names[region]
        alias = f'{key}.aliases = {{ "{likeliest(name, strays, 0.75) or "its name in the file"}" = "{name}" }}'
        return f'the region "{name}" has no data; if it is spelt otherwise, give {alias}'


def require_regions(names: Names, matched: set[int], strays: Sequence[str], key: str, may_lack: bool) -> None:
    """Refuses data that leave out regions, unless they `may_lack` some. `key` names the regions in the case."""
    lacking = [region for region in range(len(names.names)) if region not in matched]
    if not (matched or strays):
        raise DataError("it has no data for any region")
    # A name left over beside a region left out is a misspelling more often than not, so no fill hides it.
    misspelt = next((region for region in lacking[:100] if likeliest(names.names[region], strays)), None)
    if lacking and (not may_lack or not matched or misspelt is not None):
        more = f". {len(lacking) - 1:,} more have none" if len(lacking) > 2 else ""
        raise DataError(names.missing(lacking[0] if misspelt is None else misspelt, strays, f"regions.{key}") + more)
