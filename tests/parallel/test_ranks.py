"""Run under mpiexec: the answer on all the ranks against the answer on one."""

import numpy as np
import pytest
from drifts import epidemics, wards, write_cases, write_wards
from faults import FAULTS, assert_right
from support import KNOWN, SCHEMES, assert_first_line, load, solve
from towns import towns, write_towns

import parbact
from parbact.parallel.together import on_root

pytestmark = pytest.mark.mpi(min_size=2)

TOLERANCE = {"adi": 1e-12, "cn": 1e-10}

# Thin grids force each axis in turn to be split, and small ones force two at once.
CASES = [
    ("three-species", {}),
    ("three-species", {"grid.cells": [37, 4]}),
    ("endemic", {"grid.cells": [53, 31], "time.end": 3, "output.fields.p": "rate(u) - a12*v"}),
    ("endemic", {"grid.cells": [17, 14], "time.end": 2, "time.order": 4, "grid.order": 6}),
    ("endemic", {"grid.cells": [17, 14], "time.end": 5, "time.tolerance": 1e-4}),
    ("three-species", {"time.step": False, "grid.order": 6, "grid.cells": [13, 7], "time.end": 0.05}),
    ("three-species", {"species.b.initial": "noise(3)", "time.end": 0.1}),
    ("mixed-walls", {"time.end": 0.05, "time.step": False, "grid.cells": [9, 7]}),
    ("periodic", {"grid.cells": [19, 4], "time.step": False}),
    ("mixed-walls", {"time.end": 0.05}),
    ("mixed-walls", {"time.end": 0.2, "grid.cells": [13, 7]}),
    ("mixed-walls", {"time.end": 0.2, "grid.cells": [9, 7]}),
    ("periodic", {"grid.cells": [19, 13]}),
    ("periodic", {"grid.cells": [19, 4]}),
    ("atoll", {"time.end": 0.2}),
    ("atoll", {"time.end": 0.2, "time.step": 0.05, "grid.cells": [31, 4], "species.I.boundary": {"value": 0.1}}),
    ("flow", {"time.end": 0.1, "grid.cells": [9, 7]}),
    ("periodic", {"grid.cells": [19, 4], "grid.order": 2}),
    ("box", {"grid.cells": [4, 12, 4], "grid.order": 2}),
    ("line", {}),
    ("box", {}),
    ("box", {"grid.cells": [4, 12, 4]}),
    ("box", {"grid.cells": [13, 4, 4]}),
]


@pytest.fixture
def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def alone():
    from mpi4py import MPI

    return MPI.COMM_SELF


def assert_close(world, actual, expected, tolerance):
    """On every rank, so that none goes on alone."""
    worst = (
        max(abs(np.nan_to_num(actual[name], nan=-1) - np.nan_to_num(expected[name], nan=-1)).max() for name in expected)
        if world.rank == 0
        else None
    )
    assert world.bcast(worst) <= tolerance


@pytest.mark.parametrize(("scheme", "lines"), [("adi", "reduced"), ("adi", "transpose"), ("cn", "reduced")])
@pytest.mark.parametrize(("name", "overrides"), CASES)
def test_same_answer_as_on_one_rank(world, alone, name, overrides, scheme, lines):
    case = load(name, overrides | {"time.scheme": scheme})
    expected = on_root(world, lambda: solve(case, comm=alone))
    assert_close(world, solve(case, lines=lines), expected, TOLERANCE[scheme])


@pytest.mark.parametrize("stiffness", [1e2, 1e6])
@pytest.mark.parametrize("name", ["mixed-walls", "periodic", "line", "box", "point-release"])
def test_line_solvers_agree_when_stiff(world, name, stiffness):
    case = load(name, {"species.u.reaction": 0, "time.end": 0.03, "time.step": 0.01})
    spacing = min(axis.spacing for axis in case.axes)
    case = case.replace({"species.u.diffusion": stiffness * spacing**2 / 0.01})
    reduced, transposed = (solve(case, lines=lines) for lines in ("reduced", "transpose"))
    assert_close(world, reduced, transposed, max(1e-12, 10 * np.finfo(float).eps * stiffness))


