import pickle
import random
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from support import CASES, ROOT, from_text, load, refusal

import parbact
from parbact.case import calendar
from parbact.expressions.parser import to_text
from parbact.files import as_text, built_in_cases

EVERYDAY = (CASES / "everyday-names.toml").read_text("utf-8")


@pytest.mark.parametrize(
    ("overrides", "key", "cause"),
    [
        ({"time.stp": 1}, "time.stp", 'did you mean "step"'),
        ({"Time.end": 1}, "Time", 'did you mean "time"'),
        ({"species.u.Diffusion": 1}, "species.u.Diffusion", 'did you mean "diffusion"'),
        ({"ampltude": 1}, "ampltude", 'did you mean "amplitude"'),
        ({"parameters.ampltude": 1}, "parameters.ampltude", 'did you mean "amplitude"'),
        ({"step": 1}, "step", 'did you mean "time.step"'),
        ({"d1": -1}, "species.u.diffusion", "negative"),
        ({"time.step": 0}, "time.step", "greater than zero"),
        ({"time.step": 1e-12}, "time.step", "limit"),
        ({"time.end": float("nan")}, "time.end", "finite"),
        ({"time.end": True}, "time.end", "must be a number"),
        ({"time.scheme": "adl"}, "time.scheme", 'did you mean "adi"'),
        ({"time.order": 3}, "time.order", "2, 4"),
        ({"time.order": 4, "time.tolerance": 1e-4}, "time.tolerance", "steps fixed in advance"),
        ({"output.every": 1e-9}, "output.every", "limit"),
        ({"output.times": 3}, "output.times", "list"),
        ({"output.fields.u": "v"}, "output.fields.u", "reserved"),
        ({"output.checkpoint_every": "often"}, "output.checkpoint_every", "10m"),
        ({"grid.cells": [10.5, 3]}, "grid.cells", "whole number"),
        ({"grid.cells": [4, 4, 4, 4]}, "grid.cells", "one, two or three"),
        ({"grid.x": [1, 0]}, "grid.x", "low less than high"),
        ({"grid.periodic": ["z"]}, "grid.periodic", "no axis"),
        ({"parameters.x": 1}, "parameters.x", "reserved"),
        ({"a12": "2 * x"}, "parameters.a12", "[definitions]"),
        ({"a12": "a11", "a11": "a12"}, "parameters.a11", "a11 → a12 → a11"),
        ({"definitions.noise": "1 + noise"}, "definitions.noise", "circular"),
        ({"species.u.initial": "v"}, ".initial", "circular"),
        ({"species.series": {"diffusion": 0, "initial": 0}}, "species.series", "reserved"),
        ({"species.a12": {"diffusion": 0, "initial": 0}}, "species.a12", "already taken"),
        ({"species.w": {"diffusion": 1, "initial": 0}}, "species.w.boundary", "xmin"),
        ({"species.w": {"initial": 0}}, "species.w.diffusion", "missing"),
        ({"species.u.diffusion": "d1 * total(v)"}, "species.u.diffusion", "do not work here"),
        ({"species.u.diffusion": [1, 2, 3]}, "species.u.diffusion", "2 axes"),
        ({"species.u.decay": "1 + t"}, "species.u.decay", 'reaction = "... - (1 + t) * u"'),
        ({"species.u.decay": -30}, "species.u.decay", "time.step"),
        ({"species.u.exact": "v"}, "species.u.exact", 'cannot depend on "v"'),
        ({"species.u.boundary": {"robin": "x"}}, "boundary.robin", "not supported"),
        ({"species.u.boundary": {"robin": -1}}, "boundary.robin", "negative"),
        ({"species.u.boundary": {"value": 0, "derivative": 0}}, "boundary", "exactly one"),
        ({"species.u.boundary": {"value": 0, "zmin": {"value": 1}}}, "boundary.zmin", "no such wall"),
        ({"epidemic.new_infections.w": "u"}, "new_infections.w", "unknown key"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(overrides, key, cause):
    message = refusal(load, "endemic", overrides)
    assert message.startswith("endemic")
    assert key in message
    assert cause in message


def test_false_gives_an_optional_key_its_default():
    given = {"time.scheme": "cn", "ensemble.seed": 3, "species.B.decay": 2, "data.rain.encoding": "cp1252"}
    case = load("island", given).replace(dict.fromkeys(given, False))
    assert (case.time.scheme, case.ensemble.seed, case.data["rain"].encoding) == ("adi", 0, None)
    assert not case.species[case.species_names.index("B")].decay


def test_bases_merge_by_key_and_replace_boundaries():
    Path("models").mkdir()
    Path("models/parent.toml").write_text('base = "manufactured"\nspecies.w = { diffusion = 0, initial = "u" }')
    Path("models/child.toml").write_text(
        """
        base = "parent.toml"
        parameters.a12 = 3
        definitions."g(q)" = "q"
        species.v = { boundary = { derivative = 0 }, exact = false }
        """
    )
    case = parbact.load("models/child.toml")
    u, v, _ = case.species
    assert case.species_names == ["u", "v", "w"]
    assert (case.parameters["a12"], case.parameters["d1"]) == (3, 1)
    assert (u.walls[0][0].kind, v.walls[0][0].kind, v.exact) == ("value", "derivative", None)
    assert "g(s)" not in case.to_toml()


def test_a_mistake_in_a_base_names_the_base():
    Path("parent.toml").write_text('base = "endemic"\nspecies.u.reaction = "shed * v"')
    assert refusal(from_text, 'base = "parent.toml"').startswith("parent.toml, species.u.reaction")


def test_bases_that_loop_are_refused():
    Path("other.toml").write_text('base = "case.toml"')
    assert "circular" in refusal(from_text, 'base = "other.toml"')


def test_a_misspelt_parameter_is_refused():
    text = 'base = "endemic"\nparameters.amplitud = 0.3'
    assert 'did you mean "amplitude"' in refusal(from_text, text)
    in_use = from_text(text, {"output.fields.size": "amplitud"})
    assert in_use.replace({"output.fields.size": False}).parameters["amplitud"] == 0.3
    alone = parbact.load("endemic", {"parameters.amplitud": 0.3, "output.fields.size": "amplitud"}).to_toml()
    assert from_text(alone, {"output.fields.size": False, "amplitude": 0.1}).parameters["amplitud"] == 0.3


def test_limits():
    doubling = {"f0": "x"} | {f"f{n}": f"f{n - 1} + f{n - 1}" for n in range(1, 60)}
    assert "terms" in refusal(load, "endemic", {"definitions": doubling})
    assert "nested" in refusal(
        load, "endemic", {"definitions": {f"f{n}": f"f{n + 1}" for n in range(500)} | {"f500": 1}}
    )
    assert "1 to 100" in refusal(
        load, "endemic", {"species": {f"s{n}": {"diffusion": 0, "initial": 0} for n in range(101)}}
    )
    assert "too large" in refusal(from_text, "#" * 300_000)
    assert "nested" in refusal(from_text, "a = " + "[" * 10_000)
    assert "nested" in refusal(from_text, "a" + ".a" * 2000 + " = 1")


def test_a_case_is_an_immutable_value():
    case = load("everyday-names", {"lambda": 0.4})
    assert from_text(case.to_toml()) == case == pickle.loads(pickle.dumps(case))
    assert case.replace({"lambda": 0.5}) != case
    with pytest.raises(AttributeError):
        case.title = ""
    with pytest.raises(TypeError):
        case.parameters["N"] = 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_unicode_files_with_windows_line_ends(encoding):
    path = Path("mes modèles/é.toml")
    path.parent.mkdir()
    path.write_bytes(EVERYDAY.replace("\n", "\r\n").encode(encoding))
    assert parbact.load(path) == load("everyday-names")


def test_a_legacy_code_page_in_comments():
    Path("old.toml").write_bytes('base = "endemic"  # évacuation, 20 °C'.encode("cp1252"))
    assert parbact.load("old.toml") == load("endemic")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["ÉÈÀÇ,ÔÎ\n1,2\n", "Ñuñoa\nSão Tomé", "+-*/^<>=|" * 50 + "é", "t,mm\n0,1\n"], ids=len)
def test_text_that_is_unlike_prose_is_read_as_it_was_saved(text, encoding):
    if encoding.endswith(("le", "be")):
        text = f"a line of plain words\n{text}"  # with no mark, only they can tell the order of the bytes
    assert as_text(text.encode(encoding)) == text


def test_the_built_in_cases_are_read_as_utf8():
    for path in built_in_cases().values():
        assert as_text(path.read_bytes()) == path.read_text(encoding="utf-8")


def test_a_given_encoding_is_obeyed():
    assert as_text("é".encode(), "cp1252") == "Ã©"
    with pytest.raises(ValueError, match="utf-8"):
        as_text("é".encode("cp1252"), "utf-8")


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("title = “Town”", "straight quotes"),
        ("parameters.a12 = −1", "plain minus"),
        ("parameters.a12 = 2,5", "with a point"),
        ("parameters.a12 = .5", "both sides"),
        ("parameters.β = 1", "in quotes"),
        ("time.step = h^2", "in quotes"),
        ("output.every = False", "lower case"),
    ],
)
def test_slips_in_toml_name_their_cause(line, hint):
    message = refusal(from_text, f'base = "endemic"\n{line}\n')
    assert "line 2" in message
    assert hint in message


