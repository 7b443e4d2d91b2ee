"""The job scripts' own logic, with mpiexec standing in for srun. tests/cluster runs them under a real SLURM."""

import subprocess
import sys
from pathlib import Path

import xarray
from support import ENVIRONMENT, ROOT


def submit(script, *words, ranks=1, restarts=0):
    """Gives the job's status."""
    srun = f'while [ -z "${{1##--*}}" ]; do shift; done; exec {f"mpiexec -n {ranks}" * (ranks > 1)} "$@"'
    for name, body in (("srun", srun), ("scontrol", 'echo "$@" >asked')):
        Path(name).write_text(f"#!/bin/sh\n{body}\n")
        Path(name).chmod(0o755)
    settings = {"PATH": f"{Path.cwd()}:{ENVIRONMENT['PATH']}", "PYTHON": sys.executable, "SLURM_JOB_ID": "7"}
    settings |= {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "1", "SLURM_RESTART_COUNT": str(restarts)}
    words = ["bash", ROOT / "jobs" / script, "endemic", *map(str, words)]
    return subprocess.run(words, env=ENVIRONMENT | settings, timeout=120).returncode


def test_the_main_job_requeues_itself_and_resumes():
    words = "run.sbatch", "--mesh", ROOT / "meshes/laptop.toml", "--end", 2, "--wall-time", "0.1s"
    assert submit(*words, ranks=2) == 75
    assert Path("asked").read_text() == "requeue 7\n"
    assert submit(*words, ranks=2, restarts=1) == 0
    with xarray.open_dataset("run-7.h5") as result:
        assert (result.attrs["finished"], result.u.shape) == (1, (3, 321, 321))


def test_an_arrays_task_resumes_its_own_result_and_no_older_one():
    words = "array.sbatch", "--cells", 8, "--end", 2, "--wall-time", "0.1s"
    assert submit(*words) == 75
    assert Path("asked").read_text() == "requeue 5_1\n"
    assert submit(*words, restarts=1) == 0
    with xarray.open_dataset("amplitude-0.35.h5") as result:
        assert result.attrs["finished"] == 1
    # Another job, which was preempted before it could find the name taken.
    assert submit("array.sbatch", "--cells", 12, restarts=1) == 2
    assert not list(Path().glob(".*"))
