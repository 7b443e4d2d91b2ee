"""Running a case to a given accuracy. Each run of the search is an ordinary one, written under the result's name."""

import dataclasses
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..model import needs
from ..model.case import Case
from ..notices import held_back, notify
from ..parallel.ranks import require_room
from ..parallel.runtime import MPI
from ..parallel.together import on_root
from ..results.checkpoint import read_record
from ..results.difference import largest_difference, mean_difference, share_apart, totals_at_frames
from ..results.paths import coarser_path, require_space
from ..results.writer import revise_summary
from .refinement import Refinement

_LONG_SECONDS, _PATIENCE = 1, 300

Summary = dict[str, Any]
# Runs a case into the result, which gets these attributes too.
Start = Callable[[Case, dict[str, Any]], Summary]


class Search:
    def __init__(self, path: Path, comm: MPI.Comm, start: Start, known: Refinement, is_patient: bool) -> None:
        self._is_patient = is_patient
        self._path, self._comm, self._start, self._known = path, comm, start, known

    def run(self, case: Case, finish_first: Callable[[], Summary] | None = None) -> Summary:
        """`finish_first` completes the run of `case`, if that has begun."""
        known, sizes = self._known, np.ones(len(self._known.subjects(case)))
        while True:
            # Only the last run's warnings concern the user.
            with held_back() as warnings:
                summary = self._try(case, finish_first)
                counts = on_root(self._comm, self._counts) if summary and known.by_integrals else {}
                if summary and known.has_coarser:
                    sizes = self._compare(case, counts)
                refusal = (
                    None
                    if not summary or known.is_met(case, sizes)
                    else self._refusal(case, sizes, summary["seconds"]["stepping"])
                )
                if summary and (refusal or known.is_met(case, sizes)):
                    summary = self._conclude(case, summary, is_met=not refusal)
                    if refusal:
                        raise RunError(refusal)
                    return summary
                warnings.clear()
            if summary:
                on_root(self._comm, lambda: os.replace(self._path, coarser_path(self._path)))
                known.node_steps += summary["node_steps"]
            known.has_coarser, known.counts, finish_first = bool(summary), counts, None
            case = known.finer(case, sizes)
            if summary and summary["seconds"]["stepping"] > _LONG_SECONDS:
                notify(self._comm, f"not yet sure of the accuracy; going on to {_cells(case.cells)} cells")

    def _counts(self) -> dict[str, list[list[float]]]:
        return (read_record(self._path) or {}).get("observed", {})

    def _compare(self, case: Case, counts: dict[str, list[list[float]]]) -> np.ndarray:
        """Note the last two runs' differences, and give the sizes that they are measured by."""
        known, paths = self._known, (coarser_path(self._path), self._path)
        difference = mean_difference if known.by_integrals else largest_difference
        gaps, sizes = difference(*paths, case.species_names, self._comm).tolist()

        def by_region() -> list[float]:
            area = math.prod(axis.high - axis.low for axis in case.axes) / 100  # of a region, roughly
            species = case.species if case.output_regions else ()
            shares = [
                share_apart(
                    totals_at_frames(paths[0], one.name), totals_at_frames(paths[1], one.name), one.negligible * area
                )
                for one in species
            ]
            return shares + [
                share_apart(np.array(known.counts.get(name, 0.0)), np.array(counts.get(name) or [[0.0]]))
                for name in case.observations
            ]

        shares = on_root(self._comm, by_region) if known.by_integrals else []
        known.differences.append(gaps + shares)
        return np.r_[sizes, np.ones(len(shares))]

    def _try(self, case: Case, finish: Callable[[], Summary] | None) -> Summary | None:
        try:
            return (
                finish() if finish else self._start(case, {"refinement": json.dumps(dataclasses.asdict(self._known))})
            )
        except RunError:
            if case.nodes >= self._known.given_nodes:
                raise
            self._known.differences.clear()
            return None

    def _refusal(self, case: Case, sizes: np.ndarray, seconds: float) -> str | None:
        """Why the search must end: the grid that it needs will not fit, or rough data make it a long wait."""
        known = self._known
        (number, share), order = known.worst(case, sizes), math.log2(known.ratio(case, sizes))
        factor = 2.0 ** min(known.doublings_left(case, sizes, hopeful=False), 60)
        growth = factor ** len(case.axes)
        is_slow = not self._is_patient and order < 1.5 and seconds > _LONG_SECONDS and growth * seconds > _PATIENCE
        fits = self._fits(case, 2 ** known.doublings_left(case, sizes, hopeful=True))
        if fits and not is_slow:
            return None
        name = known.subjects(case)[number]
        reached = f"the error of {name} is about {share:.2g} of its size, and falls at order {order:.1f}"
        memory, disk = (needs.size_text(growth * need(case)) for need in (needs.memory_bytes, needs.result_bytes))
        return (
            f"an accuracy of {known.accuracy:g} cannot be had {'soon' if fits else 'here'}. On {_cells(case.cells)}"
            f" cells {reached if share < np.inf else 'the error is not yet known'}. It would take about"
            f" {_cells([factor * count for count in case.cells])} cells, {memory} of memory, {disk} of disk and over"
            f" {growth * seconds / 3600:.2g} hours. {self._path} holds what was reached, and parbact resume goes on"
            f" from it{'' if fits else ' on larger hosts'}"
        )

    def _fits(self, case: Case, factor: int) -> bool:
        try:
            require_room(needed := case.refined(factor), self._comm)
            on_root(self._comm, lambda: require_space(self._path, needs.result_bytes(needed)))
        except InputError:
            return False
        return True

    def _conclude(self, case: Case, summary: Summary, is_met: bool) -> Summary:
        for entry, error in zip(summary["species"].values(), self._known.errors(case).tolist(), strict=False):
            entry["error_estimate"] = error
        if is_met:
            summary |= {"node_steps": summary["node_steps"] + self._known.node_steps, "accuracy": self._known.accuracy}
        summary["judged_by"] = "integrals" if self._known.by_integrals else "largest error"
        if self._known.by_integrals:
            notify(
                self._comm,
                "the data jump at borders, where the largest error never falls. So the accuracy is that of the"
                " error's integral over the land, and of the regions' totals and counts",
            )
        on_root(self._comm, lambda: revise_summary(self._path, summary))
        if is_met:
            on_root(self._comm, coarser_path(self._path).unlink)
        return summary


def _cells(cells: Any) -> str:
    return " × ".join(f"{count:,.0f}" if count < 1e9 else f"{count:.2g}" for count in cells)
