"""Making figures and saving them. matplotlib is an extra, and pyplot, which looks for a display, is never used."""

import importlib.util
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..diagnostics import Diagnostic, notify, say
from ..errors import InputError
from ..results.outputs import drafted, require_writable, writing_to

STILLS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
MOVIES = (".gif", ".mp4")
COLOURS = "viridis"
MAP_COLOURS = "YlOrRd"  # pale where there is little, so that borders and names stay legible
NAME_SIZE = 7  # points
_DPI = 110
_FRAMES_A_SECOND = 8
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.autolayout": False,
}


def lend_fonts(figure: Any, path: Path) -> None:
    """Give each text the installed fonts that have the letters which its own lacks, and warn of any still missing."""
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
            missing = left
            families.append(font.name)
    if families:
        for text in texts:
            text.set_fontfamily([*text.get_fontfamily(), *families])
    faults = {"no installed font has all the letters of {}, so some are boxes; install one such as Noto Sans": missing}
    if matplotlib.__version_info__ < (3, 11):
        backwards = {letter for letter in letters if unicodedata.bidirectional(letter) in ("R", "AL")}
        faults["{} is drawn from left to right, letter by letter; that needs matplotlib 3.11"] = backwards - missing
    for fault, affected in faults.items():
        if names := sorted({text.get_text() for text in texts if affected.intersection(text.get_text())}):
            more = f" (and {len(names) - 1} more)" if names[1:] else ""
            say(Diagnostic("warning", f"in {path}, " + fault.format(f'"{names[0]}"{more}')))


def require_libraries(path: Path) -> None:
    for module in ["matplotlib", "imageio_ffmpeg"] if path.suffix.lower() == ".mp4" else ["matplotlib"]:
        if not importlib.util.find_spec(module):
            raise InputError(f"drawing {path} needs {module}: install parbact with its [plot] extra")


def require_picture_or_table(path: Path, overwrite: bool, endings: Sequence[str] = STILLS) -> None:
    """Refuse a path that is neither a CSV file's nor a picture's with one of the `endings`, or cannot be written."""
    if path.suffix.lower() in endings:
        require_libraries(path)
    elif path.suffix.lower() != ".csv":
        raise InputError(f"cannot draw {path}: the name must end in {', '.join(endings)}, .csv")
    require_writable(path, overwrite)


@contextmanager
def figure(width: float, height: float, title: str) -> Iterator[Any]:
    """A figure of a size in inches, in which titles and names are plain text, never formulas."""
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # `save` says it once
        made = Figure(figsize=(width, height), dpi=_DPI, layout="constrained")
        FigureCanvasAgg(made)
        if title:
            made.suptitle(" ".join(title.split())[:120], fontsize=12)
        yield made


def strips(made: Any, heights: Sequence[float]) -> Any:
    """Divide a figure into subfigures, one above another."""
    return made.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]


def write_name(axes: Any, centre: Any, name: str) -> None:
    """Write a region's name on a map, with a pale edge that keeps it legible on any colour."""
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=1.6, foreground="white", alpha=0.75)]
    axes.text(*centre, name, size=NAME_SIZE, ha="center", va="center", path_effects=halo, in_layout=False)


def logarithmic(axes: Any) -> None:
    """Log-log, with ticks that need no formulas."""
    from matplotlib.ticker import FormatStrFormatter, NullFormatter

    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)


def label_time(axis: Any, times: Any) -> None:
    """Label an axis of time, whose `times` are numbers or dates."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axis.set_label_text("date" if times.dtype.kind == "M" else "t")
    if times.dtype.kind == "M":
        axis.set_major_locator(ticks := AutoDateLocator(minticks=2, maxticks=6))
        axis.set_major_formatter(ConciseDateFormatter(ticks, show_offset=False))
        years = sorted({str(end)[:4] for end in times[[0, -1]]}) if len(times) else []
        if len(years) == 1:
            axis.set_label_text(f"date in {years[0]}")


def save(made: Any, path: Path, frames: Iterable[object] = ()) -> None:
    """Save a movie of the figure as it is after each item of `frames`, or a still of it after them all."""
    is_movie = path.suffix.lower() in MOVIES
    frames = frames if is_movie else list(frames)
    lend_fonts(made, path)
    with writing_to(path), drafted(path, path.suffix) as draft:
        if is_movie:
            _record(made, draft, frames)
        else:
            _lay_out(made)
            made.savefig(draft)


def _lay_out(made: Any) -> None:
    """Settle the ticks of dates and the layout once.

    matplotlib would find each axis's dates some thirty times, and draw the whole figure once more for its layout.
    """
    from matplotlib.dates import AutoDateLocator
    from matplotlib.ticker import FixedLocator

    for axes in made.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(axis.get_major_locator(), AutoDateLocator):
                axis.set_major_locator(FixedLocator(axis.get_majorticklocs()))
    made.get_layout_engine().execute(made)
    made.set_layout_engine(None)


def _record(made: Any, path: Path, frames: Iterable[object]) -> None:
    import matplotlib
    from matplotlib.animation import FFMpegWriter, PillowWriter

    writer = PillowWriter(fps=_FRAMES_A_SECOND)
    if path.suffix.lower() == ".mp4":
        import imageio_ffmpeg

        matplotlib.rcParams["animation.ffmpeg_path"] = imageio_ffmpeg.get_ffmpeg_exe()
        writer = FFMpegWriter(fps=_FRAMES_A_SECOND)
    with writer.saving(made, str(path), _DPI):
        for _ in frames:
            writer.grab_frame()
            made.set_layout_engine("none")  # or the panels would shift as their titles change


def can_draw(comm: Any) -> bool:
    """Say whether matplotlib is there, for a picture that only goes beside an answer and so may be left out."""
    if not (is_installed := bool(importlib.util.find_spec("matplotlib"))):
        notify(comm, "no picture was drawn: install parbact with its [plot] extra")
    return is_installed
