"""What a heading says that its column holds, and which rows of a table are no data."""

import functools
import re
import unicodedata
from itertools import zip_longest

from ..numerals import is_missing, plain

# The words of each role, in lower case and without accents. A heading's role is the first that it has a word of.
_WORDS = {
    "stamp": r"last ?updated|updated|created|stored ?by|modified|comments?|follow ?up|birth\w*|dob",
    "start": (
        r"start(s|ing)?|begin(s|ning)?|commenc\w+|debut(sem\w*)?|inicio|ini se|week ?of|week(start|beginning)"
        r"|\w*startdate|sdate|first day|week monday|w c"
    ),
    "end": r"end(s|ing)?|ended|fin|until|weekending|\w*enddate|edate",
    "people": r"population|pop|people|inhabitants|habitant(e?s)|poblacion|populacao",
    "other": (
        r"cfr|rate|ratio|taux|incidence|percent\w*|rain\w*|precip\w*|pluie"
        r"|temp|temperature|humidity|age|edad|idade|alter|sexe?|sexo|gender|lat|latitude|lon|lng|longitude|^long$"
        r"|km|distance|rank|sort ?order|^id$|^index$|^unnamed|data ?element|\w*option ?combo"
    ),
    "deaths": r"deaths?|(total)?deces|obitos|muertes|fallecidos",
    "count": r"(total)?(cases?|cas|casos?)|falle|counts?|conteo|current week$",
    "flow": r"trips|flows?|weight|commuters|travell?ers",
    "date": r"dates?|fecha|datum|time|^t$|period\w*|onset",
    "week": r"\w*weeks?|wk|semaines?|semanas?|woche|mmwr(?! ?y)\w*|epi ?wk|(iso)?yw|numsem|sem (not|pri)",
    "month": r"\w*months?|mois|mes|mese|monat",
    "quarter": r"quarters?|trimestres?|qtr",
    "half": r"semesters?|semestres?|half",
    "day": r"days?|day ?of ?year|doy|[yj]day|julian|jour|dia",
    "year": r"\w*years?|yr|annee|ano|anio|jahr",
    "place": (
        r"regions?|districts?|provinces?|provincia|states?|count(y|ry|ies)|location|areas?|zones?|org ?unit\w*|ou"
        r"|organi[sz]ation ?unit\w*|governorate|depart[ae]?mento?|municip\w*|communes?|adm(in)? ?\d\w*|lga|woreda|place"
    ),
    "origin": r"from|src|^o$|orig\w*|source|home|residence|depart(ure)?|desde|von",
    "destination": r"to|dst|^d$|dest\w*|target|workplace|arrival|arrivee|hasta|nach",
    "value": r"values?|number|^n$|nombre|valeur|valor|observation",
    "running": r"cum|cumul\w*|acumul\w*|to date|ytd",
    "estimate": r"casos est|estimat\w+|estimad\w+",
    "cdc": r"mmwr\w*|cdc",
    "epi": r"epi(week|wk|year|dem\w*)?|^(se|ew)$|(se|ew) ?\d+|sem (not|pri)",
    "code": r"codes?|\w*codigo|cod \w+|fips",
    "name": r"\w*name|nom|nome",
}
# These are places too, such as Mon and Long An, so they count only above a column that is known to hold times.
_ABBREVIATIONS = {"week": {"se", "kw", "ew"}, "month": {"mon", "mth"}, "quarter": {"q"}, "year": {"an"}}
_UNITS = ("week", "month", "quarter", "half", "day", "year")
OF_TIME = ("start", "end", "date", *_UNITS)
_OF_NO_REGION = ("total", "stamp", "people", "other", "deaths", "count", "flow", "value", *OF_TIME)

