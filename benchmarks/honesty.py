"""`--accuracy` on models with exact solutions: whether it is met or refused, and what the search costs."""

from harness import OUTPUT, markdown, publish  # isort: skip

import logging
import time
from pathlib import Path

import parbact
from parbact.results.stored import StoredResult

CASES = Path(__file__).parents[1] / "tests" / "cases"
MODELS = [*sorted((CASES / "exact").iterdir()), CASES / "periodic.toml", CASES / "mixed-walls.toml"]


def outcome(path, accuracy):
    case, result = parbact.load(path, {"output.fields.exact": "w"}), OUTPUT / "scratch.h5"
    started = time.monotonic()
    try:
        summary = parbact.run(case, result, overwrite=True, accuracy=accuracy)
    except parbact.RunError:
        return f"refused after {time.monotonic() - started:.0f} s"
    with StoredResult(result) as stored:
        u = stored.file["u"][:]
        share = abs(u - stored.file["exact"][:]).max() / abs(u).max() / accuracy
        last_run = stored.case().nodes * (summary["steps"] + summary["rejected_steps"])
    verdict = f"{share:.2g}" if share < 1 else f"**missed: {share:.2g}**"
    cells, cost = "×".join(map(str, summary["cells"])), summary["node_steps"] / last_run
    return f"{verdict}; {cells}; {cost:.2f}; {time.monotonic() - started:.1f} s"


if __name__ == "__main__":
    logging.getLogger("parbact").setLevel(logging.ERROR)
    accuracies, rows = (1e-2, 1e-4, 1e-6), []
    for path in MODELS:
        rows.append([path.stem, *(outcome(path, accuracy) for accuracy in accuracies)])
        print(*rows[-1], sep=" | ", flush=True)
    legend = "The true error over the accuracy; the cells; the search's work over its last run's; the time.\n\n"
    publish("honesty.md", legend + markdown(["model", *accuracies], rows))
