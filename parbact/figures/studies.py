"""Pictures of a convergence study and of a sweep."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from . import canvas

# Okabe and Ito's colours, which the colour-blind can tell apart.
_OUTCOMES = {"extinct": "#56B4E9", "persists": "#D55E00", "undecided": "#BBBBBB", "failed": "#000000"}
_MOST_PANELS = 12
_Runs = Sequence[Mapping[str, Any]]


def draw_convergence(answer: Mapping[str, Any], path: Path, title: str) -> None:
    rows = answer["rows"]
    in_space = rows[0]["cells"] != rows[-1]["cells"]
    sizes = [row["cells"][0] if in_space else row["step"] for row in rows]
    with canvas.figure(6.4, 4.4, title) as figure:
        axes = figure.subplots()
        for colour, (name, last) in enumerate(rows[-1]["species"].items()):
            norms = [key.removeprefix("error_") for key in last if key.startswith("error_")]
            for norm, style in zip(norms, ("o-", "s--", "^:", "v-."), strict=False):
                order = last[f"order_{norm}"]
                label = f"{norm} of {name}" + ("" if order is None else f": order {order:.2f}")
                errors = [row["species"][name][f"error_{norm}"] or math.nan for row in rows]
                axes.plot(sizes, errors, style, color=f"C{colour}", label=label)
        canvas.logarithmic(axes)
        against = "the exact solution" if answer["against"] == "exact" else "the next finer run"
        axes.set(xlabel="cells along x" if in_space else "step", ylabel=f"error against {against}", xticks=sizes)
        axes.legend()
        canvas.save(figure, path)


def draw_sweep(runs: _Runs, path: Path, title: str) -> None:
    """Curves for one parameter; for more, a map of the outcomes over the first two, for each value of the rest."""
    runs = _with_labels(runs)
    values = {name: list(dict.fromkeys(run["parameters"][name] for run in runs)) for name in runs[0]["parameters"]}
    varied = [name for name in values if len(values[name]) > 1] or list(values)[:1]
    if len(varied) == 1:
        _curves(runs, varied[0], path, title)
    else:
        _outcome_maps(runs, {name: values[name] for name in varied}, path, title)


def _with_labels(runs: _Runs) -> _Runs:
    """Writes all the values of a parameter as text, if one of them is no number."""
    labelled = {name for run in runs for name, value in run["parameters"].items() if not isinstance(value, int | float)}
    return [
        {**run, "parameters": run["parameters"] | {name: str(run["parameters"][name]) for name in labelled}}
        for run in runs
    ]


def _legend(figure: Any, runs: _Runs) -> None:
    from matplotlib.patches import Patch

    present = [name for name in _OUTCOMES if any(run["outcome"] == name for run in runs)]
    handles = [Patch(color=_OUTCOMES[name], label=name) for name in present]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)


def _curves(runs: _Runs, parameter: str, path: Path, title: str) -> None:
    names = list(next((run["species"] for run in runs if run["species"]), [""]))
    if not isinstance(runs[0]["parameters"][parameter], str):
        runs = sorted(runs, key=lambda run: run["parameters"][parameter])
    x = [run["parameters"][parameter] for run in runs]
    with canvas.figure(max(3.6 * len(names), 6.4), 3.6, title) as figure:
        for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
            measures = [run["species"].get(name, {}) for run in runs]
            peak = [entry.get("peak", math.nan) for entry in measures]
            final = [entry.get("total", math.nan) for entry in measures]
            axes.plot(x, peak, "--", color="0.4", label="at its peak")
            axes.plot(x, final, color="0.1", label="at the end")
            colours = [_OUTCOMES[run["outcome"]] for run in runs]
            axes.scatter(x, [0 if math.isnan(total) else total for total in final], c=colours, zorder=3)
            axes.set(xlabel=parameter, ylabel=f"total of {name}")
            axes.legend()
        _legend(figure, runs)
        canvas.save(figure, path)


def _outcome_maps(runs: _Runs, values: dict[str, list[Any]], path: Path, title: str) -> None:
    from matplotlib.colors import to_rgb

    across, up, *others = values
    outcome = {tuple(run["parameters"][name] for name in values): run["outcome"] for run in runs}
    settings = list(itertools.islice(itertools.product(*(values[name] for name in others)), _MOST_PANELS))
    columns = min(len(settings), 3)
    rows = math.ceil(len(settings) / columns)
    with canvas.figure(max(4 * columns, 6.4), 3.8 * rows + 1, title) as figure:
        for n, setting in enumerate(settings):
            axes = figure.add_subplot(rows, columns, n + 1)
            cells = [[to_rgb(_OUTCOMES[outcome[x, y, *setting]]) for x in values[across]] for y in values[up]]
            axes.imshow(cells, origin="lower", aspect="auto", interpolation="nearest")
            for axis, name in ((axes.xaxis, across), (axes.yaxis, up)):
                ticks = range(0, len(values[name]), math.ceil(len(values[name]) / 7))
                labels = [values[name][tick] for tick in ticks]
                axis.set_ticks(ticks, [f"{label:.3g}" if isinstance(label, float) else str(label) for label in labels])
                axis.set_label_text(name)
            axes.set_title(", ".join(f"{name} = {value}" for name, value in zip(others, setting, strict=True)))
        _legend(figure, runs)
        canvas.save(figure, path)
