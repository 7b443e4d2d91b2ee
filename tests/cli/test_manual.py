"""The manual's examples run, and print what it says that they print."""

import datetime as dt
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, command, refusal

import parbact
from parbact.cli import main
from parbact.inputs.tables.counts import Counts

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ORIGIN = dt.date(2024, 1, 1)  # of the examples in counts.md


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text("utf-8"), re.M | re.S)


def follow(page, capsys, *smaller):
    """Run each `$ parbact` line. The lines below one must be part of its output."""
    sessions = [session for block in blocks(page, "console") for session in block.split("$ parbact ")[1:]]
    assert sessions
    for words, *shown in map(str.splitlines, sessions):
        assert main([*shlex.split(words), *smaller]) == 0
        printed = capsys.readouterr().out
        for line in shown:
            assert line in printed


def test_from_a_model_to_a_picture(capsys):
    Path("meshes").symlink_to(ROOT / "meshes")
    Path("valley.toml").write_text(blocks("tutorial.md", "toml")[0])
    follow("tutorial.md", capsys)
    assert Path("valley.png").exists()


@pytest.mark.slow
def test_how_much_sanitation(capsys):
    follow("sanitation.md", capsys)
    assert Path("plans.png").exists()


@pytest.mark.slow
def test_from_counts_to_a_forecast(capsys):
    follow("fitting.md", capsys, "--set", "ensemble.members=8", "--set", "drift.beta={ memory = 70, shared = 0 }")
    assert Path("island-drifting-forecast.png").exists()


@pytest.mark.slow
def test_from_a_table_to_a_forecast(capsys):
    for name in ("island-drifting-cases.csv", "island-people.csv"):
        Path(name).symlink_to(ROOT / "parbact/cases/data" / name)
    follow("forecasts.md", capsys)
    assert Path("island-drifting-cases-forecast.png").exists()


def test_python_examples():
    script = "\n".join(blocks("python.md", "python") + blocks("results.md", "python"))
    assert float(command(program=("-c", script)).stdout) > 2


def examples_of_counts():
    """Gives the rows of the tables in counts.md that are headed: rule, file, keys, is read as."""
    page = (ROOT / "docs" / "counts.md").read_text("utf-8")
    tables = re.findall(r"^\| rule \| file \| keys \| is read as \|\n.*\n((?:\|.*\n)+)", page, re.M)
    assert len(tables) == page.count("| rule |") > 0
    examples = []
    for row in "".join(tables).splitlines():
        rule, *cells = (cell.strip().replace("`", "").replace("<br>", "\n") for cell in row.split("|")[1:-1])
        examples.append(pytest.param(*cells, id=rule[:40]))
    return examples


def days_between(start, end):
    first = ORIGIN + dt.timedelta(days=float(start))
    last = ORIGIN + dt.timedelta(days=float(end) - 1)
    if first == last:
        return f"{last.day} {last:%b}"
    if first.month == last.month:
        return f"{first.day}–{last.day} {last:%b}"
    return f"{first.day} {first:%b}–{last.day} {last:%b}"


def as_the_manual_writes(table):
    starts = np.broadcast_to(table.starts, table.values.shape)
    margins = np.zeros(table.values.shape) if table.margins is None else table.margins
    lines = []
    for column, region in enumerate(table.columns):
        counts = []
        for row in np.flatnonzero(~np.isnan(table.values[:, column])):
            value = table.values[row, column]
            margin = margins[row, column]
            count = f"{value - margin:g} to {value + margin:g}" if margin else f"{value:g}"
            counts.append(f"{count} ({days_between(starts[row, column], table.times[row])})")
        if counts:
            lines.append(f"{region}: {', '.join(counts)}")
    return "\n".join(lines)


@pytest.mark.parametrize(("text", "keys", "shown"), examples_of_counts())
def test_counts_are_read_as_shown(text, keys, shown):
    Path("cases.csv").write_text(text + "\n", "utf-8")
    aliases = dict.fromkeys(["Old", "Upper", "Lower"], "North")
    case = parbact.load(
        {
            "regions": {"districts": {"names": ["North", "South"], "aliases": aliases}},
            "time": {"origin": ORIGIN.isoformat(), "end": 400},
            "observations": {"cases": {"file": "cases.csv", "regions": "districts"} | tomllib.loads(keys)},
        }
    )
    if shown.startswith("refused: "):
        assert shown.removeprefix("refused: ") in refusal(Counts, case)
    else:
        assert as_the_manual_writes(Counts(case).whole["cases"]) == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_modules_that_are_named_exist(page):
    for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text("utf-8")):
        assert (ROOT / name).exists() or (ROOT / "parbact" / name).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if heading:
            assert f"#-{heading}\n" in (page.parent / target).read_text("utf-8").lower().replace(" ", "-")
