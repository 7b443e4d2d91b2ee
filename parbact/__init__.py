"""parbact: a distributed-memory, fourth-order solver for reaction-diffusion models of waterborne disease."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, ParbactError, RunError, Stopped
from .version import __version__

if TYPE_CHECKING:
    from .analysis.convergence import converge
    from .analysis.equilibrium import steady
    from .analysis.outcome import threshold
    from .analysis.reproduction import r0
    from .analysis.sweeps import sweep
    from .case.case import Case
    from .commands.backtest import backtest
    from .commands.fit import fit
    from .commands.forecast import forecast
    from .commands.loading import load
    from .commands.new import new
    from .commands.plan import plan
    from .commands.report import report
    from .commands.run import resume, run
    from .figures.results import plot
    from .results.dataset import open as open
    from .solver.simulation import Simulation

# Imported on first use, so that reading a case starts neither MPI nor numba.
_HOMES = {
    "Case": "case.case",
    "load": "commands.loading",
    "run": "commands.run",
    "resume": "commands.run",
    "Simulation": "solver.simulation",
    "converge": "analysis.convergence",
    "r0": "analysis.reproduction",
    "steady": "analysis.equilibrium",
    "threshold": "analysis.outcome",
    "sweep": "analysis.sweeps",
    "new": "commands.new",
    "fit": "commands.fit",
    "forecast": "commands.forecast",
    "backtest": "commands.backtest",
    "plan": "commands.plan",
    "report": "commands.report",
    "plot": "figures.results",
    "open": "results.dataset",
}

# Without `open`, so that `from parbact import *` leaves Python's own alone.
__all__ = [
    "Case",
    "InputError",
    "ParbactError",
    "RunError",
    "Simulation",
    "Stopped",
    "__version__",
    "backtest",
    "converge",
    "fit",
    "forecast",
    "load",
    "new",
    "plan",
    "plot",
    "r0",
    "report",
    "resume",
    "run",
    "steady",
    "sweep",
    "threshold",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parbact' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "open"]