_TOTAL = re.compile(
    r"((grand|annual|overall|national) )?"
    r"(totals?|totaux|totale|totaal|totales|sum|summe?|summa|suma|somme|soma|(ins)?gesamt|итого|всего|合计|合計)"
    r"( (général|general|geral|cases|\d{4}|\(.*\)))? ?[:.]?"
)
_KNOWN_UNIT = re.compile(
    r"[(\[].*[^\W\d].*[)\]]|units?:?|unit[ée]s?|unidad(es)?|einheit(en)?|%|°[cf]?|deg ?[cf]"
    r"|[dhs]|sec(ond)?s?|min(ute)?s?|h(ou)?rs?|days?|weeks?|months?|y(ea)?rs?|jours?|d[ií]as?|tage?|date|utc|gmt"
    r"|[ymdaj]{1,4}([-/. ][ymdaj]{1,4}){2}([ t]hh.*)?|yyyymmdd"
    r"|([mck]?m|ft|[mkµu]?g|m?l|cfu|mpn|1)\^?[23²³]?[/ ](100 ?)?[a-z].*|[mck]m|m\^?[23²³]|in(ch|ches)|cfs|kg"
    r"|cases|cas|casos|counts?|people|persons"
)
# The digits that a unit may have: m3/s, kg m-2, 1/d, cfu/100 ml, 10^3, UTC+1.
_DIGITS_OF_UNITS = re.compile(r"(?<=[a-z])\^?-?[1-3]\b|^1(?=/[a-z])|(/|per )10+|10\^-?\d|(?<=utc|gmt) ?[-+][\d:]+")
_REMARK = re.compile(r"\(?[*†©`]|---|&$|\D+:|(\S*[^\W\d]\S* +){2}|\W*\d+ (rows?|records?)\b")
# The US Geological Survey gives each column's width and type in this row.
_WIDTH_AND_TYPE = re.compile(r"\d+[sdn]")


def unaccented(text: str) -> str:
    if text.isascii():
        return text
    return "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))


@functools.lru_cache(2**12)
def words(heading: str) -> str:
    """Gives "week start" for WeekStart, week_start or Week-Start."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unaccented(heading))
    return re.sub(r"[\W_]+", " ", parted).strip().lower()


def has_role(heading: str, *roles: str) -> bool:
    return any(re.search(rf"\b({_WORDS[name]})\b", words(heading)) for name in roles)


def role(heading: str) -> str | None:
    """Gives what a column holds, by its heading: a key of the table above, or "total"."""
    return "total" if is_total(heading) else next((name for name in _WORDS if has_role(heading, name)), None)


def may_head_a_region(heading: str) -> bool:
    """Says whether a column of numbers may be a region's. "North District" and "East End" may; "deaths" may not."""
    if role(heading) in ("start", "end"):
        return not has_role(heading, "date", *_UNITS) and len(words(heading).split()) > 1
    return bool(heading) and role(heading) not in _OF_NO_REGION


def unit_of(heading: str) -> str | None:
    """Gives the unit of time that a column of times is headed with."""
    for unit in _UNITS:
        if has_role(heading, unit) or _ABBREVIATIONS.get(unit, set()).intersection(words(heading).split()):
            return unit
    return None


def says_start(heading: str) -> bool:
    """Says whether a column of dates is headed as their periods' starts. Cholera databases have TL and TR."""
    return has_role(heading, "start", "origin") or words(heading) in ("tl", "wc")


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(plain(name)))


def is_subtotal(name: str) -> bool:
    """Says whether a name such as "Sub-total" or "Total North" stands for some of the others."""
    return bool(re.search(r"\b(sub)?tota(ls?|ux)\b", name, re.IGNORECASE))


def is_units(row: list[str], below: list[str], key: int) -> bool:
    """A row of units must show what it is: failing to be data is not enough. `key` is the column of times or names."""
    cells = list(map(plain, row))
    if len(cells) > 1 and all(map(_WIDTH_AND_TYPE.fullmatch, cells)):
        return True
    bare = [re.sub(r"^[(\[].*[^\W\d].*[)\]]$", "", _DIGITS_OF_UNITS.sub("", cell)) for cell in cells]
    if any(re.search(r"\d", cell) for cell in bare):
        return False
    # A cell that the next row repeats is data, as in a column of units.
    unrepeated = [plain(cell) for cell, under in zip_longest(row, below, fillvalue="") if cell != under]
    return any(map(_KNOWN_UNIT.fullmatch, unrepeated)) or all(map(is_missing, row[key : key + 1]))


def is_tags(row: list[str]) -> bool:
    """The Humanitarian Exchange Language puts a row such as #date, #affected+infected under the headings."""
    return all(re.fullmatch(r"(# ?[a-z]\w*( ?\+\w+)*)?", cell, re.IGNORECASE) for cell in row)


def is_footnote(row: list[str]) -> bool:
    """Says whether a row below the data is a remark, such as "Source: the ministry"."""
    cells = list(filter(None, row))
    return bool(_REMARK.match(cells[0])) if len(cells) == 1 else len(cells) == 2 and cells[0].endswith(":")