@pytest.mark.parametrize("parallel", [True, False])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_same_file_as_on_one_rank(world, alone, mpi_tmp_path, monkeypatch, scheme, parallel):
    from parbact.hdf5 import h5py
    from parbact.results import blocks

    if not parallel:
        monkeypatch.setattr(blocks, "is_parallel", lambda: False)
    # Pieces of less than a row, so that ranks with fewer rows have empty ones.
    monkeypatch.setattr(blocks, "PIECE_BYTES", 100)
    case = load("three-species", {"time.scheme": scheme, "grid.cells": [13, 16]})
    paths = mpi_tmp_path / "all.h5", mpi_tmp_path / f"one-{world.rank}.h5"
    summaries = parbact.run(case, paths[0]), parbact.run(case, paths[1], comm=alone)
    assert [summary["ranks"] for summary in summaries] == [world.size, 1]
    with h5py.File(paths[0]) as actual, h5py.File(paths[1]) as expected:
        for name in ("t", "x", "y", "a", "b", "c", *(f"series/{curve}" for curve in expected["series"])):
            np.testing.assert_allclose(actual[name][:], expected[name][:], rtol=0, atol=TOLERANCE[scheme])


@pytest.mark.parametrize(("name", "cells"), [("three-species", [13, 5]), ("box", [9, 5, 5]), ("box", [12, 3, 3])])
def test_blocks_side_by_side_reach_their_places_in_the_file(world, mpi_tmp_path, monkeypatch, name, cells):
    """These grids are too thin to be split along their last axis alone."""
    from parbact.hdf5 import h5py
    from parbact.results import blocks

    monkeypatch.setattr(blocks, "PIECE_BYTES", 200)
    case = load(name, {"grid.cells": cells, "output.fields.mark": "x + 10*y" + " + 100*z" * (len(cells) == 3)})
    parbact.run(case, mpi_tmp_path / "marked.h5")
    with h5py.File(mpi_tmp_path / "marked.h5") as result:
        positions = np.meshgrid(*(result[axis][:] for axis in "xyz"[: len(cells)]), indexing="ij")
        expected = sum(10**number * along for number, along in enumerate(positions))
        np.testing.assert_allclose(result["mark"][-1].T, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("path", KNOWN, ids=lambda path: path.stem)
def test_known_answers(world, mpi_tmp_path, path):
    if world.size != 3 or path.stem in ("deep-trough", "die-off-and-regrowth"):
        pytest.skip("three ranks are enough, and thousands of steps are too many for ranks that share cores")
    assert_first_line(path, parbact.run(parbact.load(path), mpi_tmp_path / "known.h5"))


def test_blocks_and_vectors_tile_the_field(world, alone):
    case = load("three-species")
    whole = solve(case, 0.1, comm=alone)["b"]
    with parbact.Simulation(case) as simulation:
        simulation.advance_to(0.1)
        block, vector = simulation.local("b"), simulation.vec("b")
        assert block.size < whole.size == world.allreduce(block.size) == vector.getSize()
        np.testing.assert_allclose(block, whole[simulation.block], atol=1e-13)
        assert vector.norm() == pytest.approx(np.linalg.norm(whole))
        assert (simulation.gather("b") is None) == (world.rank > 0)
        vector.destroy()


def test_sub_communicators_work_apart(world, alone):
    half = world.Split(world.rank % 2)
    case = load("endemic", {"grid.cells": [12, 9], "time.end": 1, "a12": 1 + world.rank % 2})
    assert_close(half, solve(case, comm=half), solve(case, comm=alone), 1e-12)
    half.Free()


def test_spare_ranks_stay_idle(world, mpi_tmp_path):
    case = load("manufactured", {"grid.cells": [4, 3]})
    assert parbact.run(case, mpi_tmp_path / "tiny.h5")["ranks"] == 1
    with pytest.raises(parbact.InputError, match="ranks do not fit"):
        parbact.Simulation(case)


def test_a_mistake_in_one_block_is_raised_on_every_rank():
    with pytest.raises(parbact.InputError, match=r"species\.u\.initial.*not a finite number at x = 0\.5, y = 0\.9"):
        parbact.Simulation(
            load("endemic", {"grid.cells": [10, 20], "species.u.initial": "1/(abs(x-0.5) + abs(y-0.9))"})
        )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_breakdown_in_one_block_is_raised_on_every_rank(scheme):
    reaction = "where(t > 0.25 and x == 0.5 and y == 0.9, log(-v), 0)"
    case = load("endemic", {"grid.cells": [10, 20], "species.u.reaction": reaction, "time.scheme": scheme})
    with pytest.raises(parbact.RunError, match=r"u or its reaction .* t = 0\.25, first at x = 0\.5, y = 0\.9"):
        solve(case)


@pytest.mark.parametrize("name", FAULTS)
def test_inputs_that_are_easy_to_misread(world, mpi_tmp_path, caplog, monkeypatch, name):
    if world.size != 3:
        pytest.skip("three ranks divide none of the grids")
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)
    assert_right(name, world, mpi_tmp_path, caplog)


