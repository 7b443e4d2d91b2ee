"""Time series."""

from pathlib import Path

import numpy as np
import pytest
from support import from_text, refusal, solve

import parbact

SHOW = """
grid = { cells = [9, 7], x = [1, 4], y = [-1, 1] }
species.u = { diffusion = 0, initial = "given" }
time = { end = 2, step = 0.5 }
"""


def rain(content, times=(0, 0.5, 1, 1.5, 2), **keys):
    Path("rain.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    source = {"file": "rain.csv", "time": "day", "column": "pluie é"} | keys
    case = from_text(SHOW, {"data.given": source, "output.fields.now": "given", "time.end": times[-1]})
    with parbact.Simulation(case) as simulation:
        return [simulation.advance_to(t) or simulation.gather("now")[0, 0] for t in times]


PLAIN = "day,pluie é\n0,1.5\n1,2.5\n2,1000.5\n"


ORIGIN = {"origin": "2024-01-12"}


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (PLAIN, {}),
        (PLAIN.encode("utf-8-sig"), {}),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), {}),
        (PLAIN.encode("cp1252"), {}),
        ("Rain at the dam, in mm\n\n DAY ; Pluie É ;note\n0;1,5;\n;;\n\n1;2,5;wet, cold\n2;1.000,5;\n", {}),
        ('sep=,\nday,pluie é\n2,"1,000.5"\n1,2.5\n0,1.5', {}),
        ("day,pluie é\n2024-01-12,1.5\n2024-01-13,2.5\n2024-01-14,1000.5", ORIGIN),
        ("day,pluie é\n12.01.2024,1.5\n13.01.2024,2.5\n14.01.2024,1000.5", ORIGIN),
        ("day,pluie é\n1/12/2024 0:00,1.5\n1/13/2024 0:00,2.5\n1/14/2024 0:00,1000.5", ORIGIN),
        ("day,pluie é\n1/2/24,1.5\n2/2/24,2.5\n3/2/24,1000.5", {"origin": "2024-02-01", "date_format": "%d/%m/%y"}),
    ],
)
def test_a_series_as_people_save_it(content, keys):
    assert rain(content, **keys) == [1.5, 2, 2.5, 501.5, 1000.5]


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        ("day,pluie é\n01/02/2024,1\n01/03/2024,2", ORIGIN, "ambiguous"),
        ("day;pluie é\n0;1,500\n2;2,250", {}, "decimals or thousands"),
        ("day;pluie é\n0;1,5\n2;2.25", {}, "decimal mark"),
        ("day,pluie é\n0,1,5\n2,2,5", {}, "more cells"),
        ("day,pluie é\n2024-01-12,1\n2024-01-15,2", {}, "origin"),
        ("day,pluie é\n0,1\n1,\n2,3", {}, "line 3: a value is missing"),
        ("day,pluie é\n0,1\n0,2\n2,3", {}, "same time"),
        ("day,pluie é\n0,1\n1,2", {}, "repeat"),
        ("day,pluie é\n1,1\n3,2", {}, "covers t = 1 to 3"),
        ("days,pluie é\n0,1\n2,2", {}, 'did you mean "days"'),
    ],
)
def test_a_series_is_never_guessed_at(content, keys, cause):
    assert cause in refusal(rain, content, **keys)


def test_a_series_repeats():
    assert rain("day,pluie é\n0,0\n1,4\n2,0", (2.5, 3, 5.5), repeat=True) == [2, 4, 2]
    assert rain("day,pluie é\n1,0\n2,4", (0, 3, 6.5), repeat=4) == pytest.approx([4 / 3, 8 / 3, 10 / 3])


def test_a_series_in_a_reaction_is_integrated():
    Path("rain.csv").write_text("t,rain\n0,0\n1,4\n2,1\n")
    source = {"file": "rain.csv", "time": "t", "column": "rain"}
    case = from_text(
        SHOW, {"data.given": source, "species.u": {"initial": 0, "reaction": "given"}, "time.start": "plain"}
    )
    np.testing.assert_allclose(solve(case)["u"], 4.5, rtol=1e-14)


@pytest.mark.parametrize("blank", ["", "NA", "n/a", "NaN", "-", " Null "])
def test_a_missing_value_is_filled_as_asked(blank):
    content = f"day,pluie é\n0,1\n0.5,{blank}\n2,5\n"
    assert rain(content, fill=7) == pytest.approx([1, 7, 19 / 3, 17 / 3, 5])
    assert rain(content, fill="interpolate") == [1, 2, 3, 4, 5]
    message = refusal(rain, content)
    assert "line 3: a value is missing" in message
    assert 'fill = "interpolate"' in message


def test_missing_values_outside_the_run_are_ignored():
    assert rain("day,pluie é\n-2,9\n-1,\n0,1\n2,5\n3,\n4,9\n5,\n") == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("rows", "keys", "cause"),
    [
        ("-2,1\n-1,\n1,1\n2,1", {}, "line 3: a value is missing"),
        ("0,1\n1,1\n3,\n4,1", {}, "line 4: a value is missing"),
        ("-4,1\n-3,\n-2,1\n-1,1", {"repeat": 4}, "line 3: a value is missing"),
        ("0,\n1,1\n2,1", {"fill": "interpolate"}, "line 2: a value is missing, and there is none beyond it"),
        ("0,1\n1,1\n2,", {"fill": "interpolate"}, "line 4: a value is missing, and there is none beyond it"),
        ("0,\n2,", {"fill": "interpolate"}, "too few"),
        ("0,1\n,1\n2,1", {"fill": 0}, "line 3: the time is missing"),
        ("0,1\n1,trace\n2,1", {"fill": 0}, 'line 3: "trace" is not a number'),
        ("0,1\n2,1", {"fill": "nearest"}, "interpolate"),
    ],
)
def test_a_gap_that_the_run_touches_is_refused(rows, keys, cause):
    assert cause in refusal(rain, f"day,pluie é\n{rows}\n", **keys)


def test_interpolation_goes_round_a_period():
    assert rain("day,pluie é\n0,\n1,6\n2,0\n", (0, 3, 4), repeat=4, fill="interpolate") == [4, 2, 4]


def test_extending_a_run_into_a_gap_is_refused():
    Path("rain.csv").write_text("t,rain\n0,1\n3,1\n4,\n5,1\n")
    source = {"file": "rain.csv", "time": "t", "column": "rain"}
    case = from_text(SHOW, {"data.given": source, "species.u": {"initial": 0, "reaction": "given"}})
    with parbact.Simulation(case) as simulation:
        simulation.advance_to(3)
        assert "line 4: a value is missing" in refusal(simulation.advance_to, 3.5)
    parbact.run(case, "run.h5")
    assert "line 4: a value is missing" in refusal(parbact.resume, "run.h5", 3.5)
    assert parbact.resume("run.h5", 3)["t"] == 3


def test_skipped_rows_are_noted_once(caplog):
    assert rain("day,pluie é\nd,mm\n0,1\n2,5\n\nTotal,6\n") == [1, 2, 3, 4, 5]
    (note,) = caplog.messages
    assert note.endswith("rain.csv: line 2 is skipped as a row of units; line 6 is skipped as a row of totals")
