"""Reading large tables, against `pandas.read_csv` on the same file. The target is at most 3 times as long."""

from harness import OUTPUT, markdown, publish, python  # isort: skip

import time

import numpy as np
import pandas

ROUNDS = 3
PATH = OUTPUT / "table.csv"

# As text, so that a fresh process can run each for its memory.
IMPORTS = """
from pathlib import Path
import pandas
from parbact.inputs.rasters.sheets import from_csv
from parbact.inputs.tables.series import read_series
from parbact.model.case import MapFile, SeriesFile
"""
MAP = "from_csv(MapFile(path=path))"
SERIES = "read_series(SeriesFile(path=path, time='date', column='mm', origin='2000-01-01', date_format=None))"
PEAK_MEMORY = """
def status(name):
    return int(open("/proc/self/status").read().split(name)[1].split()[0]) * 1024
path, before = Path({path!r}), status("VmRSS:")
{statement}
print(status("VmHWM:") - before)
"""


def least_seconds(*statements):
    """Each one's least CPU time. Taking turns makes a drift in the machine's speed fall on all alike."""
    names, timings = {"path": PATH}, [[] for _ in statements]
    exec(IMPORTS, names)  # noqa: S102
    for _ in range(ROUNDS):
        for statement, times in zip(statements, timings, strict=True):
            started = time.process_time()
            exec(statement, names)  # noqa: S102
            times.append(time.process_time() - started)
    return map(min, timings)


def megabytes(statement):
    return int(python("-c", IMPORTS + PEAK_MEMORY.format(path=str(PATH), statement=statement))) / 1e6


def compare(what, ours, options):
    theirs = f"pandas.read_csv(path, {options})"
    parbact_seconds, pandas_seconds = least_seconds(ours, theirs)
    return (
        f"{what}, {PATH.stat().st_size / 1e6:.0f} MB",
        f"{parbact_seconds / pandas_seconds:.1f} times as long ({parbact_seconds:.2f} s against {pandas_seconds:.2f})",
        f"{megabytes(ours):.0f} MB against {megabytes(theirs):.0f}",
    )


def series(what, date_format, options="", **dialect):
    dates = pandas.date_range("2000-01-01", periods=10**6, freq="10min")
    rain = np.random.default_rng(0).gamma(1, 5, len(dates)).round(2)
    pandas.DataFrame({"date": dates, "mm": rain}).to_csv(PATH, index=False, date_format=date_format, **dialect)
    return compare(what, SERIES, f"parse_dates=['date'], {options}")


def square_map(what, number_format):
    np.savetxt(PATH, np.random.default_rng(0).gamma(1, 50, (1600, 1600)), number_format, ",")
    return compare(what, MAP, "header=None")


if __name__ == "__main__":
    european = "sep=';', decimal=',', dayfirst=True"
    rows = [
        series("a million rows with ISO dates", "%Y-%m-%d %H:%M:%S"),
        series(
            "a million rows with the day first and decimal commas", "%d.%m.%Y %H:%M", european, sep=";", decimal=","
        ),
        square_map("a map of 1600² with 6 digits", "%.6g"),
        square_map("a map of 1600² as NumPy saves it", "%.18e"),
    ]
    PATH.unlink()
    publish("tables.md", markdown(["file", "time, against `pandas.read_csv`", "peak memory above the imports"], rows))