@pytest.mark.parametrize("kind", ["table", "raster", "finer table"])
def test_shared_cells_are_divided_alike(world, alone, mpi_tmp_path, monkeypatch, kind):
    monkeypatch.chdir(mpi_tmp_path)
    on_root(world, write_towns)
    case = towns(kind, {"rate": {"West": 0.1, "Town": 0.5, "East": 0.2}})
    many, one = parbact.run(case, "many.h5", world), parbact.run(case, f"one-{world.rank}.h5", alone)
    assert many["species"]["N"]["regions"] == pytest.approx(one["species"]["N"]["regions"], rel=1e-11)
    assert many["log_likelihood"] == pytest.approx(one["log_likelihood"], rel=1e-10)


def test_values_are_set_alike(world, alone):
    case, found = load("island", {"grid.spacing": 4, "time.step": 0.5}), []
    for comm in (world, alone):
        with parbact.Simulation(case, comm) as simulation:
            simulation.advance_to(3)
            ill = simulation.gather("I")
            simulation.set("I", None if ill is None else 2 * ill + 1)
            simulation.set("spread", 5)
            simulation.advance_to(6)
            found.append(simulation.total("B", "districts"))
    assert found[0] == pytest.approx(found[1], rel=1e-11)


@pytest.mark.parametrize(("count", "nodes_a_rank"), [(19, (2**11, 2**16)), (5, (16, 64)), (3, (2**11, 2**16))])
def test_members_are_shared_out_or_split_alike(world, alone, monkeypatch, count, nodes_a_rank):
    monkeypatch.setattr("parbact.solver.ensemble._NODES_A_RANK", nodes_a_rank)
    case, found = load("island", {"grid.spacing": 4}), []
    for comm in (world, alone):
        with parbact.Simulation(case, comm, members=count) as simulation:
            simulation.set("spread", np.linspace(1, 9, count))
            simulation.advance_to(3)
            ill = simulation.gather("I")
            simulation.set("I", None if ill is None else 2 * ill + 1)
            simulation.advance_to(6)
            found.append(np.array(list(simulation.total("B", "districts").values())))
    np.testing.assert_allclose(*found, rtol=1e-10)


def test_a_filter_is_the_same_on_any_ranks(world, alone, mpi_tmp_path, monkeypatch):
    monkeypatch.chdir(mpi_tmp_path)
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)
    on_root(world, lambda: write_wards() or write_cases(epidemics(1, 8)[0][0]))
    case, own = (
        wards({"drift.recovery": {"size": 0.1, "memory": 30}, "observations.cases.tails": 9}, 8),
        f"one-{world.rank}",
    )
    parbact.run(case.replace({"time.end": 28}), f"{own}.h5", alone)
    many, one = parbact.resume("one-0.h5", 56, world), parbact.run(case, f"{own}-whole.h5", alone)
    assert many["log_likelihood"] == pytest.approx(one["log_likelihood"], rel=1e-5)
    tested = [
        parbact.backtest(case, f"{name}.csv", comm, start=42, ahead=1, ranks_per_run=min(comm.size, 2))["observations"][
            "cases"
        ]["1"]
        for name, comm in (("many", world), (own, alone))
    ]
    assert tested[0] == pytest.approx(tested[1], rel=1e-6)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_what_lies_beyond_neighbours_resumes_on_other_ranks(world, alone, mpi_tmp_path, monkeypatch, scheme):
    monkeypatch.chdir(mpi_tmp_path)
    on_root(world, write_wards)
    reaction = "0.1 * far(u) / total(1, wards) + smooth(u, 0.8) - u(t - 0.7) * total(u) / 40"
    tables = {
        "regions": {"wards": {"file": "wards.geojson"}},
        "grid": {"crs": False, "domain": "wards", "x": [-0.5, 7.5], "y": [-0.5, 3.5], "cells": [13, 7]},
        "links": {"far": {"regions": "wards", "weight": "1 / distance"}},
        "parameters": {"gain": 1},
        "species": {
            "u": {
                "diffusion": "0.1 + u / 9",
                "follows": "exp(u / 20)",
                "reaction": f"gain * ({reaction})",
                "initial": "x + y",
                "boundary": {"flux": 0},
            }
        },
        "epidemic": {"new_infections": {"u": "gain * smooth(u, 0.8)"}},
        "events": {"cull": {"at": 1, "set": {"u": "u - u^2 / total(u, wards)"}}},
        "time": {"end": 2, "scheme": scheme},
        "output": {"times": [1.2]},
    }
    case, own = parbact.load(tables), f"one-{world.rank}"
    parbact.run(case.replace({"time.end": 1.2}), f"{own}.h5", alone)
    many, one = parbact.resume("one-0.h5", 2, world), parbact.run(case, f"{own}-whole.h5", alone)
    assert many["species"]["u"]["regions"] == pytest.approx(one["species"]["u"]["regions"], rel=1e-9)
    flowing = case.replace({"species.u.decay": 2, "species.u.velocity": [0.3, 0.1]})
    many, one = (parbact.r0(flowing, comm=comm, sensitivity="gain") for comm in (world, alone))
    assert (many["r0"], many["sensitivity"]) == pytest.approx((one["r0"], one["sensitivity"]), rel=1e-7)


