"""The compile cache."""

import os
from pathlib import Path

import pytest
from support import answer, command, started

TINY = "endemic", "--cells", "14x12", "--end", 6


def test_a_cold_cache_serves_two_jobs_at_once_then_damage_and_another_cpu(tmp_path):
    cache = {"PARBACT_CACHE": str(tmp_path / "cache")}
    with started(*TINY, "-o", "other.h5", env=cache) as other:
        expected = answer(*TINY, ranks=16, env=cache)["species"]["u"]
        assert other.wait(120) == 0
    (folder,) = (tmp_path / "cache").iterdir()
    with started(*TINY, "-o", "generic.h5", env=cache | {"NUMBA_CPU_NAME": "generic"}) as other:
        for path in folder.rglob("parbact_*"):
            if path.is_file():
                path.write_bytes(path.read_bytes()[:50])
        assert answer(*TINY, env=cache)["species"]["u"] == pytest.approx(expected, abs=1e-13)
        assert f"{expected['max']:.9g}" in other.communicate(timeout=120)[0]
    assert len(list((tmp_path / "cache").iterdir())) == 2


def test_a_home_that_cannot_be_written_falls_back_to_a_temporary_folder(tmp_path):
    Path("home").touch()
    script = "from parbact.kernels.compiler import cache_folder; print(cache_folder())"
    settings = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "XDG_CACHE_HOME": "", "PARBACT_CACHE": ""}
    folder = Path(command(program=("-c", script), env=settings).stdout.strip())
    assert folder.parent == tmp_path / f"parbact-{os.getuid()}"
