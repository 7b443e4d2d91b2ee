"""The search behind `--accuracy`. Each of its runs is an ordinary one, written under the result's name.

It runs on twice the cells, with ever tighter tolerances, until the runs' differences say that the last is accurate
enough. The tolerance falls as fast as the differences do, so they hold the error in time too.
"""

import dataclasses
import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..case import needs
from ..case.case import Case
from ..case.species import noisy_key
from ..diagnostics import Collector, notify
from ..domain.site import open_site
from ..errors import InputError, RunError
from ..expressions.parser import COMPARISONS
from ..hdf5 import open_file
from ..parallel.ranks import block_bounds, on_working_ranks, require_room
from ..parallel.reductions import maximum
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from ..results.checkpoint import read_record
from ..results.outputs import coarser_path, require_space
from ..results.stored import StoredResult
from ..results.writer import revise_summary

_SAFETY = 2  # by which an estimate of the error is raised
_SAFETY_OF_INTEGRALS = 1.5
_SLOWEST_RATIO = 1.2  # at which differences are taken to fall, if they hardly do
_FEWEST_CELLS = 6
_PROBE_NODES = 2**16
_TIGHTEST = 1e-12
_LONG_SECONDS = 1
_PATIENCE = 300  # seconds

Summary = dict[str, Any]
# Runs a case into the result, which gets these attributes too.
Start = Callable[[Case, dict[str, Any]], Summary]


