"""Notices and warnings. They go to the `parbact` logger, from rank 0 alone."""

import logging
from typing import Any

LOGGER = logging.getLogger("parbact")


def notify(comm: Any, message: str) -> None:
    if comm.rank == 0:
        LOGGER.warning("note: %s", message)


def warn(comm: Any, message: str) -> None:
    if comm.rank == 0:
        LOGGER.warning("warning: %s", message)