# No symmetry, and no sea that would hide a mistake on a wall.
OUTBREAK = {
    "grid": {"cells": [13, 10], "x": [0, 3], "y": [0, 2]},
    "parameters": {"beta": 2, "recovery": 1},
    "definitions": {"infection": "beta * (1 + x * y) * B * (1 - I)"},
    "species": {
        "I": {"diffusion": 0, "decay": "recovery", "reaction": "infection", "initial": "0.1 + 0.1 * x"},
        "B": {
            "diffusion": 0.2,
            "decay": 1,
            "reaction": "I",
            "initial": 0,
            "boundary": {"flux": 0, "xmin": {"robin": 1}},
        },
    },
    "time": {"end": 60},
    "output": {"fields": {"incidence": "infection"}},
    "epidemic": {"new_infections": {"I": "infection"}},
}
FORMS = {
    "compact": {},
    "flux": {"grid.order": 2},
    "flow": {"species.B.velocity": [0.3, "0.1 * x"], "grid.cells": [17, 4]},
    "crowding": {"species.B.diffusion": "0.2 + 0.1 * I", "species.B.follows": "exp(I / 4)"},
}
ANALYSES = {
    "r0": lambda case, name, comm: parbact.r0(case, f"{name}.h5", comm, sensitivity="recovery"),
    "growth rate": lambda case, name, comm: parbact.r0(
        case.replace({"epidemic.new_infections.I": False}), f"{name}.h5", comm, sensitivity="beta"
    ),
    "steady": lambda case, name, comm: parbact.steady(case, f"{name}.h5", comm),
    "threshold": lambda case, name, comm: parbact.threshold(case, "beta", 0.05, 1.05, comm, tolerance=0.3),
    "sweep": lambda case, name, comm: parbact.sweep(
        case.replace({"time.end": 2}), {"beta": [0.05, 2]}, f"{name}.csv", comm, ranks_per_run=comm.size
    ),
    "converge": lambda case, name, comm: parbact.converge(
        case.replace({"time.end": 0.2, "time.step": 0.05}), [case.cells, case.refined(2).cells], comm=comm
    ),
}


def flattened(answer, key=()):
    """Every value but the names of files and the times taken."""
    if not isinstance(answer, dict | list | tuple):
        return {} if key[-1] in ("output", "picture", "seconds") else {key: answer}
    parts = answer.items() if isinstance(answer, dict) else enumerate(answer)
    return {inner: value for name, part in parts for inner, value in flattened(part, (*key, name)).items()}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("analysis", ANALYSES)
def test_analyses_are_the_same_on_any_ranks(world, alone, mpi_tmp_path, monkeypatch, analysis, form):
    from parbact.hdf5 import h5py

    monkeypatch.chdir(mpi_tmp_path)
    monkeypatch.setattr("parbact.figures.studies.draw_sweep", lambda *arguments: None)
    case, analyse = parbact.load(OUTBREAK, FORMS[form]), ANALYSES[analysis]
    expected = on_root(world, lambda: analyse(case, "alone", alone))
    assert flattened(analyse(case, "many", world)) == {
        key: pytest.approx(value, rel=1e-6) if isinstance(value, float) else value
        for key, value in flattened(expected).items()
    }
    if analysis in ("r0", "growth rate", "steady"):
        with h5py.File("many.h5") as actual, h5py.File("alone.h5") as stored:
            for name in ("I", "B", "incidence" if analysis == "steady" else "sensitivity"):
                field = stored[name][:]
                np.testing.assert_allclose(actual[name][:], field, rtol=0, atol=1e-6 * abs(field).max())
