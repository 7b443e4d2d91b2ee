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
from ..results.difference import difference
from ..results.paths import coarser_path, require_space
from ..results.writer import revise_summary
from .refinement import Refinement

_LONG_SECONDS = 1

Summary = dict[str, Any]
# Runs a case into the result, which gets these attributes too.
Start = Callable[[Case, dict[str, Any]], Summary]


class Search:
    def __init__(self, path: Path, comm: MPI.Comm, start: Start, known: Refinement) -> None:
        self._path, self._comm, self._start, self._known = path, comm, start, known

    def run(self, case: Case, finish_first: Callable[[], Summary] | None = None) -> Summary:
        """`finish_first` completes the run of `case`, if that has begun."""
        known, sizes = self._known, np.ones(len(case.species))
        while True:
            # Only the last run's warnings concern the user.
            with held_back() as warnings:
                summary = self._try(case, finish_first)
                if summary and known.has_coarser:
                    gaps, sizes = difference(coarser_path(self._path), self._path, case.species_names, self._comm)
                    known.differences.append(gaps.tolist())
                refusal = None if not summary or known.is_met(case, sizes) else self._refusal(case, sizes)
                if summary and (refusal or known.is_met(case, sizes)):
                    summary = self._conclude(case, summary, is_met=not refusal)
                    if refusal:
                        raise RunError(refusal)
                    return summary
                warnings.clear()
            if summary:
                on_root(self._comm, lambda: os.replace(self._path, coarser_path(self._path)))
                known.node_steps += summary["node_steps"]
            known.has_coarser, finish_first = bool(summary), None
            case = known.finer(case, sizes)
            if summary and summary["seconds"]["stepping"] > _LONG_SECONDS:
                notify(self._comm, f"not yet sure of the accuracy; going on to {_cells(case.cells)} cells")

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

    def _refusal(self, case: Case, sizes: np.ndarray) -> str | None:
        """Why the search must end, if the grid that it needs will not fit."""
        known = self._known
        try:
            needed = case.refined(2 ** known.doublings_left(case, sizes, hopeful=True))
            require_room(needed, self._comm)
            on_root(self._comm, lambda: require_space(self._path, needs.result_bytes(needed)))
            return None
        except InputError:
            pass
        (number, share), factor = known.worst(case, sizes), 2.0 ** min(known.doublings_left(case, sizes, False), 60)
        growth = factor ** len(case.axes)
        reached = (
            f"the error of {case.species_names[number]} is about {share:.2g} of its size, and falls at order"
            f" {math.log2(known.ratio(case, sizes)):.1f}"
            if share < np.inf
            else "the error is not yet known"
        )
        return (
            f"an accuracy of {known.accuracy:g} cannot be had here. On {_cells(case.cells)} cells {reached}. It would take"
            f" about {_cells([factor * count for count in case.cells])} cells, {needs.size_text(growth * needs.memory_bytes(case))} of"
            f" memory and {needs.size_text(growth * needs.result_bytes(case))} of disk. {self._path} holds what was"
            " reached, and on larger hosts parbact resume goes on from it"
        )

    def _conclude(self, case: Case, summary: Summary, is_met: bool) -> Summary:
        for entry, error in zip(summary["species"].values(), self._known.errors(case).tolist(), strict=True):
            entry["error_estimate"] = error
        if is_met:
            summary |= {"node_steps": summary["node_steps"] + self._known.node_steps, "accuracy": self._known.accuracy}
        on_root(self._comm, lambda: revise_summary(self._path, summary))
        if is_met:
            on_root(self._comm, coarser_path(self._path).unlink)
        return summary


def _cells(cells: Any) -> str:
    return " × ".join(f"{count:,.0f}" if count < 1e9 else f"{count:.2g}" for count in cells)
