"""Which column names the regions, and by which of their attributes."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...case.observations import Observation
from ...case.sources import Layout
from ...errors import DataError
from ...geo.names import JOINER, Names, likeliest, plain, require_regions
from ..numerals import is_number
from .report import ReadReport, some_of
from .sheet import Sheet

Spellings = Mapping[int, tuple[str, Sequence[str]]]  # for some columns: the heading, and cells of the same rows

_MOST_UNMATCHED = 0.01  # of the counts


def require_named(names: Names, key: str) -> None:
    """Refuses polygons that are numbered only because nobody said which attribute names them."""
    attributes = [by.attribute for by in names.by_other_attributes] if names.lack_a_name else []
    if attributes:
        examples = [f'"{attribute}" (as in "{names.others[attribute][0][0]}")' for attribute in attributes]
        raise DataError(
            f'the polygons have no attribute "name"; give regions.{key}.name, which may be {" or ".join(examples)};'
            " or false, to number them"
        )


def names_column(
    table: Sheet, taken: set[int], source: Layout, names: Names, report: ReadReport
) -> tuple[Sheet, int, Names]:
    """Finds the column of names, and the attribute that they are of. A name in several columns is joined."""
    sample = table.sample()
    cells = {n: (heading, sample.texts(n).tolist()) for n, heading in enumerate(table.headings)}
    filters = [table.place(heading) for heading, _ in source.where]
    places = [table.place(source.region)] if source.region else sorted(cells.keys() - taken) or filters
    texts = {n: cells[n] for n in sorted({*cells.keys() - taken, *filters, *places})}
    if len(names.parts) > 1:
        parts = [_column_of(attribute, texts, names) for attribute in names.parts]
        if None not in parts and len(set(parts)) == len(parts):
            joined = table.frame[parts[0]].astype(object).str.cat(table.frame[parts[1:]].astype(object), JOINER)
            frame = table.frame.copy()
            frame[parts[-1]] = joined
            return replace(table, frame=frame), int(parts[-1] or 0), names
    columns = {n: cells[n] for n in places}
    place, by = choose_names(columns, names, is_given=bool(source.region))
    if (other := _other_names(columns, place, by, names)) is not None:
        both = f'"{cells[place][0]}" and "{cells[other][0]}"'
        report.refuse_unless_trusted(
            "names", f'both {both} could name the regions; say which, as in region = "{cells[place][0]}"'
        )
    if by is names and len(names.parts) == 1 and not source.sum:
        _doubt_namesakes({n: column for n, column in texts.items() if n != place}, str(source.regions), names, report)
    return table, place, by


def _column_of(attribute: str, columns: Spellings, names: Names) -> int | None:
    """Gives the column that has most of an attribute's values. Numbers count only under its own heading."""
    values = {plain(value) for value, _ in names.others[attribute] if value}

    def score(place: int) -> tuple[int, bool]:
        heading, cells = columns[place]
        is_headed = plain(heading) == plain(attribute)
        return len(values & {plain(cell) for cell in set(cells) if is_headed or not is_number(cell)}), is_headed

    best = max(columns, key=score, default=None)
    return best if best is not None and score(best)[0] else None


def _doubt_namesakes(columns: Spellings, key: str, names: Names, report: ReadReport) -> None:
    """Polygons with one name are one region, but not if they lie in two provinces and the table says which."""
    for attribute, pairs in names.others.items():
        provinces: dict[str, set[str]] = {}
        for value, name in pairs:
            provinces.setdefault(name, set()).add(value)
        namesakes = [name for name, values in provinces.items() if len(values) > 1]
        is_coarser = len({value for value, _ in pairs}) <= len(provinces)
        if namesakes and is_coarser and (place := _column_of(attribute, columns, names)) is not None:
            report.refuse_unless_trusted(
                "names",
                f'several polygons are named "{namesakes[0]}", and "{columns[place][0]}" tells them apart; give'
                f" regions.{key}.name = {json.dumps([attribute, names.attribute], ensure_ascii=False)}",
            )


def choose_names(columns: Spellings, names: Names, is_given: bool = False) -> tuple[int, Names]:
    """Gives the column that is headed like an attribute, or else the one that names most regions."""
    if not columns:
        raise DataError("it needs a column with the regions' names")

    def count(place: int, by: Names) -> int:
        return len(set(map(by.find, set(columns[place][1]))) - {None})

    def is_headed(place: int, by: Names) -> bool:
        return plain(columns[place][0]) == plain(by.attribute)

    counts = {(place, names): count(place, names) for place in columns}
    by_name = max(counts.values())
    if by_name < len(names.names):
        for by in names.by_other_attributes:
            for place, (_, cells) in columns.items():
                if is_headed(place, by) or not _may_be_chance(set(cells), by, names, is_given or not by_name, is_given):
                    by_attribute = count(place, by)
                    if by_attribute > by_name:
                        counts[place, by] = by_attribute
    most = max(counts.values())
    if headed := [pair for pair in counts if is_headed(*pair) and 2 * counts[pair] > most]:
        return max(headed, key=counts.__getitem__)
    if not most:

        def likeness(place: int) -> tuple[int, int]:
            cells = columns[place][1]
            return len(names.within(set(cells))), sum(not is_number(cell) for cell in cells)

        return max(columns, key=likeness), names
    best, *rivals = sorted(
        (pair for pair in counts if counts[pair] == most), key=lambda pair: any(map(is_number, columns[pair[0]][1][:1]))
    )
    # Regions that are numbered are also matched by a column of ranks or of row numbers.
    for rival in rivals:
        if _disagree(columns, rival, best):
            if rival[0] == best[0]:
                both = f'"{best[1].attribute}" or "{rival[1].attribute}"'
                raise DataError(f"its names may be the regions' {both}; head their column like the right one")
            both = f'"{columns[best[0]][0]}" and "{columns[rival[0]][0]}"'
            raise DataError(f'both {both} could name the regions; say which, as in region = "{columns[best[0]][0]}"')
    return best


