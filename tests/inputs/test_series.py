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
