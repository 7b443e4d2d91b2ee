"""Ordinary models that are easy to get wrong. Each file's first line has its right answer."""

import pytest
from support import KNOWN, assert_first_line, summarise

import parbact


@pytest.mark.parametrize("path", KNOWN, ids=lambda path: path.stem)
def test_the_first_line_is_met(path):
    assert_first_line(path, summarise(parbact.load(path)))
