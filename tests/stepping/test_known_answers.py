"""Ordinary models that are easy to get wrong. Each file's first line has its right answer."""

import re

import pytest
from support import CASES, summarise

import parbact

KNOWN = sorted((CASES / "known").glob("*.toml"))


@pytest.mark.parametrize("path", KNOWN, ids=lambda path: path.stem)
def test_the_first_line_is_met(path):
    measure, names, value, percent = re.match(r"# Right: (\w+) (\S+) = (\S+), within (\S+)%", path.read_text()).groups()
    species = summarise(parbact.load(path))["species"]
    found = sum(species[name][measure] for name in names.split("+"))
    assert found == pytest.approx(float(value), rel=float(percent) / 100)
