"""The job scripts' own logic, with mpiexec standing in for srun. tests/cluster runs them under a real SLURM."""

import subprocess
import sys
from pathlib import Path

import xarray
from support import ENVIRONMENT, ROOT


def test_the_main_job_requeues_itself_and_resumes():
    for name, body in (("srun", 'exec mpiexec -n 2 "$@"'), ("scontrol", 'echo "$@" >asked')):
        Path(name).write_text(f"#!/bin/sh\n{body}\n")
        Path(name).chmod(0o755)
    settings = {"PATH": f"{Path.cwd()}:{ENVIRONMENT['PATH']}", "PYTHON": sys.executable, "SLURM_JOB_ID": "7"}
    words = [
        "bash",
        ROOT / "jobs/run.sbatch",
        "endemic",
        "--mesh",
        ROOT / "meshes/laptop.toml",
        "--end",
        "2",
        "--wall-time",
        "0.1s",
    ]

    assert subprocess.run(words, env=ENVIRONMENT | settings, timeout=120).returncode == 75
    assert Path("asked").read_text() == "requeue 7\n"
    subprocess.run(words, env=ENVIRONMENT | settings | {"SLURM_RESTART_COUNT": "1"}, timeout=120, check=True)
    with xarray.open_dataset("run-7.h5") as result:
        assert (result.attrs["finished"], result.u.shape) == (1, (3, 321, 321))
