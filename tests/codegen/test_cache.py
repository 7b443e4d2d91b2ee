"""The compile cache."""

import os
import shutil
import stat
from pathlib import Path

import pytest
from support import answer, command, started

from parbact.codegen import machine_code

TINY = "endemic", "--cells", "14x12", "--end", 6


@pytest.mark.slow
def test_a_cold_cache_serves_two_jobs_at_once_and_mends_damage(tmp_path):
    shared, words = {"PARBACT_CACHE": str(tmp_path / "cache")}, (*TINY, "--set", "d1=0", "--set", "d2=0")
    with started(*words, "-o", "other.h5", env=shared) as other:
        expected = answer(*words, ranks=4, env=shared)["species"]["u"]
        assert other.wait(120) == 0
    (folder,) = (tmp_path / "cache").iterdir()
    damaged = list(folder.iterdir())
    for path in damaged:
        path.write_bytes(path.read_bytes()[:50])
    assert answer(*words, "--overwrite", env=shared)["species"]["u"] == pytest.approx(expected, abs=1e-13)
    assert min(path.stat().st_size for path in damaged if "formula" not in path.name) > 50
    assert max(path.stat().st_size for path in damaged if "formula" in path.name) > 50


@pytest.mark.slow
def test_another_cpu_has_its_own_code_and_the_same_answer(tmp_path):
    expected = answer(*TINY)["species"]["u"]
    shutil.copytree(machine_code.cache_folder(), tmp_path / "cache" / machine_code.cache_folder().name)
    generic = answer(*TINY, env={"PARBACT_CACHE": str(tmp_path / "cache"), "NUMBA_CPU_NAME": "generic"})
    assert generic["species"]["u"] == pytest.approx(expected, abs=1e-12)
    assert len(list((tmp_path / "cache").iterdir())) == 2


def test_a_warm_run_does_without_numba_and_the_solvers_that_it_does_not_use():
    command(*TINY, "-o", "first.h5")
    imports = command(*TINY, program=("-X", "importtime", "-m", "parbact")).stderr.split()
    assert "llvmlite" in imports
    assert not {"numba", "parbact.linear.krylov", "parbact.space.matrices"} & set(imports)


def test_a_home_that_cannot_be_written_falls_back_to_a_temporary_folder(tmp_path):
    Path("home").touch()
    script = "from parbact.codegen.machine_code import cache_folder; print(cache_folder())"
    settings = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "XDG_CACHE_HOME": "", "PARBACT_CACHE": ""}
    folder = Path(command(program=("-c", script), env=settings).stdout.strip())
    assert folder.parent == tmp_path / f"parbact-{os.getuid()}"
    assert stat.S_IMODE(folder.parent.stat().st_mode) == 0o700


@pytest.fixture
def compile_for_a_group(tmp_path, monkeypatch):
    Path("group").mkdir()
    Path("group").chmod(0o2770)
    monkeypatch.setenv("PARBACT_CACHE", str(tmp_path / "group/cache"))
    monkeypatch.setattr(machine_code, "cache_folder", machine_code.cache_folder.__wrapped__)
    umask = os.umask(0o007)
    yield lambda code: machine_code.cached("kernel", lambda: code)
    os.umask(umask)


def test_a_group_can_share_the_cache(compile_for_a_group):
    assert compile_for_a_group(b"first") == compile_for_a_group(b"second") == b"first"
    modes = {path: stat.filemode(path.stat().st_mode) for path in Path("group").rglob("*")}
    assert set(modes.values()) == {"drwxrws---", "-rw-rw----"}


def test_an_entry_that_can_be_neither_read_nor_replaced_costs_only_time(compile_for_a_group):
    compile_for_a_group(b"first")
    (source,) = Path("group").rglob("kernel")
    source.unlink()
    source.mkdir()  # root would ignore a mode
    assert compile_for_a_group(b"second") == b"second"


def test_a_cache_that_is_filled_and_read_only_is_used(compile_for_a_group, tmp_path, monkeypatch):
    compile_for_a_group(b"first")
    # As when it cannot be written, which root always can.
    monkeypatch.setattr(machine_code, "cache_folder", lambda: tmp_path)
    assert compile_for_a_group(b"second") == b"first"
