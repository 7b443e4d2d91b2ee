"""Tables of counts that come with no case."""

import subprocess
import sys
from pathlib import Path

import pytest
from support import refusal

from parbact.inputs.tables.survey import survey

BOTH = ["North", "South"]
CHAP = "time_period,rainfall,mean_temperature,disease_cases,population,parent,location\n" + "".join(
    f"2024-0{month},12.5,27.1,{month},{people + month},-,{name}\n"
    for name, people in zip(BOTH, (800, 200), strict=True)
    for month in (1, 2, 3)
)
DHIS2 = "dataelement,period,orgunit,catoptcombo,attroptcombo,value,storedby,lastupdated,comment,followup\n" + "".join(
    f"f7n9E0hX8qk,2024W{week},{name},HllvX50cXC0,HllvX50cXC0,4,admin,2024-03-0{week},,false\n"
    for name in BOTH
    for week in (2, 3)
)
PIVOT = (
    "periodid,periodname,periodcode,organisationunitid,organisationunitname,organisationunitcode,Cholera\n"
    + "".join(
        f"20240{number},{month} 2024,20240{number},x{code}Yz,{name},OU_{code},7\n"
        for code, name in enumerate(BOTH)
        for number, month in ((1, "January"), (2, "February"))
    )
)


def surveyed(text, **given):
    Path("cases.csv").write_text(text)
    return survey("cases.csv", given)


@pytest.mark.parametrize(
    ("text", "given", "keys", "origin", "end", "names"),
    [
        (CHAP, {}, {"time": "time_period", "region": "location", "column": "disease_cases"}, "2024-01-01", 91, BOTH),
        (DHIS2, {}, {"time": "period", "region": "orgunit", "column": "value"}, "2024-01-08", 14, BOTH),
        (
            PIVOT,
            {},
            {"time": "periodid", "region": "organisationunitname", "column": "Cholera"},
            "2024-01-01",
            60,
            BOTH,
        ),
        (
            "week_start,North,South,Total\n2024-01-08,1,2,3\n2024-01-15,4,4,8",
            {},
            {"time": "week_start", "dated": "start"},
            "2024-01-08",
            14,
            BOTH,
        ),
        (
            "date,North,South,Xland\n2024-01-07,1,2,3\n2024-01-14,4,4,8",
            {},
            {"time": "date", "dated": "last-day"},
            "2024-01-01",
            14,
            BOTH,
        ),
        (
            "Cholera\narea,2024-W02,2024-W03\nNorth,1,2\nSouth,3,4\nTotal,4,6",
            {},
            {"region": "area"},
            "2024-01-08",
            14,
            BOTH,
        ),
        ("area,wk2,wk3\nNorth,1,2\nSouth,3,4", {"year": 2024}, {"region": "area"}, "2024-01-08", 14, BOTH),
        (
            ",North,,South,\nweek,cases,deaths,cases,deaths\n2024W1,1,0,2,0",
            {},
            {"time": "week", "column": "cases"},
            "2024-01-01",
            7,
            BOTH,
        ),
        (
            "year,week,district,cases\n2024,1,North,3\n2024,1,South,3",
            {},
            {"time": ["year", "week"], "region": "district", "column": "cases"},
            "2024-01-01",
            7,
            BOTH,
        ),
        (
            "date,cases,deaths\n2024-03-01,3,0\n2024-03-02,1,0",
            {},
            {"time": "date", "column": "cases", "dated": "last-day"},
            "2024-03-01",
            2,
            [],
        ),
        (
            "date,n\n2024-01-01,3\n2024-02-01,1\n2024-03-01,1",
            {},
            {"time": "date", "column": "n", "dated": "start"},
            "2024-01-01",
            91,
            [],
        ),
        ("t,cases\n7,3\n14,1", {}, {"time": "t", "column": "cases"}, None, 14, []),
        (
            "id,onset,district,age\n1,2024-01-03,North,4\n2,2024-01-17,South,61",
            {},
            {"time": "onset", "region": "district", "line_list": True},
            "2024-01-03",
            14,
            BOTH,
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_table_says_how_it_is_read(text, given, keys, origin, end, names):
    found = surveyed(text, **given)
    assert (found.keys, found.origin, found.end, found.names) == (keys | given, origin, end, names)


def test_people_are_the_latest_of_each_region():
    assert surveyed(CHAP).people == {"North": 803, "South": 203}
    assert surveyed("week,cases,population\n2024W1,3,900\n2024W2,1,900").people == {"": 900}
    assert surveyed(DHIS2).people == {}


@pytest.mark.parametrize(
    ("text", "key", "value"),
    [
        ("week,suspected cases,confirmed cases\n2024W1,3,1\n2024W2,5,2", "column", "suspected cases"),
        ("onset,seen,age\n2024-01-01,2024-01-03,4\n2024-01-01,2024-01-09,5\n2024-01-08,2024-01-09,6", "time", "onset"),
        ("epiweek,cases\n202401,3\n202402,1", "weeks", "cdc"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_key(text, key, value):
    assert f'{key} = "{value}"' in refusal(surveyed, text)
    assert surveyed(text, **{key: value}).keys[key] == value


def test_it_needs_no_solver():
    Path("cases.csv").write_text(CHAP)
    script = (
        "import sys; from parbact.inputs.tables.survey import survey; import parbact.inputs.tables.counts;"
        " survey('cases.csv', {}); print({'mpi4py', 'petsc4py', 'h5py', 'numba', 'shapely'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )
