"""The memory and the disk that a case needs, and the memory that this host has.

An estimate is a sum of named terms, in bytes. `tests/analysis/test_needs.py` holds them to what runs take.
"""

import os
from pathlib import Path
from typing import NamedTuple

from ..expressions import TERMS
from .case import Case, regions_of
from .members import width_for

SAMPLES = 500  # of a result's curves
LIBRARY_BYTES = 300_000_000  # Python and its libraries, on each rank
CASE_BYTES = 20_000  # a member with parameters of its own, on each rank


# How often the members' values are held at once.
_STATE_COPIES = 2
_COUNT_COPIES = 1  # what they expect of every count
_ROW_COPIES = 12  # and of the latest row
_SHOCKS_KEPT = 2048  # periods

_TEXT_BYTES = 20  # a number as JSON
_LISTED_BYTES = 90  # the same in a list, with two copies of that text
_CELL_BYTES = 100  # a cell of a table while it is read
_USUAL_STEPS = 60  # adaptive ones, beside those that end at a count or a frame

# Of a result's structure.
_FILE_BYTES = 15_000
_NAME_BYTES = 10_000  # each species or field
_XDMF_BYTES = 200  # each of those in a frame

_OUTCOMES_KEPT = 20  # the runs that a fit keeps beside one for each value
_DRAWS = 200  # of a forecast
_NOISE_BYTES = 100_000  # the draws of the noise in one count
_MOST_NOISE_BYTES = 300_000_000  # they are made a few regions at a time
_BAND_BYTES = 1500  # the quantiles of one count


class Sizes(NamedTuple):
    """What only a case's files can tell."""

    rows: int = 0  # periods of the observations within the run
    columns: int = 0  # of all their tables
    cells: int = 0  # of all tables and series, also outside the run
    counters: int = 0  # fields that add up counts

    @property
    def counts(self) -> int:
        return self.rows * self.columns


def runs(case: Case) -> int:
    """Counts the nodes of all of extrapolation's runs, in units of the grid's."""
    return (3 if case.time.order == 4 else 1) + (2 ** len(case.axes) if case.space_order == 6 else 0)


def memory_bytes(case: Case) -> int:
    """Estimates the memory of one solver, over all ranks."""
    count = len(case.species)
    moving = sum(species.moves for species in case.species)
    blocks = 2 * count * runs(case) + len(case.data) + 1
    if case.time.tolerance:
        couplings = sum(len(species.reaction.symbols.intersection(case.species_names)) for species in case.species)
        blocks += (6 * count + couplings) * runs(case)
    if case.fields:
        blocks += 3 * count
    if runs(case) > 1:
        blocks += 4
    if case.time.scheme == "cn":
        entries = 3 ** len(case.axes)
        blocks += (3 * entries + 25) * runs(case) * moving + 3 * entries
    if case.is_flux_form:
        blocks += 4 + 5 * len(case.axes) * (1 + runs(case) * moving)
    if len(case.axes) == 1:
        blocks += 30 * count * runs(case)  # the tables along a line are as long as its fields
    terms = {node for tree in case.expressions if tree.reaches for node in tree.parts_of_kind(*TERMS)}
    blocks += 12 * len(terms)
    dmda = 3
    return 8 * (blocks + dmda) * case.nodes + past_bytes(case)


def past_bytes(case: Case) -> int:
    """Estimates the least memory that delays need. Adaptive steps may be shorter than is known beforehand."""
    lags = [lag for _, lag in case.delays.values()]
    time = case.time
    steps = min(max(lags), time.end) / min(time.longest, min(lags) / 3 if time.tolerance else time.step) if lags else 0
    return int(16 * steps * len({name for name, _ in case.delays.values()}) * case.nodes)


def shared_memory(case: Case, sizes: Sizes, members: int = 0) -> dict[str, int]:
    """Estimates the memory that the ranks divide among them, in a run with so many members."""
    terms = {"fields": memory_bytes(case)}
    if members:
        state = _state_bytes(case, sizes) + past_bytes(case)
        terms["members' solver"] = width_for(case, members) * memory_bytes(case)
        terms["members' states"] = _STATE_COPIES * members * state
    return terms


