"""Reading large tables, against `pandas.read_csv` on the same file. The target is at most 1.5 times as long."""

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
from parbact.inputs.gridded import from_csv
from parbact.inputs.numerals import Codes
from parbact.inputs.tables.by_region import table_of
from parbact.inputs.tables.rows import read_rows
from parbact.inputs.series import series_of
from parbact.case.sources import MapFile, SeriesFile
from parbact.geo.names import Names

def table(path, names=None, **keys):
    source = SeriesFile(path=path, time=("date",), origin="2000-01-01", fill=0.0, **keys)
    return table_of(read_rows(source, names and Names(names), Codes(source))), source

DISTRICTS = [f"District {n}" for n in range(500)]
"""
MAP = "from_csv(MapFile(path=path))"
SERIES = "series_of(*table(path, column='mm'))"
LONG = "table(path, DISTRICTS, regions='districts', column='cases', period=7.0)"
LINE_LIST = "table(path, DISTRICTS, regions='districts', line_list=True)"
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


def with_units_and_gaps():
    """Of the series that has just been written."""
    heading, *rows = PATH.read_text().splitlines()
    rows[5::20] = [f"{row.partition(',')[0]},NA" for row in rows[5::20]]
    PATH.write_text("\n".join([heading, "UTC,mm", *rows, ""]))
    return compare("the same with a row of units and gaps", SERIES, "parse_dates=['date'], skiprows=[1]")


def by_district(what, ours, is_list):
    random, rows = np.random.default_rng(0), np.arange(10**6)
    days = np.sort(random.integers(0, 2000, len(rows))) if is_list else 7 * (1 + rows // 500)
    table = {
        "date": np.datetime64("2000-01-01") + days,
        "district": np.char.add("District ", ((random.permutation(rows) if is_list else rows) % 500).astype(str)),
        "age" if is_list else "cases": random.poisson(30, len(rows)),
    }
    pandas.DataFrame(table).to_csv(PATH, index=False)
    return compare(what, ours, "parse_dates=['date']")


def square_map(what, number_format):
    np.savetxt(PATH, np.random.default_rng(0).gamma(1, 50, (1600, 1600)), number_format, ",")
    return compare(what, MAP, "header=None")


if __name__ == "__main__":
    european = "sep=';', decimal=',', dayfirst=True"
    rows = [
        series("a million rows with ISO dates", "%Y-%m-%d %H:%M:%S"),
        with_units_and_gaps(),
        by_district("a long table of a million rows", LONG, is_list=False),
        by_district("a line list of a million cases", LINE_LIST, is_list=True),
        series(
            "a million rows with the day first and decimal commas", "%d.%m.%Y %H:%M", european, sep=";", decimal=","
        ),
        square_map("a map of 1600² with 6 digits", "%.6g"),
        square_map("a map of 1600² as NumPy saves it", "%.18e"),
    ]
    PATH.unlink()
    publish("tables.md", markdown(["file", "time, against `pandas.read_csv`", "peak memory above the imports"], rows))