@dataclass
class Refinement:
    """What is known so far. It is kept in each run's result, so that a search can be resumed."""

    accuracy: float
    given_nodes: int  # of the user's own grid. A run on fewer may fail for being too coarse
    differences: list[list[float]] = field(default_factory=list)  # of each species between two runs, in its own units
    has_coarser: bool = False
    node_steps: int = 0  # of the earlier runs
    # At a border the largest error never falls, so each species' mean error counts instead. The differences then go on
    # with those of the totals by region and of the expected counts, as shares.
    by_integrals: bool = False
    counts: dict[str, list[list[float]]] = field(default_factory=dict)  # that the coarser run expects

    @classmethod
    def begin(cls, case: Case, accuracy: float, comm: MPI.Comm) -> tuple["Refinement", Case]:
        if not 1e-9 <= accuracy < 1:
            raise InputError(f"the accuracy must be from 1e-9 to below 1, but is {accuracy:g}")
        if key := noisy_key(case.species):
            raise case.error(".".join(key), "has noise, which differs from grid to grid, so no accuracy can be given")
        finer = case.replace({"grid.cells": [2 * count for count in case.cells]})
        if not np.array_equal(finer.frame_times, case.frame_times):
            raise InputError("the end or the frames' times depend on h, so no two grids can be compared; give numbers")
        steps = {"time.tolerance": min(1e-2, 1000 * accuracy), "time.order": 2}
        adaptive = case.replace(steps if case.time.tolerance else steps | {"time.step": False})
        return cls(accuracy, case.nodes, by_integrals=_has_borders(case)), _first_grid(adaptive, comm)

    def subjects(self, case: Case) -> list[str]:
        """What each of the differences is of."""
        if not self.by_integrals:
            return case.species_names
        totals = [f"{name} by region" for name in case.species_names if case.output_regions]
        return [*case.species_names, *totals, *(f"the expected {name}" for name in case.observations)]

    def _ratios(self) -> np.ndarray:
        """By which each species' differences fell, the latest last."""
        differences = np.array(self.differences)
        return (differences[:-1] + 1e-300) / (differences[1:] + 1e-300)

    def errors(self, case: Case) -> np.ndarray:
        """Estimate the last run's errors. If the differences go on falling by r, the rest sum to the last / (r − 1)."""
        if len(self.differences) < 2:
            return np.full(len(self.subjects(case)), np.inf)
        if self.by_integrals:
            # They fall unevenly, as borders move within their cells. So take the mean ratio, and first order at best.
            ratio = np.exp(np.log(self._ratios()[-3:]).mean(axis=0)).clip(_SLOWEST_RATIO, 2)
            return _SAFETY_OF_INTEGRALS * np.maximum(self.differences[-1], self.differences[-2] / ratio) / (ratio - 1)
        # Where data jump, two grids can agree by luck, so it takes more of them to show an order.
        has_jumps = _has_jumps(case)
        needed = 3 if has_jumps else 2
        fastest = 4 if has_jumps else 2**case.space_order
        ratios = self._ratios()[-needed:]
        ratio = np.clip(ratios.min(axis=0), _SLOWEST_RATIO, fastest if len(ratios) == needed else 2)
        luckless = np.maximum(ratio, 2) if has_jumps else fastest
        last = np.max([np.divide(gaps, luckless**n) for n, gaps in enumerate(self.differences[::-1][:needed])], axis=0)
        return _SAFETY * last / (ratio - 1)

    def is_met(self, case: Case, sizes: np.ndarray) -> bool:
        # Steps that frames cut short are the same in all runs, so their error does not show. It is below the tolerance.
        return self.worst(case, sizes)[1] < self.accuracy and (case.time.tolerance or 0) <= self.accuracy

    def worst(self, case: Case, sizes: np.ndarray) -> tuple[int, float]:
        """The species with the largest error for its size, and that share."""
        least = np.full(len(sizes), 1e-280)
        least[: len(case.species)] += [species.negligible for species in case.species]
        shares = self.errors(case) / np.maximum(sizes, least)
        return int(shares.argmax()), float(shares.max())

    def ratio(self, case: Case, sizes: np.ndarray) -> float:
        """Give the ratio by which the worst species' differences last fell, or else that of the scheme's order."""
        best = 2.0**case.space_order
        if len(self.differences) < 2:
            return best
        ratios = self._ratios()[-3 if self.by_integrals else -1 :, self.worst(case, sizes)[0]]
        return float(np.clip(ratios.prod() ** (1 / len(ratios)), _SLOWEST_RATIO, best))

    def finer(self, case: Case, sizes: np.ndarray) -> Case:
        ratio = self.ratio(case, sizes)
        tolerance = case.time.tolerance or 0
        if ratio > 4 or tolerance > self.accuracy / 100:
            tolerance /= min(max(2 * ratio, 4), 16)
        if self.by_integrals and ratio <= 4:
            tolerance = min(max(tolerance, self.accuracy / 100), case.time.tolerance or 0)
        return case.refined(2).replace({"time.tolerance": max(float(f"{tolerance:.3g}"), _TIGHTEST)})

    def doublings_left(self, case: Case, sizes: np.ndarray, hopeful: bool) -> int:
        """Count the doublings still needed: at the observed order, or if `hopeful` at the best that may yet show."""
        number, share = self.worst(case, sizes)
        if share == np.inf:
            return 1
        ratio = self.ratio(case, sizes)
        ratios = self._ratios()[-3:, number]
        if self.by_integrals and not hopeful:
            ratio = max(ratio, 2)  # on coarse grids it falls more slowly than it will
        if hopeful:
            is_steady = len(ratios) == 3 and ratios.max() < 1.3 * ratios.min() and ratios.min() > 1.5
            is_settled = (case.nodes > 2**13 and (is_steady or _has_jumps(case))) or case.nodes > 2**19
            ratio = min(max(1.2 * ratios.max(), 2) if is_settled else np.inf, 2**case.space_order)
        return max(1, math.ceil(math.log(max(share / self.accuracy, 1), ratio)))


def _places(case: Case) -> set[str]:
    maps = (name for name, source in case.data.items() if not source.varies_in_time)
    return {*(axis.name for axis in case.axes), *case.free_names, *maps, *case.regional_parameters}


def _has_borders(case: Case) -> bool:
    """Whether it has values by region, or amounts by pixel."""
    if case.regional_parameters:
        return True
    return any(source.counts or getattr(source, "regions", None) for source in case.data.values())


