"""Pictures and movies of a result."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..case.document import one_or_more
from ..errors import InputError, choices
from ..notebook import Picture
from ..results.outputs import numbered
from ..results.stored import StoredResult
from . import atlas, canvas, panels
from .panels import View, axis_names, evenly, frames_at, telling_frames, views

_STILL_FRAMES = 5
_MOVIE_FRAMES = 300
_PANEL = 2.3  # inches


def plot(
    result: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    species: Sequence[str] | None = None,
    times: Sequence[Any] | None = None,
    surface: bool = False,
    plane: tuple[str, float] | None = None,
    overwrite: bool = False,
) -> Path:
    """Draw a result file, finished or not, and give the picture's path: by default RESULT.png.

    The ending of `output` chooses between a still, a movie and a CSV table of the totals by region. `plane`, such as
    ("z", 0.5), slices a box.
    """
    with StoredResult(result) as stored:
        if output is None:
            candidates = numbered(stored.path.with_suffix(".png"))
            output = next(path for path in candidates if overwrite or not path.exists())
        path = Path(output).expanduser()
        is_table = path.suffix.lower() == ".csv"
        canvas.require_picture_or_table(path, overwrite, (*canvas.STILLS, *canvas.MOVIES))
        if not len(stored.times):
            raise InputError(f"{stored.path} has no finished frame yet")
        is_line = len(axis_names(stored)) == 1
        if surface and is_line:
            raise InputError("a line has no surface to draw")

        case = stored.case()
        has_sensitivity = "kind" in stored.attributes and "sensitivity" in stored.summary
        usual = case.stored_names if is_table or has_sensitivity else case.species_names
        names = usual if species is None else one_or_more(species) or usual
        for name in names:
            if name not in case.stored_names:
                raise InputError(f'{stored.path} has no species or field "{name}"; {choices(name, case.stored_names)}')
        rows = [view for name in names for view in views(stored, name, plane)]
        chosen = None
        if times is not None:
            chosen = frames_at(
                stored, [stored.calendar.time_of(when, "each of the times") for when in one_or_more(times)]
            )
        as_maps = atlas.is_map(stored) and not surface
        is_movie = path.suffix.lower() in canvas.MOVIES
        if is_table:
            atlas.write_totals(stored, names, chosen, path)
        elif is_movie or (len(names) > panels.MOST_ROWS and not chosen):
            # A still of so many fields is a movie's last frame.
            frames = chosen or (evenly(len(stored.times), _MOVIE_FRAMES) if is_movie else [len(stored.times) - 1])
            if as_maps:
                atlas.movie(stored, rows, frames, _title(stored), path)
            else:
                _movie(stored, rows, frames, surface, path)
        elif as_maps:
            frames = chosen or telling_frames(stored, names, _STILL_FRAMES + (len(rows) == 1))
            atlas.still(stored, rows, frames, _title(stored), path)
        else:
            frames = chosen or telling_frames(stored, names, _STILL_FRAMES)
            curves = [name for name in names if name in case.species_names and len(stored.times) > 1 and not chosen]
            _still(stored, rows, frames, curves, surface, path)
    return Picture(path)


def _title(result: StoredResult) -> str:
    kind = result.attributes.get("kind")
    return f"{result.attributes['title']}: {kind}" if kind else result.attributes["title"]


def _heights(rows: Sequence[View], surface: bool, panel: float = _PANEL) -> list[float]:
    if surface or len(rows[0].coordinates) == 1:
        return [panel + 0.2] * len(rows)
    return [min(panels.aspect(view), 1.8) * (panel - 0.3) + 0.7 for view in rows]


def _still(
    result: StoredResult, rows: list[View], frames: list[int], curves: list[str], surface: bool, path: Path
) -> None:
    values = [{frame: view.read(frame) for frame in frames} for view in rows]
    is_line = len(rows[0].coordinates) == 1
    width = 11 if is_line else max(_PANEL * len(frames) + 1, 3.0 * len(curves), 6)
    panel = _PANEL if is_line else (width - 1) / len(frames)
    heights = _heights(rows, surface, panel) + ([2.0] if curves else [])
    with canvas.figure(width, sum(heights) + 0.4, _title(result)) as figure:
        strips = canvas.strips(figure, heights)
        for strip, view, by_frame in zip(strips, rows, values, strict=False):
            same_field = (other for row, other in zip(rows, values, strict=True) if row.name == view.name)
            limits = panels.limits_of(array for other in same_field for array in other.values())
            if is_line:
                _line_row(strip, view, by_frame, limits)
            else:
                _plane_row(strip, view, by_frame, limits, surface)
        if curves:
            panels.draw_curves(strips[-1], result, curves, result.times[frames])
        canvas.save(figure, path)


def _line_row(strip: Any, view: View, profiles: dict[int, Any], limits: panels.Limits) -> None:
    has_history = len(view.result.times) > 1
    row = strip.subplots(1, 1 + has_history, squeeze=False)[0]
    panels.draw_profiles(row[0], view, profiles, limits)
    if has_history:
        row[0].legend(fontsize=8)
        strip.colorbar(panels.draw_space_time(row[1], view), ax=row[1], label=view.label)


def _plane_row(strip: Any, view: View, by_frame: dict[int, Any], limits: panels.Limits, surface: bool) -> None:
    row = strip.subplots(1, len(by_frame), squeeze=False, subplot_kw={"projection": "3d"} if surface else None)[0]
    for axes, (frame, values) in zip(row, by_frame.items(), strict=True):
        drawn = (panels.draw_surface if surface else panels.draw_map)(axes, view, values, limits)
        if "kind" not in view.result.attributes:
            axes.set_title(view.result.calendar.caption(view.result.times[frame]))
        if not surface and axes is not row[0]:
            axes.set(ylabel="", yticklabels=[])
    strip.colorbar(drawn, ax=row, label=view.label, fraction=0.04, pad=0.03 if surface else 0.015, aspect=15)


def _movie(result: StoredResult, rows: list[View], frames: list[int], surface: bool, path: Path) -> None:
    limits = [panels.limits_of(view.read(frame) for frame in frames) for view in rows]
    down, across, zoom = panels.arrangement(len(rows))
    size = max(4.4 * zoom * across, 6), 1.5 * zoom * max(_heights(rows, surface)) * down + 0.3
    with canvas.figure(*size, _title(result)) as figure:
        cells = [
            figure.add_subplot(down, across, n + 1, projection="3d" if surface else None) for n in range(len(rows))
        ]

        def draw() -> Iterator[None]:
            for count, frame in enumerate(frames):
                for axes, view, scale in zip(cells, rows, limits, strict=True):
                    axes.clear()
                    if len(view.coordinates) == 1:
                        panels.draw_profiles(axes, view, {frame: view.read(frame)}, scale)
                    else:
                        draw_panel = panels.draw_surface if surface else panels.draw_map
                        drawn = draw_panel(axes, view, view.read(frame), scale)
                        if not count:
                            figure.colorbar(drawn, ax=axes, shrink=0.8)
                    axes.set_title(f"{view.label}, {result.calendar.caption(result.times[frame])}")
                yield

        canvas.save(figure, path, draw())
