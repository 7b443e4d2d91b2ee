"""Ordinary inputs that are easy to misread. Each case's first line has a command and its right answer."""

import functools
import re

import pytest
from support import CASES

import parbact
from parbact.analysis.check import check

FAULTS = sorted(path.parent.name for path in CASES.glob("faults/*/case.toml"))


def fault(name, overrides=None):
    return parbact.load(CASES / "faults" / name / "case.toml", overrides)


def assert_right(name, comm, folder, caplog):
    line = (CASES / "faults" / name / "case.toml").read_text().split("\n")[0]
    command = {
        "check": lambda case: check(case, comm),
        "run": lambda case: parbact.run(case, folder / "result.h5", comm),
        "r0": lambda case: parbact.r0(case, comm=comm),
        "plan": lambda case: parbact.plan(case, folder / "planned.toml", comm),
        "fit": lambda case: parbact.fit(case, folder / "fitted.toml", comm),
        "forecast": lambda case: parbact.forecast(case, folder / "ahead.csv", comm, end=3, draws=4),
    }[re.search(r"`(\w+)", line)[1]]
    if value := re.search(r"gives (\S+) = (\S+), within (\S+)%", line):
        found = functools.reduce(dict.get, value[1].split("."), command(fault(name)))
        assert found == pytest.approx(float(value[2]), rel=float(value[3]) / 100)
        return
    try:
        command(fault(name))
        said = comm.bcast(caplog.text)
    except parbact.InputError as error:
        said = str(error)
    assert re.search(r"names (\w+)", line)[1] in said.replace(f"{name}/", "").replace(f"{name}.", "")
