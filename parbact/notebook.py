"""How answers show themselves in a notebook."""

import base64
import html
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_MOST_ROWS = 40
_IMAGES = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", ".gif": "gif", ".svg": "svg+xml"}


class Answer(dict[str, Any]):
    """A command's JSON answer, which a notebook shows as a table, with its picture if it has one."""

    def _repr_html_(self) -> str:
        return as_html(self) + (Picture(self.get("picture") or "")._repr_html_() or "")


class Picture(type(Path())):  # type: ignore[misc]
    """The path of a picture, which a notebook shows as the image."""

    def _repr_png_(self) -> bytes | None:
        return self.read_bytes() if self.suffix.lower() == ".png" and self.is_file() else None

    def _repr_html_(self) -> str | None:
        if not (self.suffix.lower() in _IMAGES and self.is_file()):
            return None
        return f'<img alt="{html.escape(self.name)}" src="{data_url(self)}">'


def data_url(picture: Path) -> str:
    """Gives a URL that holds the picture itself."""
    return f"data:image/{_IMAGES[picture.suffix.lower()]};base64,{base64.b64encode(picture.read_bytes()).decode()}"


def as_html(value: Any) -> str:
    """Mappings become tables, and lists lines."""
    if isinstance(value, Mapping):
        rows = [
            f"<tr><th>{as_html(key)}</th><td>{as_html(entry)}</td></tr>" for key, entry in _shortened(value.items())
        ]
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
    if isinstance(value, list | tuple):
        separator = ", " if all(isinstance(entry, int | float) for entry in value) else "<br>"
        return separator.join(as_html(entry) for _, entry in _shortened(enumerate(value)))
    return html.escape(f"{value:,.7g}" if isinstance(value, float) else str(value))


def _shortened(pairs: Any) -> list[tuple[Any, Any]]:
    pairs = list(pairs)
    return pairs if len(pairs) <= _MOST_ROWS else [*pairs[:_MOST_ROWS], ("", f"and {len(pairs) - _MOST_ROWS:,} more")]
