"""The program as users start it."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import ENVIRONMENT, ROOT, SCHEMES, answer, command, load, solve

import parbact
from parbact.files import built_in_cases

TINY = "endemic", "--cells", "12x9", "--end", 1


@pytest.mark.both_cores
def test_the_main_job_on_16_ranks():
    done = command(ranks=16)
    assert "1.99990045" in done.stdout
    assert done.stdout.count("The result is in endemic.h5") == 1
    with xarray.open_dataset("endemic.h5") as result:
        assert result.u.dims == ("t", "y", "x")
        assert result.attrs["ranks"] == 16
        assert float(result.u.sel(t=20, x=0.5, y=0.25)) == pytest.approx(0.755057081, abs=1e-9)
        assert float(result.u.sel(t=20, x=0.25, y=0.5)) == pytest.approx(0.566344799, abs=1e-9)


@pytest.mark.both_cores
@pytest.mark.parametrize("ranks", [7, 16])
def test_many_ranks_give_the_answer_of_one(ranks):
    case = load("three-species", {"grid.cells": [22, 17], "species.b.diffusion": 30})
    Path("case.toml").write_text(case.to_toml())
    script = f"""
import parbact
for scheme in {SCHEMES}:
    parbact.run(parbact.load("case.toml", {{"time.scheme": scheme}}), scheme + ".h5")