def filter_memory(case: Case, sizes: Sizes) -> dict[str, int]:
    """Estimates what a filter holds on each rank."""
    members = case.ensemble.members
    return {
        "members' expected counts": _COUNT_COPIES * 8 * members * sizes.counts,
        "members' shocks": 8 * members * _drifting(case) * min(sizes.rows, _SHOCKS_KEPT),
        "members' latest row": _ROW_COPIES * 8 * members * (sizes.columns + _drifting(case)),
    }


def rank_memory(case: Case, sizes: Sizes) -> dict[str, int]:
    """Estimates what each rank of a stored run holds, beside its `LIBRARY_BYTES`."""
    terms = {"tables": _CELL_BYTES * sizes.cells, "checkpoint's record": _LISTED_BYTES * _record_numbers(case, sizes)}
    return terms | (filter_memory(case, sizes) if case.drift else {})


def fitting_memory(case: Case, sizes: Sizes) -> dict[str, int]:
    """Estimates what rank 0 holds beside, in a fit or in a forecast."""
    values = sum(_count(case, unknown.regions) for unknown in case.unknowns.values())
    return {
        "runs' expected counts": 8 * sizes.counts * max(2 * (values + _OUTCOMES_KEPT), 2 * _DRAWS),
        "draws of the noise": min(_NOISE_BYTES * sizes.counts, _MOST_NOISE_BYTES),
        "table of bands": _BAND_BYTES * sizes.counts,
    }


def result_terms(case: Case) -> dict[str, int]:
    """Estimates the size of a result file, part by part."""
    frames = len(case.frame_times)
    stored = len(case.stored_names)
    return {
        "frames": 8 * case.nodes * (frames * stored + case.is_placed),
        "curves": 8 * (SAMPLES + 2) * _sample_numbers(case),
        "arrays": sum(map(len, case.arrays.values())),
        "structure": _FILE_BYTES + _NAME_BYTES * stored + _XDMF_BYTES * frames * (stored + 2),
    }


def checkpoint_terms(case: Case, sizes: Sizes) -> dict[str, int]:
    """Estimates the size of a checkpoint, part by part."""
    state = _state_bytes(case, sizes) + past_bytes(case)
    return {
        "checkpoint's states": state * (case.ensemble.members if case.drift else 1),
        "checkpoint's record": _TEXT_BYTES * _record_numbers(case, sizes),
    }


def result_bytes(case: Case) -> int:
    """Estimates the size of a result file."""
    return sum(result_terms(case).values())


def checkpoint_bytes(case: Case) -> int:
    """Estimates the size of a checkpoint, without the parts that only the tables can tell."""
    return sum(checkpoint_terms(case, Sizes()).values())


def _state_bytes(case: Case, sizes: Sizes) -> int:
    return 8 * case.nodes * (len(case.species) + sizes.counters) * runs(case) * (1 if case.time.tolerance else 2)


def _count(case: Case, regions: str | None) -> int:
    return len(regions_of(case, regions).names.names) if regions else 1


def _drifting(case: Case) -> int:
    """The values that drift."""
    return sum(_count(case, drift.regions) for drift in case.drift.values())


def _sample_numbers(case: Case) -> int:
    """The time, three statistics of each species, the totals by region, and the values that drift."""
    by_region = len(case.stored_names) * _count(case, case.output_regions) if case.output_regions else 0
    return 1 + 3 * len(case.species) + by_region + _drifting(case)


def _record_numbers(case: Case, sizes: Sizes) -> int:
    """A checkpoint has the curves so far, and what was expected of each count. A filter adds log-densities and x."""
    stops = sizes.rows + len(case.frame_times)
    if case.drift:
        of_members = case.ensemble.members * (_drifting(case) + 2 * (len(case.species) + sizes.counters))
        return min(stops, SAMPLES) * _sample_numbers(case) + 2 * sizes.counts + of_members
    steps = stops + (_USUAL_STEPS if case.time.tolerance else int(case.time.end / case.time.step))
    return min(steps, SAMPLES) * _sample_numbers(case) + sizes.counts


def host_memory() -> int:
    """Gives the host's memory, or the limit of this job's control group where that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    try:
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip())
        files = [folder / "memory.max" for folder in (group, *group.parents)]
        texts = [file.read_text().strip() for file in files if file.exists()]
        limits += [int(text) for text in texts if text.isdigit()]
    except OSError:
        pass
    return min(limits)


def size_text(size: float) -> str:
    """Writes a number of bytes in the unit that suits it."""
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5 or unit == "PB":
            break
        size /= 1000
    return f"{size:.3g} {unit}"
