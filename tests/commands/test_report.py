"""The page, as a file and in a browser."""

import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from drifts import epidemics, wards, write_cases, write_wards
from support import command, load, refusal

import parbact
from parbact.commands.report import findings

TITLE = "<script>alert(1)</script> & $x$"
MEASURE = """<iframe src="page.html" style="width: {}px; height: 800px"></iframe><script>onload = () => {{
    const page = frames[0].document, images = [...page.images];
    document.body.textContent = JSON.stringify({{
        overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth, title: page.title,
        scripts: page.scripts.length, images: images.length, broken: images.filter(one => !one.naturalWidth).length,
        fetched: frames[0].performance.getEntriesByType("resource").length, text: page.body.innerText }}) }}</script>"""


def whole_page():
    write_wards()
    write_cases(epidemics(1, 12)[0][0])
    campaign = {"parameters.doses": 0, "events.jabs": {"at": 90, "set": {"u": "u * exp(-doses / 9)"}}}
    campaign["plan"] = {"minimise": "infection", "doses": {"regions": "wards", "budget": 10}}
    case = wards(
        campaign | {"title": TITLE, "fit.beta": [0.01, 0.151], "ensemble.members": 8, "observations.cases.tails": 8}, 15
    )
    parbact.backtest(case, start=70, ahead=1)
    fitted = parbact.load(parbact.fit(case)["output"])
    parbact.plan(fitted)
    return parbact.report(fitted, "page.html"), parbact.forecast(fitted, ahead=4)["observations"]["cases"]


def test_a_case_with_no_counts_gets_a_page():
    answer = parbact.report(load("endemic", {"grid.cells": [12, 9], "time.end": 2, "title": TITLE}))
    text = Path(answer["output"]).read_text("utf-8")
    assert f"<h1>{html.escape(TITLE)}</h1>" in text
    assert "∂u/∂t" in text
    assert not re.search(r"<script|https?:|backtest", re.sub(r'"data:[^"]*"', "", text))
    assert [path.name for path in Path().iterdir()] == ["endemic.html"]
    assert "exists" in refusal(parbact.report, load("endemic"))


def test_several_ranks_write_one_page_and_leave_nothing_else():
    command("report", "endemic", "--cells", "12", "--end", "2", ranks=3)
    assert [path.name for path in Path().iterdir()] == ["endemic.html"]


@pytest.mark.slow
def test_the_page_in_a_browser():
    browser = shutil.which("chromium") or pytest.skip("make test-slow installs Chromium")
    answer, forecast = whole_page()
    assert answer["backtest"] and answer["plan"]
    for width in (360, 1200):
        Path("frame.html").write_text(MEASURE.format(width))
        offline = (
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
            "--disable-gpu",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            f"--user-data-dir={Path('profile').absolute()}",
        )
        words = (
            browser,
            "--headless",
            *offline,
            "--allow-file-access-from-files",
            "--dump-dom",
            Path("frame.html").absolute().as_uri(),
        )
        shown = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
        seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.DOTALL)[1]))
        text = seen.pop("text")
        assert seen == {"overflow": 0, "title": TITLE, "scripts": 0, "images": 8, "broken": 0, "fetched": 0}
    stated = re.search(r"From 2024-03-25 to 2024-04-21, about ([\d,]+) cases", text)[1]
    assert int(stated.replace(",", "")) == pytest.approx(forecast["ahead"]["median"], rel=5e-3)
    assert all(
        one in text
        for one in ("=Port", "the backtest", "The plan", hashlib.sha256(Path("cases.csv").read_bytes()).hexdigest())
    )


def test_findings_are_those_of_the_same_values_whatever_the_files_name():
    write_wards()
    write_cases(epidemics(1, 12)[0][0])
    campaign = {"parameters.doses": 0, "events.jabs": {"at": 90, "set": {"u": "u * exp(-doses / 9)"}}}
    campaign["plan"] = {"minimise": "infection", "doses": {"regions": "wards", "budget": 10}}
    Path("town.toml").write_text(wards(campaign | {"fit.beta": [0.01, 1], "drift.beta": False}, 15).to_toml())
    parbact.backtest(parbact.load("town.toml"), start=70, ahead=1)
    fitted = parbact.load(parbact.fit(parbact.load("town.toml"))["output"])
    planned = parbact.load(parbact.plan(fitted)["output"])
    others = [fitted.replace(one) for one in ({"beta": 0.3}, {"recovery": 0.3}, {"events.jabs.at": 95})]
    found = [[bool(findings(one, Path(), kind)) for kind in ("backtest", "plan")] for one in (fitted, planned, *others)]
    assert found == [[True, True], [True, True], [True, False], [False, False], [False, False]]
    for other in ({"data.rain.known_ahead": True}, {"observations.cases.track": True}, {"grid.x": [-0.5, 5]}):
        assert not any(findings(fitted.replace(other), Path(), kind) for kind in ("backtest", "plan"))
    assert findings(fitted.replace({"grid.cells": [9, 6], "title": "Town", "time.end": 200}), Path(), "plan")


def test_the_page_says_what_its_figures_rest_on(monkeypatch):
    monkeypatch.setattr("parbact.figures.bands.draw_bands", lambda *arguments: None)
    write_wards()
    write_cases((counts := epidemics(1, 13)[0][0])[:12])
    campaign = {"parameters.doses": 0, "events.jabs": {"at": 90, "set": {"u": "u * exp(-doses / 1e5)"}}}
    campaign["plan"] = {"minimise": "infection", "doses": {"regions": "wards", "budget": 1e6, "most": 12_355}}
    case = wards(campaign | {"fit.beta": [0.01, 1], "drift.beta": False}, 15)
    fitted = parbact.load(parbact.fit(case, "town.toml", until=80)["output"])
    parbact.backtest(fitted, start=70, ahead=1)
    parbact.plan(fitted)
    write_cases(counts)
    text = Path(parbact.report(fitted)["output"]).read_text("utf-8")
    for words in (
        "From 2024-03-18 to 2024-04-14, about",  # the week in which day 80 lies
        "Warning: the counts after 2024-03-21 are not used",
        "1 week ahead",
        "goes further ahead than was tested",
        "Warning: the plan was made before cases.csv changed",
        "<td>12,355</td>",
        hashlib.sha256(Path("town.toml").read_bytes()).hexdigest(),
    ):
        assert words in text