"""
    command(program=("-c", script), ranks=ranks)
    for scheme, tolerance in zip(SCHEMES, (1e-12, 1e-10), strict=True):
        with xarray.open_dataset(f"{scheme}.h5") as result:
            assert result.attrs["ranks"] == ranks
            for name, values in solve(case.replace({"time.scheme": scheme})).items():
                np.testing.assert_allclose(result[name][-1], values, rtol=0, atol=tolerance)


@pytest.mark.both_cores
def test_json_is_alone_on_standard_output_whatever_petsc_prints():
    petsc = "-ksp_type", "bcgs", "-pc_type", "jacobi", "-ksp_view", "-log_view", "-options_left"
    done = command(*TINY, "--scheme", "cn", "--json", *petsc, ranks=2)
    summary = json.loads(done.stdout)
    assert {"output", "t", "steps", "ranks", "cells", "scheme", "seconds", "ksp_iterations_max", "species"} <= set(
        summary
    )
    assert (summary["cells"], summary["steps"]) == ([12, 9], 10)
    for word in ("bcgs", "jacobi", "Stencil", "Lines", "Exchange", "Output", "Stepping", "no unused options"):
        assert word in done.stderr
    assert sorted(os.listdir()) == ["endemic.checkpoint.h5", "endemic.h5", "endemic.xdmf"]


def test_a_solve_that_does_not_converge_ends_the_run():
    options = {"PETSC_OPTIONS": "-ksp_max_it 1 -pc_type none"}
    done = command(*TINY, "--scheme", "cn", status=1, ranks=2, env=options)
    assert done.stderr.count("did not converge: DIVERGED_") == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["endemc"], 'did you mean "endemic"'),
        (["chek", "endemic"], 'did you mean "check"'),
        (["--cell", "10"], 'did you mean "--cells"'),
        (["endemic", "-cells", "10"], 'did you mean "--cells"'),
        (["-log_view", "monod"], "after the case"),
        (["--cells", "ten"], "160x96"),
        (["--set", "a12"], "KEY=VALUE"),
        (["--step", "0"], "time.step"),
        (["--wall-time", "soon"], "1h30m"),
        (["--mesh", "absent.toml"], "absent.toml"),
        (["--cells", "3000000"], "memory"),
        (["-o", "no/such/folder.h5"], "no/such"),
        (["--set", "species.u.initial=log(x - 0.5)"], "species.u.initial"),
        (["--set", "output.every=0.005", "--cells", "6000"], "free"),
        (["check", "--set", "species.v.initial=1/(u - u)"], "species.v.initial"),
        (["resume", "absent.h5"], "no such"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(words, cause):
    done = command(*words, status=2)
    assert done.stderr.startswith("error: ")
    assert cause in done.stderr
    assert (done.stdout, os.listdir()) == ("", [])


@pytest.mark.parametrize("words", [["--cell", "10"], ["--set", "d1=-1"], ["--set", "species.u.initial=1/(y - 0.75)"]])
def test_bad_input_is_reported_once_under_mpiexec(words):
    assert command(*words, status=2, ranks=3).stderr.count("error: ") == 1


@pytest.mark.slow
def test_results_are_never_replaced_unasked():
    assert [answer(*TINY)["output"] for _ in range(2)] == ["endemic.h5", "endemic-2.h5"]
    before = Path("endemic.h5").read_bytes()
    assert "--overwrite" in command(*TINY, "-o", "endemic.h5", status=2).stderr
    command(*TINY, "-o", "endemic.h5", "--overwrite", "--set", "species.u.initial=1/(x - 0.5)", status=2)
    assert Path("endemic.h5").read_bytes() == before
    done = command(*TINY, "-o", "endemic.h5", "--overwrite", "--quiet")
    assert done.stdout + done.stderr == ""
    assert Path("endemic.h5").read_bytes() != before


@pytest.mark.parametrize("name", built_in_cases())
def test_a_printed_case_is_complete(name):
    Path("copy.toml").write_text(command("cases", name).stdout, encoding="utf-8")
    assert parbact.load("copy.toml") == parbact.load(name)


def test_check_says_what_it_understood():
    text = command("check", "endemic", "--set", "definitions.g(q)=q^3", "--step", "h").stdout
    assert "∂v/∂t = 0.0001 Δv - 1 v + u^3" in text
    assert "40,000 steps" in text
    assert os.listdir() == []


@pytest.mark.parametrize("mesh", sorted((ROOT / "meshes").glob("*.toml")), ids=lambda path: path.stem)
def test_meshes(mesh):
    import tomllib

    from parbact.cli import options, parse
    from parbact.cli.session import Session

    session = Session()
    case = options.load_case(parse(["--mesh", str(mesh)], session), session)
    assert list(case.cells) == tomllib.loads(mesh.read_text())["grid"]["cells"]


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["cases"], ["run", "--help"]])
def test_light_commands_load_nothing_heavy(words):
    done = command(*words, program=("-X", "importtime", "-m", "parbact"))
    assert done.stdout
    assert not {"petsc4py", "numba", "mpi4py"} & {line.split()[-1] for line in done.stderr.splitlines()}


def test_threads_are_set_before_numpy_loads_and_only_the_commands_own_module_is_imported():
    script = (
        "import sys; from parbact.cli import main; assert 'numpy' not in sys.modules; main(['cases']);"
        " assert not {'parbact.cli.analyses', 'parbact.cli.forecasting'} & set(sys.modules)"
    )
    assert "endemic" in command(program=("-c", script)).stdout


def test_help_is_printed_once_under_mpiexec():
    assert command("--help", ranks=3).stdout.count("usage:") == 1


def test_a_terminal_gets_a_bar_with_the_time_left():
    ours, theirs = pty.openpty()
    words = [sys.executable, "-m", "parbact", "--cells", "400"]
    with subprocess.Popen(
        words, env=ENVIRONMENT | {"TERM": "xterm"}, stdout=subprocess.DEVNULL, stderr=theirs
    ) as process:
        os.close(theirs)
        shown = b""
        while b" left" not in shown:
            shown += os.read(ours, 4096)
        process.kill()
    os.close(ours)
    assert b"\r" in shown


def test_converge_saves_a_table_and_a_plot():
    study = answer(
        "converge",
        "extinction",
        "--cells",
        "5x4,10x8,20x16,40x32",
        "--end",
        1,
        "--sobolev",
        "-o",
        "t.csv",
        "-o",
        "p.png",
        ranks=3,
    )
    alone = parbact.converge(load("extinction", {"time.end": 1}), [[5, 4], [10, 8], [20, 16], [40, 32]], sobolev=True)
    for row, expected in zip(study["rows"][1:], alone["rows"][1:], strict=True):
        assert row["species"]["v"] == pytest.approx(expected["species"]["v"], rel=1e-9)
    assert Path("t.csv").read_text().startswith("cells,step,seconds,u_error_l2,u_order_l2")
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
