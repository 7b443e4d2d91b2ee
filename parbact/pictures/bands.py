"""Pictures of a fit and of a forecast: counted and expected, with bands, for each region."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import canvas

_MOST_PANELS = 30


class CountCurves(NamedTuple):
    """Arrays are [row, region]."""

    name: str
    times: np.ndarray  # numbers or dates
    regions: Sequence[str]
    scales: np.ndarray  # that bring periods to one length; NaN for those that are not drawn
    counted: np.ndarray
    middle: np.ndarray
    ranges: Sequence[tuple[np.ndarray, np.ndarray]]  # 95%, and perhaps 50%
    known: int  # the rows that the model has seen
    changed: np.ndarray | None = None


def draw_bands(tables: Sequence[CountCurves], path: Path, title: str) -> None:
    """Of very many regions, those with the most are drawn."""
    panels = [
        (table, region)
        for table in tables
        for region in np.sort(
            np.argsort(-table.middle.sum(axis=0), kind="stable")[: max(1, _MOST_PANELS // len(tables))]
        )
        if len(table.times)
    ]
    across = min(
        len(panels), 3 if len(panels) in (5, 6, 9) else 2 if len(panels) == 4 else 4 if len(panels) != 10 else 5
    )
    down = -(-len(panels) // across)
    with canvas.figure(max(3.1 * across, 7), 2.1 * down + 1.1, title) as figure:
        labelled: dict[str, Any] = {}
        for number, (table, region) in enumerate(panels, start=1):
            axes = figure.add_subplot(down, across, number)
            _panel(axes, table, region)
            axes.set_title(table.regions[region] if len(tables) == 1 else f"{table.name}: {table.regions[region]}")
            if number % across == 1 % across:
                axes.set_ylabel(table.name)
            if number <= len(panels) - across:
                axes.set_xlabel("")
            labelled |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        figure.legend(labelled.values(), labelled.keys(), loc="outside lower center", ncols=6, frameon=False)
        canvas.save(figure, path)


def _panel(axes: Any, table: CountCurves, region: int) -> None:
    rows = np.flatnonzero(np.isfinite(table.scales[:, region]))
    times, is_known = table.times[rows], rows < table.known

    def own(values: np.ndarray) -> np.ndarray:
        return (values * table.scales)[rows, region]

    for (low, high), label, strength in zip(table.ranges, ("95%", "50%"), (0.18, 0.3), strict=False):
        axes.fill_between(times, own(low), own(high), color="C0", alpha=strength, linewidth=0, label=label)
    axes.plot(times, own(table.middle), color="C0", linewidth=1.2, label="median" if table.ranges[1:] else "expected")
    if table.changed is not None:
        axes.plot(times, own(table.changed), "--", color="C2", linewidth=1.2, label="with the change")
    for some, colour, label in ((is_known, "black", "counted"), (~is_known, "C3", "held out")):
        if np.isfinite(counted := own(table.counted)[some]).any():
            axes.plot(times[some], counted, ".", color=colour, markersize=3, label=label)
    if 0 < table.known < len(table.times):
        axes.axvline(table.times[table.known - 1], color="grey", linewidth=0.7)
    canvas.label_time(axes.xaxis, times)
    axes.margins(x=0.01)
    axes.locator_params(axis="y", nbins=4)