def test_any_garbled_case_loads_or_gives_a_clean_error():
    generator, refused = random.Random(1), 0
    texts = [
        path.read_text("utf-8") for folder in (CASES, ROOT / "parbact/cases") for path in sorted(folder.glob("*.toml"))
    ]
    pieces = [
        *"[]{}()\"'=,.#^*-\n 0é\0",
        "1e999",
        "true",
        "false",
        "[]",
        "{}",
        "[[1]]",
        "2020-01-01",
        "nan",
        '"u"',
        "-1",
        "0",
    ]
    for _ in range(1500):
        text = generator.choice(texts)
        start = generator.randrange(len(text))
        if generator.random() < 0.5 and (equals := text.find("= ", start)) > 0:
            start, end = equals + 2, text.find("\n", equals)
        else:
            end = start + generator.randrange(4)
        try:
            from_text(text[:start] + generator.choice(pieces) + text[end:])
        except parbact.InputError as error:
            assert str(error).startswith("case.toml")
            refused += 1
    assert refused > 500


def test_frames_fall_on_the_times_that_people_write():
    assert calendar.frame_times(0.5, 0.1, [0.3, 0.25, 7]) == (0, 0.1, 0.2, 0.25, 0.3, 0.4, 0.5)
    assert calendar.frame_times(1, 1 / 3, []) == pytest.approx((0, 1 / 3, 2 / 3, 1))
    assert [calendar.steps_in(length, 0.1) for length in (0.3, 0.55 - 0.3, 0.001)] == [3, 3, 1]


