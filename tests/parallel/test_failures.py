"""Whatever goes wrong, on however few ranks, the job ends with one message."""

import errno
import os
from pathlib import Path

import pytest
from support import command, load, started

import parbact

TINY = "endemic", "--cells", "14x12", "--end", 6

# Runs parbact with one function made to fail on one rank, from its nth call on.
SABOTAGE = """
import os, pkgutil, sys
from mpi4py import MPI
from parbact.cli import main
from parbact.parallel import together

together._PATIENCE_SECONDS = 0.5
owner, name, rank, call = sys.argv[1:5]
owner, calls = pkgutil.resolve_name(owner), []
real = getattr(owner, name)

def failing(*arguments, **keywords):
    calls.append(None)
    if MPI.COMM_WORLD.rank == int(rank) and len(calls) >= int(call):
        raise OSError("injected failure")
    return real(*arguments, **keywords)

setattr(owner, name, failing)
sys.exit(main(sys.argv[5:]))
"""


@pytest.mark.parametrize(
    ("owner", "name", "rank", "call"),
    [
        ("parbact.case.document", "read_toml", 0, 1),
        ("parbact.domain.problem:Problem", "fill", 2, 1),
        ("parbact.codegen.compiler:Program", "load", 1, 1),
        ("parbact.linear.lines:Coupling", "solve", 2, 25),
        ("parbact.results.blocks:BlockWriter", "_write_piece", 0, 3),
        ("parbact.results.checkpoint", "_checksum", 1, 1),
    ],
    ids=["reading", "starting", "compiling", "stepping", "writing", "checkpointing"],
)
@pytest.mark.slow
def test_a_failure_on_one_rank_ends_them_all(owner, name, rank, call):
    done = command(owner, name, rank, call, *TINY, program=("-c", SABOTAGE), ranks=3, status=1, timeout=60)
    assert done.stderr.count("injected failure") == 1


@pytest.mark.slow
def test_an_error_in_a_users_script_on_one_rank_ends_them_all():
    script = """
import parbact
with parbact.Simulation(parbact.load("endemic", {"grid.cells": 12})) as simulation:
    simulation.gather("u").max()  # None but on rank 0
    simulation.advance_to(1)
"""
    with started(program=("-c", script), ranks=3) as process:
        _, messages = process.communicate(timeout=60)
    assert process.returncode == 1
    assert messages.count("AttributeError") == 1


def test_a_bad_petsc_option_is_reported_once():
    done = command(*TINY, "--scheme", "cn", "-ksp_type", "nonsense", ranks=2, status=2)
    assert done.stderr.count("error: ") == 1
    assert "nonsense" in done.stderr
    assert os.listdir() == []


def test_a_launcher_of_another_mpi_is_noticed():
    done = command(*TINY, env={"PMI_RANK": "0", "PMI_SIZE": "4"}, status=2)
    assert "does not belong" in done.stderr
    assert os.listdir() == []


def test_a_full_disk_leaves_the_last_checkpoint_good(monkeypatch):
    from parbact.results import checkpoint

    case = load("endemic", {"grid.cells": [14, 12], "time.end": 6})
    expected = parbact.run(case, "unbroken.h5")["species"]
    calls = []

    def claim_space(path):
        calls.append(path)
        if len(calls) > 20:
            raise OSError(errno.ENOSPC, "")

    with monkeypatch.context() as patch, pytest.raises(parbact.RunError, match="No space left on device"):
        patch.setattr(checkpoint, "claim_space", claim_space)
        parbact.run(case.replace({"output.checkpoint_every": "0.000001s"}), "run.h5")
    assert checkpoint.read_record(Path("run.h5"))["integrator"]["steps"] == 20
    assert parbact.resume("run.h5")["species"] == expected
