"""What the benchmarks share. Import it before NumPy: it holds every library to one thread."""

import json
import os
import subprocess
import sys
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")

# Taken before MPI starts here, since what it adds would confuse the mpiexec of a child.
ENVIRONMENT = dict(os.environ)
OUTPUT = Path(__file__).parents[1] / "build"
OUTPUT.mkdir(exist_ok=True)

NO_FRAMES = {"output.times": [], "output.every": False}
HAITI = os.path.abspath(os.environ.get("HAITI", ""))


def require_haiti():
    if not os.path.isfile(HAITI):
        print("Haiti is left out: set HAITI to the haiti.toml that docs/haiti.md describes.")
        sys.exit()


def python(*words, ranks=1, launcher=(), interpreter=sys.executable):
    """Run Python in the output folder, and give what it prints."""
    command = [*(["mpiexec", "-n", ranks, *launcher] if ranks > 1 else []), interpreter, *words]
    done = subprocess.run(list(map(str, command)), env=ENVIRONMENT, cwd=OUTPUT, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def parbact_json(*words, **settings):
    return json.loads(python("-m", "parbact", *words, "-o", "scratch.h5", "--overwrite", "--json", **settings))


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + "\n"


def publish(name, text):
    """Print a report, and keep it in the output folder."""
    (OUTPUT / name).write_text(text, encoding="utf-8")
    print(text, flush=True)
