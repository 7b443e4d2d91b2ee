"""Checkpoints, signals, kills and resuming."""

import os
import random
import shutil
import signal
import time
from pathlib import Path

import dense
import numpy as np
import pytest
from support import ROOT, answer, children, command, kill, load, refusal, solve, started

import parbact
from parbact.hdf5 import open_file
from parbact.results.stored import StoredResult

SMALL = {
    "grid.cells": [19, 14],
    "time.end": 12,
    "time.start": "damped",
    "output.every": 2,
    "output.fields.q": "rate(v)",
}
# Never settles, so a frame or a sample from the wrong step would show.
RESTLESS = {"grid.cells": [31, 26], "species.u.reaction": "a12 * v + 0.1 * (1 + sin(t + 3*x))", "output.times": []}


def contents(path):
    with StoredResult(path) as result:
        names = [name for name in result.file if name != "series"] + [
            f"series/{name}" for name in result.file["series"]
        ]
        return {name: result.file[name][:] for name in names}


def assert_same(path, expected_path, tolerance=1e-12):
    actual, expected = contents(path), contents(expected_path)
    assert actual.keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(actual[name], expected[name], rtol=0, atol=tolerance, equal_nan=False, err_msg=name)


def interrupt(case, path, after):
    def progress(t, end):
        if t >= after:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(parbact.Stopped) as stop:
        parbact.run(case, path, progress=progress)
    assert after < stop.value.summary["t"] < case.time.end


def frames(path):
    with StoredResult(path) as result:
        return len(result.times)


def wait_for_frames(process, path, count):
    while not Path(path).exists() or frames(path) < count:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.025)


def endless():
    Path("endless.toml").write_text(load("endemic", RESTLESS | {"time.end": 1e6, "output.every": 100}).to_toml())
    return "endless.toml"


@pytest.mark.parametrize(
    "method", [{}, {"time.order": 4, "grid.order": 6}, {"time.tolerance": 1e-5}, {"time.scheme": "cn"}], ids=str
)
@pytest.mark.both_cores
def test_resuming_on_other_ranks_gives_the_unbroken_run(method):
    case = load("endemic", SMALL | method)
    parbact.run(case, "unbroken.h5")
    interrupt(case, "broken.h5", 3.3)
    assert answer("resume", "broken.h5", ranks=3)["finished"]
    assert_same("broken.h5", "unbroken.h5", 1e-10 if "time.scheme" in method else 1e-12)


def test_a_run_with_no_checkpoint_starts_again(caplog):
    parbact.run(load("endemic", SMALL), "unbroken.h5")
    interrupt(load("endemic", SMALL), "broken.h5", 5)
    os.remove("broken.checkpoint.h5")
    parbact.resume("broken.h5")
    assert "starts again" in caplog.text
    assert_same("broken.h5", "unbroken.h5")


def test_extending_keeps_frames_and_curves_and_a_finished_run_is_left_alone():
    summary = parbact.run(load("endemic", SMALL | {"time.end": 7}), "run.h5")
    before, raw = contents("run.h5"), Path("run.h5").read_bytes()
    assert parbact.resume("run.h5") == parbact.resume("run.h5", 7) == summary
    assert "only extend" in refusal(parbact.resume, "run.h5", 3)
    assert Path("run.h5").read_bytes() == raw

    assert parbact.resume("run.h5", 12)["t"] == 12
    after = contents("run.h5")
    assert after["t"].tolist() == [0, 1, 2, 4, 5, 6, 7, 8, 10, 12]
    for name, values in before.items():
        np.testing.assert_array_equal(after[name][: len(values)], values)
    assert (np.diff(after["series/t"]) > 0).all()
    with StoredResult("run.h5") as result:
        parbact.run(result.case(), "repeated.h5")
    np.testing.assert_allclose(after["u"], contents("repeated.h5")["u"], rtol=0, atol=1e-12)


def truncate():
    os.truncate("run.checkpoint.h5", os.path.getsize("run.checkpoint.h5") // 2)


def change_a_value():
    with open_file(Path("run.checkpoint.h5"), "r+") as file:
        file["run0/previous"][1, 3, 4] *= 1 + 1e-15


def change_the_record():
    with open_file(Path("run.checkpoint.h5"), "r+") as file:
        file["record"][100] ^= 1


def raise_the_version():
    with open_file(Path("run.checkpoint.h5"), "r+") as file:
        file.attrs["format_version"] = 4


def swap_for_another():
    parbact.run(load("endemic", SMALL), "other.h5")
    shutil.copy("other.checkpoint.h5", "run.checkpoint.h5")


def change_the_data():
    np.save("map.npy", np.zeros((2, 2)))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (truncate, "run.checkpoint.h5: it is damaged"),
        (change_a_value, "run.checkpoint.h5: the checkpoint is damaged"),
        (change_the_record, "run.checkpoint.h5: the checkpoint is damaged"),
        (raise_the_version, "version 4 is newer"),
        (swap_for_another, "another run"),
        (change_the_data, "map.npy has changed"),
    ],
)
def test_what_cannot_be_trusted_is_refused_and_nothing_is_overwritten(harm, message):
    np.save("map.npy", np.ones((2, 2)))
    interrupt(load("endemic", SMALL | {"data.a12": {"file": "map.npy"}}), "run.h5", 5)
    harm()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in refusal(parbact.resume, "run.h5", 20)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT], ids=lambda number: number.name)
