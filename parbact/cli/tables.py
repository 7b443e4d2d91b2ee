"""Plain text for people."""

from collections.abc import Mapping, Sequence


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns lined up: the first to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
    return "\n".join(line.rstrip() for line in lines)


def species_table(species: Mapping[str, Mapping[str, float]]) -> str:
    keys = list(dict.fromkeys(key for values in species.values() for key in values if key != "regions"))

    def cell(values: Mapping[str, float], key: str) -> str:
        return format(values[key], ".3e" if "error" in key else ".9g") if key in values else ""

    rows = [[name, *(cell(values, key) for key in keys)] for name, values in species.items()]
    return table([["species", *(key.replace("_", " ") for key in keys)], *rows])


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    """A user's text without what a terminal would take for commands."""
    return "".join(character if character.isprintable() else " " for character in text)