def _has_jumps(case: Case) -> bool:
    return _has_borders(case) or any(
        node.operation in (*COMPARISONS, "floor", "mod") and node.symbols & {*_places(case), *case.species_names}
        for expression in case.expressions
        for node in expression.parts
    )


def _first_grid(case: Case, comm: MPI.Comm) -> Case:
    """The coarsest that sees every feature of the data. Grids that all miss one would agree, and be wrong."""
    cells = case.cells
    while min(cells) >= 2 * _FEWEST_CELLS and (min(cells) >= 4 * _FEWEST_CELLS or not any(n % 2 for n in cells)):
        cells = tuple(-(-count // 2) for count in cells)
    ladder = [case.with_cells(cells)]
    while ladder[-1].nodes < max(_PROBE_NODES, case.nodes):
        ladder.append(ladder[-1].refined(2))
    fine = _spreads(ladder[-1], comm)
    return next(rung for rung in ladder if rung is ladder[-1] or (_spreads(rung, comm) >= 0.6 * fine).all())


def _spreads(case: Case, comm: MPI.Comm) -> np.ndarray:
    """The standard deviation over the grid of each given part of the case that depends on the place, at t = 0."""
    places = _places(case)
    parts = dict.fromkeys(
        node for tree in case.expressions for node in tree.parts if node.symbols & places and "h" not in node.symbols
    )

    def work(team: MPI.Comm) -> np.ndarray:
        spreads = []
        with open_site(case, team) as site, np.errstate(all="ignore"):
            problem = site.problem(case)
            grid = site.grid
            block = grid.zeros()
            for part in filter(problem.is_given, parts):
                values = np.nan_to_num(problem.fill(block, part, 0.0)[grid.owned], posinf=0, neginf=0)
                mean = team.allreduce(values.sum()) / case.nodes
                spread = np.sqrt(team.allreduce(np.square(values - mean).sum()) / case.nodes)
                spreads.append(spread if 1e-12 * abs(mean) < spread < np.inf else 0.0)
        return np.array(spreads)

    return on_working_ranks(case, comm, work, announce=False)


class Search:
    """The loop that runs a case on ever finer grids, until the accuracy is met or is out of reach."""

    def __init__(self, path: Path, comm: MPI.Comm, start: Start, known: Refinement, is_patient: bool) -> None:
        self._is_patient = is_patient
        self._path = path
        self._comm = comm
        self._start = start
        self._known = known

    def run(self, case: Case, finish_first: Callable[[], Summary] | None = None) -> Summary:
        """`finish_first` completes the run of `case`, if that has begun."""
        known = self._known
        sizes = np.ones(len(known.subjects(case)))
        while True:
            # Only the last run's warnings concern the user.
            with Collector(hold=True) as warnings:
                summary = self._try(case, finish_first)
                counts = on_root(self._comm, self._counts) if summary and known.by_integrals else {}
                if summary and known.has_coarser:
                    sizes = self._compare(case, counts)
                refusal = None
                if summary and not known.is_met(case, sizes):
                    refusal = self._refusal(case, sizes, summary["seconds"]["stepping"])
                if summary and (refusal or known.is_met(case, sizes)):
                    summary = self._conclude(case, summary, is_met=not refusal)
                    if refusal:
                        raise RunError(refusal)
                    return summary
                warnings.clear()
            if summary:
                on_root(self._comm, lambda: os.replace(self._path, coarser_path(self._path)))
                known.node_steps += summary["node_steps"]
            known.has_coarser = bool(summary)
            known.counts = counts
            finish_first = None
            case = known.finer(case, sizes)
            if summary and summary["seconds"]["stepping"] > _LONG_SECONDS:
                notify(self._comm, f"not yet sure of the accuracy; going on to {_cells(case.cells)} cells")

    def _counts(self) -> dict[str, list[list[float]]]:
        return (read_record(self._path) or {}).get("observed", {})

    def _compare(self, case: Case, counts: dict[str, list[list[float]]]) -> np.ndarray:
        """Note the last two runs' differences, and give the sizes that they are measured by."""
        known = self._known
        paths = (coarser_path(self._path), self._path)
        difference = mean_difference if known.by_integrals else largest_difference
        gaps, sizes = difference(*paths, case.species_names, self._comm).tolist()

        def by_region() -> list[float]:
            area = math.prod(axis.high - axis.low for axis in case.axes) / 100  # of a region, roughly
            with_totals = case.species if case.output_regions else ()
            shares = [
                share_apart(
                    totals_at_frames(paths[0], species.name),
                    totals_at_frames(paths[1], species.name),
                    species.negligible * area,
                )
                for species in with_totals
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
            if finish:
                return finish()
            return self._start(case, {"refinement": json.dumps(dataclasses.asdict(self._known))})
        except RunError:
            if case.nodes >= self._known.given_nodes:
                raise
            self._known.differences.clear()
            return None

    def _refusal(self, case: Case, sizes: np.ndarray, seconds: float) -> str | None:
        """Why the search must end: the grid that it needs will not fit, or rough data make it a long wait."""
        known = self._known
        number, share = known.worst(case, sizes)
        order = math.log2(known.ratio(case, sizes))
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
            on_root(self._comm, lambda: require_space(self._path, needed, needs.result_bytes(needed)))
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


def largest_difference(coarse: Path, fine: Path, names: Sequence[str], comm: MPI.Comm) -> np.ndarray:
    """Over all frames: each species' largest difference on the shared nodes, and its largest magnitude. Collective."""
    largest = np.zeros((2, len(names)))
    with together(comm), open_file(coarse) as few, open_file(fine) as many:
        for n, name in enumerate(names):
            start, stop = block_bounds(few[name].shape[1], comm.size)[comm.rank :][:2]
            if start >= stop:
                continue
            for frame in range(len(few[name])):
                values = many[name][frame, 2 * start : 2 * stop]
                gaps = values[(slice(None, None, 2),) * values.ndim] - few[name][frame, start:stop]
                in_frame = [np.fmax.reduce(abs(array), axis=None) for array in (gaps, values)]
                largest[:, n] = np.fmax(largest[:, n], in_frame)
    return maximum(comm, largest)


def mean_difference(coarse: Path, fine: Path, names: Sequence[str], comm: MPI.Comm) -> np.ndarray:
    """As `largest_difference`, for means over the land. A coarse node is set beside the fine mean over its cell."""
    from scipy import ndimage

    with together(comm), open_file(coarse) as few, open_file(fine) as many:
        sums = np.zeros((2, len(names), len(few["t"])))
        start, stop = block_bounds(few[names[0]].shape[1], comm.size)[comm.rank :][:2]
        rows = slice(max(2 * start - 2, 0), 2 * stop)
        area = many["area"][rows] if "area" in many else np.ones(many[names[0]][0, rows].shape)

        def over_cells(values: np.ndarray) -> np.ndarray:
            for axis in range(values.ndim):
                values = ndimage.correlate1d(values, [0.5, 1, 0.5], axis, mode="constant")
            return values[(slice(None, None, 2),) * values.ndim][start - rows.start // 2 :]

        cells = over_cells(area)
        if start < stop:
            for n, frame in np.ndindex(sums.shape[1:]):
                amounts = over_cells(np.nan_to_num(area * many[names[n]][frame, rows]))
                gaps = amounts - cells * few[names[n]][frame, start:stop]
                sums[:, n, frame] = np.nansum(abs(gaps)), abs(amounts).sum()
    return comm.allreduce(sums).max(axis=-1) / comm.allreduce(cells.sum())


def totals_at_frames(path: Path, name: str) -> np.ndarray:
    """Read the totals as [frame, region], from a result whose curves have a sample at each frame."""
    with StoredResult(path) as result:
        times, totals = result.series(f"{name}_by_region")
        return totals[times.searchsorted(result.times)]


def share_apart(coarse: np.ndarray, fine: np.ndarray, negligible: float = 0.0) -> float:
    """The largest difference of two tables [time, region], as a share of the largest value."""
    return float(abs(fine - coarse).max() / max(abs(fine).max(), negligible, 1e-280))