@pytest.mark.parametrize(
    ("text", "seconds"), [("1h30m", 5400), ("90", 90), ("0.5s", 0.5), ("1-02:00:03", 93603), ("2d", 172800)]
)
def test_wall_times(text, seconds):
    assert calendar.seconds(text) == seconds


@pytest.mark.parametrize(
    ("low", "spacing", "cells"),
    [("0", "1", 60), ("0", "0.1", 7), ("-0.3", "0.05", 49), ("-72.35", "0.01", 113), ("4.1e6", "30", 77)],
)
def test_a_node_on_a_round_number_is_exactly_there(low, spacing, cells):
    nodes = [float(Decimal(low) + n * Decimal(spacing)) for n in range(cells + 1)]
    axis = load("endemic", {"grid": {"cells": [cells, 2], "x": [nodes[0], nodes[-1]]}}).axes[0]
    assert axis.positions(np.arange(cells + 1)).tolist() == nodes


def test_walls_and_simple_fractions_are_exact_too():
    x, y = load("endemic", {"grid": {"cells": [21, 49], "y": ["-pi", "2*pi"]}}).axes
    assert x.positions(np.array([7, 3, 21])).tolist() == [1 / 3, 1 / 7, 1]
    assert y.positions(np.array([0, 49])).tolist() == [-np.pi, 2 * np.pi]


def test_a_step_may_exceed_a_lag_by_rounding():
    case = load("endemic", {"species.u.reaction": "-u(t - 0.3333333333)", "time.step": "1/3"})
    assert case.time.step == 1 / 3


@pytest.mark.parametrize(("history", "earlier"), [(0, "0"), (2, "2"), (False, "u")])
def test_an_initial_value_reads_the_history_even_if_that_is_zero(history, earlier):
    case = load("endemic", {"species.u.history": history, "species.v.initial": "u(t - 1)"})
    assert to_text(case.species[1].initial) == earlier


@pytest.mark.parametrize(
    ("grid", "overrides", "cells"),
    [
        ("{ x = [0, 1], spacing = 0.1 }", {"grid.cells": 4}, (4,)),
        ("{ z = [0, 1], spacing = 0.1 }", {"grid.cells": 4}, (4, 4, 4)),
        ("{ cells = [9] }", {"grid.spacing": 0.25}, (4,)),
        ("{ cells = [9, 9], x = [0, 2] }", {"grid.spacing": 0.25}, (8, 4)),
        ("{ cells = [9, 9, 9] }", {"grid.spacing": 0.25}, (4, 4, 4)),
        ("{ cells = [9, 9] }", {"grid.spacing": 0.25, "grid.cells": False}, (4, 4)),
    ],
)
def test_cells_and_a_spacing_replace_each_other_on_the_same_axes(grid, overrides, cells):
    text = f"grid = {grid}\nspecies.u = {{ diffusion = 0, initial = 1 }}\ntime.end = 1"
    assert from_text(text, overrides).cells == cells


def test_false_brings_back_the_default_of_a_list_or_a_text():
    case = load("endemic", {"grid.x": [2, 3], "grid.periodic": ["x"]})
    case = case.replace({"grid.x": False, "grid.periodic": False, "title": False})
    assert (case.axes[0].low, case.axes[0].periodic, case.title) == (0, False, "endemic")


def test_a_reading_needs_a_point():
    reading = {"file": "readings.csv", "time": "t", "column": "u", "value": "u", "at": []}
    assert "one coordinate for each" in refusal(load, "endemic", {"observations.well": reading})
