"""Notices and warnings. They go to the `parbact` logger, from rank 0 alone."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

LOGGER = logging.getLogger("parbact")


def notify(comm: Any, message: str) -> None:
    if comm.rank == 0:
        LOGGER.warning("note: %s", message)


def warn(comm: Any, message: str) -> None:
    if comm.rank == 0:
        LOGGER.warning("warning: %s", message)


@contextmanager
def held_back(dropped: bool = False) -> Iterator[list[logging.LogRecord]]:
    """Messages wait in a list until the end of the block, so that it can take them back. Or all are `dropped`."""
    held: list[logging.LogRecord] = []

    def hold(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:  # news of what is under way cannot wait
            return True
        held.append(record)
        return False

    LOGGER.addFilter(hold)
    try:
        yield held
    finally:
        LOGGER.removeFilter(hold)
        for record in () if dropped else held:
            LOGGER.handle(record)


@contextmanager
def gathered() -> Iterator[list[str]]:
    """The messages that are given meanwhile, each once."""
    messages: list[str] = []

    class Gatherer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.getMessage() not in messages:
                messages.append(record.getMessage())
            if len(LOGGER.handlers) == 1 and not logging.root.handlers and logging.lastResort:  # as if it were not here
                logging.lastResort.handle(record)

    LOGGER.addHandler(gatherer := Gatherer(logging.WARNING))
    try:
        yield messages
    finally:
        LOGGER.removeHandler(gatherer)
