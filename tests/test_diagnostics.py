"""The collector of notes and warnings."""

import pytest

from parbact.diagnostics import Collector, notify, says_once, warn
from parbact.parallel.together import OneProcess

ALONE = OneProcess()


def test_a_command_says_each_thing_once_and_the_next_command_says_it_again(caplog):
    @says_once
    def command():
        with Collector(drop=True):
            warn(ALONE, "odd")
        for cells in (10, 20):
            warn(ALONE, "odd")
            warn(ALONE, f"{cells} cells are few", key="grid.cells")

    command()
    command()
    assert caplog.messages == ["warning: odd", "warning: 10 cells are few"] * 2


def test_what_is_held_can_be_taken_back_and_the_rest_outlives_an_error(caplog):
    with Collector() as said, pytest.raises(ZeroDivisionError), Collector(hold=True) as held:
        warn(ALONE, "of a coarse run")
        held.clear()
        notify(ALONE, "of the last run")
        assert not caplog.messages
        raise ZeroDivisionError
    assert caplog.messages == list(map(str, said)) == ["note: of the last run"]
