"""The memory and the disk that a case needs, and the memory that this host has."""

import os
from pathlib import Path

from .case import Case
from .expressions.tree import TERMS


def runs(case: Case) -> int:
    """The nodes of all of extrapolation's runs, in units of the grid's."""
    return (3 if case.time.order == 4 else 1) + (2 ** len(case.axes) if case.space_order == 6 else 0)


def memory_bytes(case: Case) -> int:
    """An estimate for all ranks together, without the 0.3 GB or so that each takes for Python and its libraries."""
    species = len(case.species)
    blocks = 2 * species * runs(case) + len(case.data) + 1
    if case.time.tolerance:
        couplings = sum(len(one.reaction.symbols.intersection(case.species_names)) for one in case.species)
        blocks += (6 * species + couplings) * runs(case)
    blocks += 3 * species * bool(case.fields) + 4 * (runs(case) > 1)
    if case.time.scheme == "cn":
        entries = 3 ** len(case.axes)
        blocks += (3 * entries + 25) * runs(case) * sum(one.moves for one in case.species) + 3 * entries
    if case.is_flux_form:
        blocks += 4 + 5 * len(case.axes) * (1 + runs(case) * sum(one.moves for one in case.species))
    if len(case.axes) == 1:
        blocks += 30 * species * runs(case)  # the tables along a line are as long as its fields
    blocks += 12 * len(
        {node for one in case.expressions if one.reaches for node in one.parts if node.operation in TERMS}
    )
    dmda = 3
    return 8 * (blocks + dmda) * case.nodes + past_bytes(case)


def past_bytes(case: Case) -> int:
    """What delays need at least. Adaptive steps may be shorter than is known beforehand."""
    lags, time = [lag for _, lag in case.delays.values()], case.time
    steps = min(max(lags), time.end) / min(time.longest, min(lags) / 3 if time.tolerance else time.step) if lags else 0
    return int(16 * steps * len({name for name, _ in case.delays.values()}) * case.nodes)


def result_bytes(case: Case) -> int:
    return 8 * case.nodes * len(case.frame_times) * (len(case.species) + len(case.fields))


def checkpoint_bytes(case: Case) -> int:
    return 8 * case.nodes * len(case.species) * runs(case) * (1 if case.time.tolerance else 2)


def host_memory() -> int:
    """The host's memory, or the limit of this job's control group where that is less."""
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
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5 or unit == "PB":
            break
        size /= 1000
    return f"{size:.3g} {unit}"
