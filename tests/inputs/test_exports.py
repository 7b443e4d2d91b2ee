"""Made-up counts in the layouts that ministries and agencies publish, read with a case and with none."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import refusal

import parbact
from parbact.case.sources import LinksFile
from parbact.geo.names import Names
from parbact.inputs.tables.counts import Counts
from parbact.inputs.tables.matrices import read_pairs

NAMES = ["Akora", "São Tiago"]
COUNTS = [[12, 0], [1204, 5]]
MONDAYS, SUNDAYS, MONTHS = ("2024-01-01", "2024-01-15"), ("2023-12-31", "2024-01-14"), ("2024-01-01", "2024-03-01")
CDC, YEAR, ZERO = {"weeks": "cdc"}, {"year": 2024}, {"absent": "zero"}
CASES = {"time": "week", "column": "cases"}
TABNET = """ Casos por Município e Semana epidem. de notificação
"Município";"Semana 01";"Semana 02";"Total"
"330010 AKORA";12;1204;1216
"330020 SAO TIAGO";-;5;5
"Total";12;1209;1221
 Fonte: dados inventados
 Notas:
 Sujeitos à revisão; até 2024, e outros.
 - - Dado numérico igual a 0.
 Sem mais notas.
&
"""


def long(headings, row, times=(1, 2)):
    rows = (
        row.format(time=time, week=week, name=name, n=n)
        for week, (time, counts) in enumerate(zip(times, COUNTS, strict=True), 1)
        for name, n in zip(NAMES, counts, strict=True)
    )
    return "\n".join([headings, *rows, ""])


def dated(heading, days=("2024-01-01", "2024-01-08")):
    return long(f"{heading},district,cases", "{time},{name},{n}", days), {"time": heading, "column": "cases"}


def with_a_case(path, keys):
    tables = {
        "regions": {"land": {"names": NAMES}},
        "time": {"origin": "2023-12-20", "end": 90},
        "observations": {"cases": {"file": path, "regions": "land"} | keys},
    }
    return parbact.load(tables)


def alone(path, keys):
    return parbact.load(path, {f"observations.cases.{key}": value for key, value in keys.items()})


def read(case):
    """Gives the counts, and the dates at which the first begins and the last ends."""
    table = Counts(case).whole["cases"]
    return table.values.tolist(), (case.calendar.date(table.starts.min()), case.calendar.date(table.times[-1]))


def saved(text):
    Path("cases.csv").write_text(text, encoding="utf-8")
    return "cases.csv"


@pytest.mark.parametrize(
    ("text", "keys", "needed", "span"),
    [
        (*dated("ISO_WEEKSTARTDATE"), {}, MONDAYS),
        (*dated("SDATE"), {}, MONDAYS),
        (*dated("DEBUTSEM"), {}, MONDAYS),
        (*dated("w/c"), {}, MONDAYS),
        (*dated("TL"), {}, MONDAYS),
        (*dated("data_iniSE", ("2023-12-31", "2024-01-07")), {}, SUNDAYS),
        (*dated("ISOYW", (202401, 202402)), {}, MONDAYS),
        (*dated("pe", (202401, 202402)), {}, MONTHS),
        (*dated("SE", (202401, 202402)), CDC, SUNDAYS),
        (*dated("SEM_NOT", (202401, 202402)), CDC, SUNDAYS),
        (*dated("semana", ("SE 202401", "SE 202402")), CDC, SUNDAYS),
        (long("week,year,district,cases", "{time},2024,{name},{n}"), CASES | {"time": ["week", "year"]}, {}, MONDAYS),
        (
            long(
                'Reporting Area,Current MMWR Year,MMWR WEEK,Current week,"Current week, flag",sort_order',
                "{name},2024,{time},{n},-,20240{time}0001",
            ),
            {"time": ["Current MMWR Year", "MMWR WEEK"], "column": "Current week"},
            {},
            SUNDAYS,
        ),
        (
            long("week,Country,Cumulative_cases,casos_est,New_cases,Population", "2024W{time},{name},2000,9.5,{n},All"),
            CASES | {"column": "New_cases"},
            {},
            MONDAYS,
        ),
        (TABNET, {}, YEAR | CDC | ZERO, SUNDAYS),
        (
            "orgunit,Cholera January 2024,Cholera February 2024\nAkora,12,1204\nSão Tiago,0,5",
            {"column": "Cholera"},
            {},
            MONTHS,
        ),
        (
            "district,W1 Cases,W1 Deaths,W2 Cases,W2 Deaths\nAkora,12,1,1204,9\nSão Tiago,Nil,0,5*,0",
            {"column": "Cases"},
            YEAR,
            MONDAYS,
        ),
        ("Unit / Period,2024W1,2024W2\nXland / Akora,12,1204\nXland / São Tiago,0,5", {}, {}, MONDAYS),
        (",Week ending 7 Jan 2024,Week ending 14 Jan 2024\nAkora,12,1204\nSão Tiago,0,5", {}, {}, MONDAYS),
        ("area,2024W1,2024W2\nAkora,12,1204\nTotal Hills,12,1204\nSão Tiago,0,5\nSous-total,0,5", {}, {}, MONDAYS),
        ("area,2024W1,2024W2\nHills,,\nAkora,12,1204\nCoast,,\nSão Tiago,0,5", {}, {}, MONDAYS),
        ("week,Akora,São Tiago\n2024W1,12,0\n\nweek,Akora,São Tiago\n2024W2,1204,5", {"time": "week"}, {}, MONDAYS),
        ("area,2024W1,2024W2\nAkora,12,1204\narea,2024W1,2024W2\nSão Tiago,0,5", {}, {}, MONDAYS),
        (
            "province,district,2024W1,2024W2\nHills,Akora,12,1204\nHills Total,,12,1204\nHills,São Tiago,0,5",
            {},
            {},
            MONDAYS,
        ),
        (
            "week,Akora District,Hills total,São Tiago District\n2024W1,12,12,0\nSubtotal,12,12,0\n2024W2,1204,1204,5",
            {"time": "week"},
            {},
            MONDAYS,
        ),
        (
            long(",week,district,cases", ",2024W{time},{name},{n}") + ",Source: made up\n,Updated:,2024-03-05",
            CASES,
            {},
            MONDAYS,
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_export_is_read_as_it_states(text, keys, needed, span):
    """The `needed` keys are those that nothing in the file settles."""
    assert read(with_a_case(saved(text), keys | needed)) == (COUNTS, span)
    assert read(alone("cases.csv", needed)) == (COUNTS, span)


@pytest.mark.parametrize(
    ("text", "given", "advice"),
    [
        (dated("SE", (202401, 202402))[0], {}, 'weeks = "cdc"'),
        (TABNET, YEAR, 'weeks = "cdc"'),
        ("S/N,onset,LGA\n1,2024-01-01,Akora\n2,2024-01-01,Akora\n", {}, "line_list = true"),
        (long("week,district,Male,Female,Total", "2024W{time},{name},0,{n},{n}"), {}, '"Female", "Total"'),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_an_export_leaves_open_is_asked_for(text, given, advice):
    assert advice in refusal(alone, saved(text), given)


def test_rows_of_cases_and_deaths_are_no_regions():
    path = saved("indicator,2024W1,2024W2\nCases,12,20\nDeaths,0,1\n")
    assert 'where = { "indicator" = "Cases" }' in refusal(alone, path, {})
    assert read(alone(path, {"where": {"indicator": "Cases"}})) == ([[12], [20]], MONDAYS)


def test_a_weeks_number_says_that_the_date_beside_it_is_its_start():
    text = long("week,date,district,cases", "{week},{time},{name},{n}", ("2023-12-31", "2024-01-07"))
    assert read(alone(saved(text), {})) == (COUNTS, SUNDAYS)


@pytest.mark.parametrize("mark", ["U", "N", "n.d.", "..", "-9999"])
def test_what_is_marked_as_unknown_is_no_zero(mark):
    text = f"week,Akora,São Tiago\n2024W1,12,-\n2024W2,{mark},5"
    counts, _ = read(with_a_case(saved(text), {"time": "week", "nodata": -9999} | ZERO))
    np.testing.assert_array_equal(counts, [[12, 0], [np.nan, 5]])


def test_a_name_within_two_spellings_is_matched_with_neither():
    text = "town,2024W1,2024W2\n11 Akora,1,2\n33 Akora,3,4\n34 São Tiago,5,6"
    assert '"33 Akora"' in refusal(Counts, with_a_case(saved(text), {}))


def test_merged_cells_repeat_a_label_and_never_a_count():
    book = openpyxl.Workbook()
    for row in (
        ["year", "district", "week", "cases", "deaths"],
        [2024, "Akora", 1, 12, 0],
        [None, None, 2, 1204, 0],
        [None, "São Tiago", 1, 3, 0],
        [None, None, 2, None, 0],
    ):
        book.active.append(row)
    for cells in ("A2:A5", "B2:B3", "B4:B5", "D4:D5"):
        book.active.merge_cells(cells)
    book.save("cases.xlsx")
    for case in (alone("cases.xlsx", {}), with_a_case("cases.xlsx", CASES | {"time": ["year", "week"]})):
        np.testing.assert_array_equal(read(case)[0], [[12, 3], [1204, np.nan]])
    assert "line 4" in refusal(Counts, case.replace({"observations.cases.trust": ["labels"]}))


def test_an_opendocument_spreadsheet_is_read():
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    date = '<table:table-cell office:value-type="date" office:date-value="{}"/>'.format
    rows = [row(*map(text, ["week starting", *NAMES]))]
    rows += [
        row(date(day), *map(number, counts)) for day, counts in zip(("2024-01-01", "2024-01-08"), COUNTS, strict=True)
    ]
    with zipfile.ZipFile("cases.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="Cases">{"".join(rows)}</table:table>')
    assert read(alone("cases.ods", {})) == (COUNTS, MONDAYS)


@pytest.mark.parametrize("ends", ["arrivée,départ", "workplace,residence", "arrival,departure", "nach,von"])
def test_links_run_as_their_headings_say(ends):
    pairs = read_pairs(LinksFile(path=Path(saved(f"{ends},n\nSão Tiago,Akora,5\n"))), Names(NAMES), "land")
    assert [array.tolist() for array in pairs] == [[0], [1], [5]]
