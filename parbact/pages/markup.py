"""Writing HTML in which whatever is not `Markup` stays text."""

import base64
import html
from collections.abc import Iterable, Sequence
from pathlib import Path

_STYLE = """
body { font: 1rem/1.5 system-ui, sans-serif; color: #1b1b1b; background: white; max-width: 60rem; margin: auto;
  padding: 0 1rem 3rem; overflow-wrap: anywhere }
h1 { line-height: 1.2 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc; break-after: avoid }
h2 + p { break-after: avoid }
.answer { font-size: 1.2rem }
.doubt { border-left: 4px solid #c77700; padding-left: .8rem }
.pair, .panels { display: grid; gap: .5rem 1.5rem; align-items: start }
.pair { grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr)) }
.panels { grid-template-columns: repeat(auto-fill, minmax(min(14rem, 100%), 1fr)) }
figure { margin: .5rem 0; break-inside: avoid }
figcaption { font-weight: 600 }
img { width: 100%; height: auto }
.wide { overflow-x: auto }
.wide img { min-width: 44rem }
table { border-collapse: collapse; width: 100%; margin: .5rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .4rem; border-bottom: 1px solid #e3e3e3; text-align: right; overflow-wrap: normal }
th:first-child, td:first-child, .files :is(th, td) { text-align: left; overflow-wrap: anywhere }
tr { break-inside: avoid }
pre, .files td:last-child { font: .82rem/1.5 ui-monospace, monospace; white-space: pre-wrap }
@media (max-width: 30rem) { table { font-size: .85rem } }
@media print { body { max-width: none; font-size: 10pt } .wide img { min-width: 0 } .wide { overflow: visible }
  .pair { grid-template-columns: 1fr 1fr } .panels { grid-template-columns: 1fr 1fr 1fr } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *children: str, **attributes: str) -> Markup:
    given = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Markup(f"<{name}{given}>{joined(children)}</{name}>\n")


def joined(parts: Iterable[str]) -> Markup:
    return Markup("".join(one if isinstance(one, Markup) else html.escape(one) for one in parts))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Markup:
    head = tag("thead", tag("tr", *(tag("th", one, scope="col") for one in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", one) for one in row)) for row in rows))
    return tag("div", tag("table", head, body), class_=f"wide {kind}".strip())


def figure(path: Path, description: str, caption: str = "", is_wide: bool = False) -> Markup:
    """The picture is inside the page."""
    kind, data = "svg+xml" if path.suffix == ".svg" else "png", base64.b64encode(path.read_bytes()).decode()
    image = Markup(f'<img alt="{html.escape(description)}" src="data:image/{kind};base64,{data}">')
    return tag(
        "figure", tag("figcaption", caption) if caption else "", tag("div", image, class_="wide") if is_wide else image
    )


def page(title: str, *parts: str) -> str:
    head = Markup(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
    )
    body = tag("body", tag("main", tag("h1", title), *parts))
    return "<!DOCTYPE html>\n" + tag(
        "html", tag("head", head, tag("title", title), tag("style", Markup(_STYLE))), body, lang="en"
    )


def rounded(value: float) -> str:
    """To three digits: no forecast has more."""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"