def _other_names(columns: Spellings, place: int, by: Names, names: Names) -> int | None:
    """Gives a column that could have been chosen too, as where people live beside where they were treated."""

    def regions(column: int, naming: Names) -> set[int | None]:
        return {naming.find(cell) for cell in set(columns[column][1]) if column == place or not is_number(cell)} - {
            None
        }

    most = len(regions(place, by))
    rivals = ((other, naming) for other in columns if other != place for naming in dict.fromkeys((by, names)))
    return next(
        (pair[0] for pair in rivals if 2 * len(regions(*pair)) > most and _disagree(columns, pair, (place, by))), None
    )


def _disagree(columns: Spellings, first: tuple[int, Names], second: tuple[int, Names]) -> bool:
    """Says whether they name two regions in one row, or never one and the same."""
    cells = set(zip(columns[first[0]][1], columns[second[0]][1], strict=True))
    pairs = [pair for cell, other in cells if None not in (pair := (first[1].find(cell), second[1].find(other)))]
    return not pairs or any(cell != other for cell, other in pairs)


def _may_be_chance(cells: set[str], by: Names, names: Names, is_needed: bool, is_given: bool) -> bool:
    """Any small numbers would match an attribute that merely numbers the polygons."""
    values = [value for value, _ in names.others[by.attribute] if value]
    if not all(value.isdigit() for value in values):
        return False
    has_strays = any(by.find(cell) is None for cell in cells if is_number(cell))
    return not is_needed or has_strays or (not is_given and max(map(int, values)) <= len(values))


def report_names(
    spellings: Mapping[str, int],
    counted: float,
    stray_sums: Mapping[str, float],
    source: Layout,
    names: Names,
    report: ReadReport,
) -> None:
    """Says which names matched which regions, and refuses counts of which too many are of none."""
    is_observed = isinstance(source, Observation)
    is_skipping = source.unmatched == "skip"
    regions = set(spellings.values())
    matched: dict[int, list[str]] = {}
    for spelling, region in spellings.items():
        matched.setdefault(region, []).append(spelling)
    report.spellings = {name: " + ".join(matched.get(n, ())) or None for n, name in enumerate(names.names)}
    lacking = [name for name, spelling in report.spellings.items() if spelling is None]

    sums = dict(stray_sums)
    whole = national_total(sums, counted + sum(sums.values()), 1e-9 if lacking else 0.01)
    if whole is not None and len(spellings) + len(sums) > 2:
        del sums[whole]
    left_out = sum(sums.values())
    share = left_out / (left_out + counted) if left_out > 0 else 0
    if is_observed and share > _MOST_UNMATCHED and not is_skipping:
        raise _unmatched(sums, share, lacking, str(source.regions), names, report)
    may_lack = is_observed or isinstance(getattr(source, "fill", None), float)
    if not (is_observed and is_skipping):
        require_regions(names, regions, report.strays, str(source.regions), may_lack)


def national_total(sums: Mapping[str, float], whole: float, tolerance: float) -> str | None:
    """Gives the name whose counts are the sum of all the others', whatever it is called."""
    return next((name for name, own in sums.items() if own and abs(whole - 2 * own) <= tolerance * own), None)


def _unmatched(
    sums: Mapping[str, float], share: float, lacking: list[str], key: str, names: Names, report: ReadReport
) -> DataError:
    strays = sorted(filter(None, sums), key=lambda name: -sums[name])
    aliases = {name: likeliest(name, lacking, 0.75) or likeliest(name, names.names, 0.9) for name in strays[:200]}
    pairs = [f'"{name}" = "{region}"' for name, region in aliases.items() if region]
    said = f"{share:.0%} of its counts are of no region"
    if strays:
        said += f": {some_of(strays, 200)}"
    if pairs:
        said += f". The likeliest are regions.{key}.aliases = {{ {', '.join(pairs)} }}"
    if len(pairs) < len(strays):
        said += f". If one is a region or a part of one, list it under regions.{key}.aliases"
        said += f"; none is matched to {some_of(lacking, 20)}" if lacking else ""
    return DataError(f'{said}{report.about_nameless}. To leave them out, say unmatched = "skip"')
