"""What is allowed in a case, and is probably not what was meant."""

from collections.abc import Iterator, Sequence

from .case import Species, Time
from .table import Table


def fast_decays(time_table: Table, time: Time, species: Sequence[Species]) -> Iterator[str]:
    """At decay × step = 1 the paper's ADI factors are 4% off, and from 2 on its first step overshoots."""
    for one in species:
        if time.start == "plain" and not time.tolerance and one.decay * min(time.step, time.end) > 1:
            yield (
                f"{time_table.scope.document.describe((*time_table.key, 'start'))}: the paper's scheme is wrong for a"
                f' decay as fast as {one.name}\'s. Set time.start = "damped", or a time.step below {1 / one.decay:.3g}'
            )
