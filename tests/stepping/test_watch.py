"""Fixed steps that are percents off say so, and those that are not keep quiet."""

import pytest
from support import from_text, load, solve, summarise

from parbact.files import built_in_cases

CLOSED = {"diffusion": 0.01, "boundary": {"derivative": 0}}
MODELS = {
    "outbreak": ({"S": ("-S*I", 1), "I": ("S*I - 0.2*I", "1e-6 * (1 + x)")}, 18, 0.5),
    "cycles": ({"u": ("u - u*v", 2), "v": ("u*v - v", "1 + x/10")}, 40, 0.2),
    "growth": ({"u": ("u", 1)}, 10, 0.2),
    "season": ({"u": ("sin(t) - u/10", 0)}, 20, 1),
    "heat": ({"u": (0, "cos(3*pi*x)")}, 3, 0.6),
}


def alarms(caplog):
    return [message for message in caplog.messages if "is too long:" in message]


@pytest.mark.parametrize("name", MODELS)
def test_the_alarm_follows_the_error(name, caplog):
    reactions, end, step = MODELS[name]
    species = {
        name: CLOSED | {"reaction": reaction, "initial": initial} for name, (reaction, initial) in reactions.items()
    }
    case = from_text("grid.cells = [24, 5]", {"species": species, "time.end": end})
    right = solve(case.replace({"time.tolerance": 1e-7}))
    for length, least, most, expected in ((step, 0.03, 1, 1), (step / 8, 0, 0.01, 0)):
        caplog.clear()
        found = solve(case.replace({"time.step": length}))
        assert least < max(abs(found[one] - right[one]).max() / abs(right[one]).max() for one in right) < most
        assert len(alarms(caplog)) == expected


def test_the_warning_comes_once_and_names_the_cure(caplog):
    summarise(load("brusselator", {"output.every": 1}))
    (message,) = alarms(caplog)
    assert "time.step = 0.1" in message
    assert "--tolerance" in message
    right = solve(load("brusselator", {"time.step": False}))["u"]
    assert right.max() == pytest.approx(3.064934, rel=1e-3)


@pytest.mark.parametrize("name", built_in_cases())
def test_no_built_in_case_raises_an_alarm(name, caplog):
    solve(load(name))
    assert not alarms(caplog)
