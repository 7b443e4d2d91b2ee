"""Finding fonts for names in any script, and saying which cannot be drawn."""

import unicodedata
from pathlib import Path
from typing import Any

from ..notices import LOGGER


def lend_fonts(figure: Any, path: Path) -> None:
    """Give each text the installed fonts that have the letters which its own lacks."""
    import matplotlib
    from matplotlib import font_manager
    from matplotlib.text import Text

    def lacking(letters: set[str], file: str) -> set[str]:
        try:
            known = font_manager.get_font(file).get_charmap()
        except (OSError, RuntimeError):
            return letters
        return {letter for letter in letters if ord(letter) not in known}

    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    letters = {letter for text in texts for letter in text.get_text() if letter.isprintable()}
    missing = lacking(letters, font_manager.findfont(font_manager.FontProperties()))
    families: list[str] = []
    for font in font_manager.fontManager.ttflist:
        is_plain = font.style == "normal" and not font.name.startswith(("Last Resort", "cm", "STIX"))
        if missing and is_plain and (left := lacking(missing, font.fname)) != missing:
            missing, families = left, [*families, font.name]
    for text in texts if families else ():
        text.set_fontfamily([*text.get_fontfamily(), *families])
    faults = {"no installed font has all the letters of {}, so some are boxes; install one such as Noto Sans": missing}
    if matplotlib.__version_info__ < (3, 11):
        backwards = {letter for letter in letters if unicodedata.bidirectional(letter) in ("R", "AL")}
        faults["{} is drawn from left to right, letter by letter; that needs matplotlib 3.11"] = backwards - missing
    for fault, some in faults.items():
        if names := sorted({text.get_text() for text in texts if some.intersection(text.get_text())}):
            more = f" (and {len(names) - 1} more)" if names[1:] else ""
            LOGGER.warning("warning: in %s, %s", path, fault.format(f'"{names[0]}"{more}'))