@pytest.mark.slow
def test_a_signal_to_one_rank_stops_them_all(number):
    with started(endless(), "-o", "run.h5", ranks=3) as process:
        wait_for_frames(process, "run.h5", 1)
        os.kill(children(process)[-1], number)
        _, messages = process.communicate(timeout=60)
    assert process.returncode == 75
    assert messages.count("parbact resume run.h5") == 1
    assert Path("run.checkpoint.h5").exists()


@pytest.mark.slow
def test_the_wall_time_stops_a_run_that_can_be_read_and_not_taken_over():
    with started(endless(), "-o", "run.h5", "--set", "output.checkpoint_every=0.2s") as process:
        wait_for_frames(process, "run.h5", 2)
        assert parbact.plot("run.h5").exists()
        assert "another job" in refusal(parbact.run, load("endemic"), "run.h5", overwrite=True)
        assert "another job" in refusal(parbact.resume, "run.h5")
        assert process.poll() is None
    summary = answer("resume", "run.h5", "--wall-time", "3s", ranks=2, status=75)
    assert not summary["finished"]
    assert summary["t"] > 0


@pytest.mark.both_cores
def test_twenty_kills_lose_nothing():
    case = load("endemic", RESTLESS | {"time.end": 4000, "output.every": 2, "output.checkpoint_every": "0.02s"})
    parbact.run(case.replace({"output.checkpoint_every": False}), "unbroken.h5")
    expected = contents("unbroken.h5")
    Path("case.toml").write_text(case.to_toml())
    generator, words, done = random.Random(6), ("case.toml", "-o", "run.h5"), 0
    for attempt in range(20):
        with started(*words, ranks=(1, 2, 1, 3)[attempt % 4]) as process:
            wait_for_frames(process, "run.h5", done + 1)
            time.sleep(generator.uniform(0, 0.04))
            kill(process)
        words, done = ("resume", "run.h5"), frames("run.h5")
        with StoredResult("run.h5") as result:
            np.testing.assert_allclose(result.file["u"][:done], expected["u"][:done], rtol=0, atol=1e-12)
    command(*words)
    assert_same("run.h5", "unbroken.h5")
    assert not list(Path().glob(".*"))


def resumed_from_format_1(name):
    """The frames that the file had must be kept as they were. Gives the stored case."""
    for path in (ROOT / "tests/format-1").glob(f"{name}.*h5"):
        shutil.copy(path, ".")
    assert frames(f"{name}.h5") == 3
    before = contents(f"{name}.h5")
    assert parbact.resume(f"{name}.h5")["finished"]
    for field in "tuvq":
        np.testing.assert_array_equal(contents(f"{name}.h5")[field][:3], before[field][:3])
    with StoredResult(f"{name}.h5") as result:
        return result.case()


def test_extrapolated_runs_of_format_version_1_go_on_by_the_dense_equations():
    resumed_from_format_1("extrapolated")
    ends = []
    with open_file(ROOT / "tests/format-1/extrapolated.checkpoint.h5") as stored:
        for run, step in enumerate((0.1, 0.05, 0.025, 0.1)):
            (u, v), before = stored[f"run{run}/state"][:], stored[f"run{run}/previous"][:]
            species = [(1e-3, 1, lambda w, t: 2.5 * w[1], u), (1e-4, 1, lambda w, t: w[0] ** 2 / (1 + w[0] ** 2), v)]
            x, y = (np.linspace(0, 1, nodes) for nodes in u.shape[::-1])
            ends.append(dense.solve("adi", True, x, y, species, np.arange(2.6 - step, 5.001, step), before)[0])
    expected = (ends[0] - 12 * ends[1] + 32 * ends[2]) / 21 + 16 / 15 * (ends[3][::2, ::2] - ends[0])
    np.testing.assert_allclose(contents("extrapolated.h5")["u"][-1], expected, rtol=0, atol=1e-12)


def test_adaptive_runs_of_format_version_1_go_on_from_their_last_state():
    case = resumed_from_format_1("adaptive")
    with open_file(ROOT / "tests/format-1/adaptive.checkpoint.h5") as stored:
        for name, values in zip("uv", stored["run0/state"], strict=True):
            np.save(f"{name}.npy", values)
            case = case.replace({f"data.{name}0.file": f"{name}.npy", f"species.{name}.initial": f"{name}0"})
    rest = case.replace({"time": {"end": 2.4, "tolerance": False, "step": 0.01, "order": 4}})
    np.testing.assert_allclose(contents("adaptive.h5")["u"][-1], solve(rest)["u"], rtol=0, atol=5e-4)
