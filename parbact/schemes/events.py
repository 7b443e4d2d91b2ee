"""The events and stages that `-log_view` shows."""

from contextlib import AbstractContextManager, nullcontext

from ..parallel.runtime import PETSc

# Entering an event costs as much as stepping a few hundred nodes, so there are none unless PETSc is logging.
_LOGGING = PETSc.Log.isActive() if hasattr(PETSc.Log, "isActive") else PETSc.Options().hasName("log_view")


def _event(name: str) -> AbstractContextManager[object]:
    return PETSc.Log.Event(name) if _LOGGING else nullcontext()


STENCIL, LINES, EXCHANGE, OUTPUT = map(_event, ("Stencil", "Lines", "Exchange", "Output"))
SET_UP, STEPPING = (PETSc.Log.Stage(name) if _LOGGING else nullcontext() for name in ("Set-up", "Stepping"))
