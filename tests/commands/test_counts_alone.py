"""The page of a table of counts, which has no model."""

import html
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from drifts import write_cases, write_wards
from support import ENVIRONMENT, refusal

import parbact
from parbact.commands.report import about, without_folders
from parbact.figures import bands

WEEKS = np.arange(12)
COUNTS = np.column_stack([np.rint(10 * 1.5**WEEKS), np.rint(900 * 0.7**WEEKS), 60 + 5 * (-1) ** WEEKS]).astype(int)


def rows_of(page):
    rows = re.findall(r"<tr.*?</tr>", page, re.DOTALL)
    return {cells[0]: cells[1:] for row in rows if (cells := re.findall(r"<td>(.*?)</td>", html.unescape(row)))}


def test_the_table_has_each_regions_figures(monkeypatch):
    monkeypatch.setattr("parbact.commands.report.draw_panel", lambda curves, column, path, width: path.touch())
    write_wards()
    counts = COUNTS.copy()
    counts[6, 2] = 0
    write_cases(counts)
    case = parbact.load(
        {
            "time": {"origin": "2024-01-01", "end": 84},
            "regions": {"wards": {"file": str(Path("wards.geojson").absolute())}},
            "parameters": {"people": {"Hill": 200_000, "=Port": 50_000, "Vale": 10_000}},
            "observations": {"cases": {"file": str(Path("cases.csv").absolute()), "time": "date", "regions": "wards"}},
        },
        {"observations.cases.cumulative": False},
    )
    page = Path(parbact.report(case, "page.html")["output"]).read_text("utf-8")
    rows = rows_of(page)
    assert rows["Hill"][:4] == ["2,575", "1,290", "865", "rising"]
    assert rows["=Port"][2:4] == ["18", "falling"]
    assert rows["Vale"][:4] == ["655", "6,550", "55", "unclear"]
    for region, forecast in parbact.forecast(case)["observations"]["cases"]["regions"].items():
        median, lower, upper, low, high = map(int, re.findall(r"\d+", " ".join(rows[region][4:]).replace(",", "")))
        assert low <= lower <= median <= upper <= high
        assert [median, low, high] == pytest.approx([*forecast["ahead"].values()], rel=5e-3, abs=0.5)
    for words in ("The next 4 weeks", "the trend of the counts", "Vale, 2024-02-19.", "per 100,000 people so far"):
        assert words in page
    assert str(Path.cwd()) not in page
    assert "needs a model" in refusal(parbact.report, case, method="blend")


@pytest.mark.slow
def test_a_table_needs_no_solver_and_no_map():
    Path("cases.csv").write_text(
        "month,<b>North</b>,South\n"
        + "".join(f"2024-{month:02},{20 + month % 3},{month % 2}\n" for month in range(1, 11))
    )
    Path("people.csv").write_text("region,people\n<b>North</b>,100000\nSouth,1000\n")
    program = (
        "import sys; sys.modules.update(dict.fromkeys('mpi4py petsc4py h5py numba shapely pyproj'.split()));"
        " from parbact.cli import main; sys.exit(main())"
    )
    words = "report", Path("cases.csv").absolute(), "--people", Path("people.csv").absolute(), "--ahead", "2"
    subprocess.run([sys.executable, "-c", program, *words], env=ENVIRONMENT, check=True)
    page = Path("cases.html").read_text("utf-8")
    assert rows_of(page)["<b>North</b>"][:3] == ["210", "210", "21"]
    assert rows_of(page)["South"][:3] == ["5", "500", "0"]
    assert "The next 2 months" in page and "From 2024-11-01 to 2024-12-31" in page
    assert not any(text in page for text in ("<b>", "A map", "equations", str(Path.cwd())))


@pytest.mark.parametrize("high", [150, 1e5], ids=["linear", "logarithmic"])
def test_counts_stay_legible_beside_any_band(high):
    from matplotlib.figure import Figure

    counted, ahead = np.array([[20], [100], [np.nan], [np.nan]]), np.array([[np.nan], [np.nan], [1], [1]])
    ranges = [[0 * ahead, 1e7 * ahead], [50 * ahead, high * ahead]]
    curves = bands.CountCurves("cases", np.arange(4.0), ["all"], np.ones((4, 1)), counted, 100 * ahead, ranges, 2)
    bands._panel(axes := Figure().add_subplot(), curves, 0)
    low, top, band = (axes.transData - axes.transAxes).transform([(0, 20), (1, 100), (2, high)])[:, 1]
    assert top - low > 0.1 and top > 0.3 and band < 1
    assert "95% band runs off, to 10,000,000" in axes.texts[0].get_text()


def test_cases_are_whole():
    assert [about(value, True) for value in (0.4, 7.5, 12.6, 12_345, None)] == ["0", "8", "13", "12,300", "–"]
    assert about(0.01234) == "0.0123"


def test_files_are_called_by_their_names():
    files = [Path("/home/a b/data/cases.csv"), Path("town.toml")]
    message = 'from /home/a b/data/cases.csv, "../old/cases.csv" and /srv/town.toml, at 10/100000'
    assert without_folders(message, files) == 'from cases.csv, "cases.csv" and town.toml, at 10/100000'
