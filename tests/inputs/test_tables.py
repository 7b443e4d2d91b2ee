"""Tables in CSV and in workbooks."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import from_text, solve

from parbact.case.sources import Layout, TableFile
from parbact.errors import DataError
from parbact.inputs.tables.files import open_sheet
from parbact.inputs.tables.report import ReadReport
from parbact.inputs.tables.times import column_times

ORIGIN = "2024-01-01"
LONG = 40_000  # rows: more than a sample, and than a block of dates


def opened(name, sheet=None, notes=None):
    table = open_sheet(TableFile(path=Path(name), sheet=sheet)).table("t", "v")
    return table.without_margins("t", [] if notes is None else notes)


def times(table, origin, **keys):
    return column_times(table, Layout(path=Path(), time=("t",), origin=origin, **keys), ReadReport())


def numbers(table):
    return table.numbers("v")[:, 0]


def csv_table(*lines, notes=None):
    Path("table.csv").write_text("\n".join(lines), encoding="utf-8")
    return opened("table.csv", notes=notes)


def save_workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("table.xlsx")
    return "table.xlsx"


def test_lines_count_blanks_comments_and_breaks_in_cells():
    table = csv_table("Title", "", "t,note,v", '0,"two', 'lines, quoted",1.5', "# 1,2,3", ",,", '1,5" of rain', "2,,3")
    assert table.headings == ["t", "note", "v"]
    assert table.lines.tolist() == [4, 8, 9]
    assert table.texts("note").tolist() == ["two\nlines, quoted", '5" of rain', ""]
    np.testing.assert_array_equal(numbers(table), [1.5, np.nan, 3])


def test_an_open_quote_swallows_no_rows():
    with pytest.raises(DataError, match="line 3: a quote is never closed"):
        csv_table("t,v,note", "0,1,", '1,2,"wet', "2,3,")


@pytest.mark.parametrize("units", [",mm", "d,m3/s", "(days),[kg m-2]", ",-", "UTC,cfu/100 ml", ",furlongs", "20d,14n"])
@pytest.mark.parametrize("totals", ["Total,3", "TOTAUX :,3", "Grand total,3"])
def test_units_and_totals_are_skipped(units, totals):
    table = csv_table("t,v", units, "0,1", "1,2", totals, notes=(notes := []))
    assert (times(table, None).values.tolist(), numbers(table).tolist()) == ([0, 1], [1, 2])
    assert len(notes) == 2


@pytest.mark.parametrize(
    ("rows", "line"),
    [("O,1 1,2 2,3", 2), (",1 1,2 2,3", 2), ("0,mm 1,2 2,3", 2), ("0,1 1,2 ,3", 4), ("0,1 Total,1 2,3", 3)],
)
def test_a_faulty_row_is_not_taken_for_units_or_totals(rows, line):
    table = csv_table("t,v", *rows.split())
    with pytest.raises(DataError, match=f"line {line}:"):
        times(table, None).values, numbers(table)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"]
)
def test_dates_are_settled_by_rows_far_down(form):
    quarters = np.arange(3000)
    dates = (datetime(2024, 1, 1) + timedelta(minutes=15 * int(n)) for n in quarters)
    table = csv_table("t,v", *(f"{date:{form}},1" for date in dates))
    np.testing.assert_allclose(times(table, ORIGIN).values, quarters / 96, rtol=1e-15)


def test_zones_count_in_utc():
    table = csv_table("t,v", "2024-01-01T07:00+01:00,1", "2024-01-01T07:00-05:00,1", "2024-01-02,1")
    assert times(table, ORIGIN).values.tolist() == [0.25, 0.5, 1]


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("2024-01-02;1,5", 'with the decimal mark "."'),
        ("2024-01-02;inf", "not a number"),
        ("2024-01-02;True", "not a number"),
        ("2024-01-02;1e999", "too large"),
        ("2024-01-02;1;5", "more cells"),
        ("2024-02-30;1", "as a date"),
        ("02/01/2024;1", "as a date"),
        ("today;1", "as a date"),
    ],
)
def test_a_fault_beyond_the_sample_names_its_line(last, cause):
    with pytest.raises(DataError, match=f"line {LONG + 2}.*{cause}"):
        table = csv_table("t;v", *["2024-01-01;0.5"] * LONG, last)
        times(table, ORIGIN).values, numbers(table)


@pytest.mark.parametrize(("last", "first"), [("0,5", 1500), ("0.5", 1.5)])
@pytest.mark.parametrize("delimiter", ";\t")
def test_a_number_beyond_the_sample_settles_the_decimal_mark(delimiter, last, first):
    rows = [("t", "v"), *[("0", "1.500")] * 3000, ("1", last)]
    assert csv_table(*map(delimiter.join, rows)).numbers("v")[[0, -1], 0].tolist() == [first, 0.5]


def test_a_doubtful_number_beyond_the_sample_is_refused():
    with pytest.raises(DataError, match=r"line 3002: .* decimals or thousands"):
        csv_table("t;v", *["0;1"] * 3000, "1;1.500").numbers("v")


@pytest.mark.parametrize("columns", [[0, 1], [1, 0], [1]])
@pytest.mark.parametrize("mark", ".,")
def test_every_digit_is_kept(mark, columns):
    values = np.random.default_rng(0).uniform(1e-4, 1e-3, (50, 2))
    Path("table.csv").write_text("\n".join(f"{a!r};{b!r}".replace(".", mark) for a, b in values.tolist()))
    sheet = open_sheet(TableFile(path=Path("table.csv")))
    np.testing.assert_array_equal(sheet.numbers(*columns), values[:, columns])


def test_a_workbook_gives_its_dates_and_numbers():
    rows = [["Gauge"], [], ["T", "V"], [None, "mm"], [datetime(2024, 1, 2, 6), 1.125], ["13/01/2024", "2,5"]]
    table = opened(save_workbook(rain=[*rows, [datetime(2024, 2, 1)], ["Total", "=SUM(B5:B7)"]]))
    assert table.lines.tolist() == [5, 6, 7]
    assert times(table, ORIGIN).values.tolist() == [1.25, 12, 31]
    np.testing.assert_array_equal(numbers(table), [1.125, 2.5, np.nan])


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("=1+1", "no stored result"), ("#DIV/0!", "error cell"), (True, "not a number"), ("1.500", "or thousands")],
)
def test_a_doubtful_cell_of_a_workbook_is_refused(cell, cause):
    with pytest.raises(DataError, match=f"line 3: .*{cause}"):
        opened(save_workbook(rain=[["t", "v"], [0, 0.5], [1, cell]])).numbers("v")


def test_a_sheet_that_is_not_there_is_refused():
    name = save_workbook(cover=[["Rainfall"]], rain=[["t", "v"], [0, 1]])
    with pytest.raises(DataError, match="give sheet"):
        opened(name)
    with pytest.raises(DataError, match='did you mean "rain"'):
        opened(name, "rains")
    Path(name).write_bytes(Path(name).read_bytes()[:200])
    with pytest.raises(DataError, match="cannot be read as a workbook"):
        opened(name)
    Path("table.csv").write_text("t,v\n0,1\n")
    with pytest.raises(DataError, match="has no sheet"):
        opened("table.csv", "rain")


def test_a_case_takes_maps_and_series_from_one_workbook():
    save_workbook(
        people=[[None, 0, 4], [4, 9, 13], [0, 1, 5]],
        rain=[["day", "mm"], [datetime(2023, 12, 31), 0], [datetime(2024, 1, 2), 20]],
    )
    case = from_text("""
        grid = { cells = [8, 8], x = [0, 4], y = [0, 4] }
        species.u = { diffusion = 0, initial = "people * rain" }
        time = { end = 1, step = 1 }
        data.people = { file = "table.xlsx" }
        data.rain = { file = "table.xlsx", sheet = "Rain", time = "day", column = "mm", origin = "2024-01-01" }
    """)
    nodes = np.linspace(0, 4, 9)
    np.testing.assert_allclose(solve(case, 0)["u"], 10 * (1 + nodes + 2 * nodes[:, None]), rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("202402", "2024-02-01", "2024-02-29"),
        ("2021W1", "2021-01-04", "2021-01-10"),
        ("2026SunW1", "2026-01-04", "2026-01-10"),
        ("2025WedW2", "2025-01-08", "2025-01-14"),
        ("2024BiW2", "2024-01-15", "2024-01-28"),
        ("202402B", "2024-03-01", "2024-04-30"),
        ("2024Q4", "2024-10-01", "2024-12-31"),
        ("2024S2", "2024-07-01", "2024-12-31"),
        ("2024-S07", "2024-02-12", "2024-02-18"),
        ("2024AprilS2", "2024-10-01", "2025-03-31"),
        ("2024July", "2024-07-01", "2025-06-30"),
        ("January - March 2024", "2024-01-01", "2024-03-31"),
        ("août 2024", "2024-08-01", "2024-08-31"),
        ("março de 2024", "2024-03-01", "2024-03-31"),
        ("2024-01-08/2024-01-14", "2024-01-08", "2024-01-14"),
        ("15/01/2024 - 21/01/2024", "2024-01-15", "2024-01-21"),
        ("8-14 Jan 2024", "2024-01-08", "2024-01-14"),
        ("Week 1 (30 Dec - 5 Jan 2025)", "2024-12-30", "2025-01-05"),
        ("Week starting 8 Jan 2024", "2024-01-08", "2024-01-14"),
        ("w/e 14/01/2024", "2024-01-08", "2024-01-14"),
        ("Semana 2 de 2024", "2024-01-08", "2024-01-14"),
        ("2024-M02", "2024-02-01", "2024-02-29"),
        ("Week 2 2024-01-08 - 2024-01-14", "2024-01-08", "2024-01-14"),
    ],
)
def test_a_label_names_its_whole_period(text, first, last):
    label = times(csv_table("t,v", f"{text},1"), first)
    assert label.values.tolist() == [0]
    assert label.ends.tolist() == [(datetime.fromisoformat(last) - datetime.fromisoformat(first)).days + 1]


def test_spellings_may_be_mixed():
    texts = "1er février 2024|2 de fevereiro de 2024|3 feb 2024|45326|Monday, February 5, 2024|06-Feb-24|2/17/2024"
    assert times(csv_table("t;v", *(f"{text};1" for text in texts.split("|"))), "2024-01-31").values.tolist() == [
        *range(1, 7),
        17,
    ]


@pytest.mark.parametrize("texts", ["13/01/24 20/01/24", "1/13/24 1/20/24", "24/01/13 24/01/20"])
def test_a_short_year_is_found_wherever_it_stands(texts):
    assert times(csv_table("t,v", *(f"{text},1" for text in texts.split())), ORIGIN).values.tolist() == [12, 19]


def test_the_year_goes_on_where_the_weeks_wrap():
    assert times(csv_table("t,v", "wk52,1", "wk1,1", "wk2,1"), ORIGIN, year=2023).values.tolist() == [-7, 0, 7]


def test_a_long_file_is_read_as_a_short_one_is():
    rows = ["Title", "", "t , v", *[" 2024-01-02 , 1.5 ", "# a remark", ",", "2024-01-03,NA"] * 8000]
    table = csv_table(*rows)
    assert table.lines[[0, 1, -1]].tolist() == [4, 7, len(rows)]
    np.testing.assert_array_equal(numbers(table), [1.5, np.nan] * 8000)
    np.testing.assert_array_equal(times(table, ORIGIN).values, [1, 2] * 8000)
