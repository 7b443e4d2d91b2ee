"""Flushing numbers below 1e-308."""

from support import command

SCRIPT = """
import numpy as np
from parbact.parallel.runtime import flush_subnormals
tiny = float("1e-300")
with flush_subnormals():
    np.finfo(float)
    print(tiny * 1e-10 == 0)
print(tiny * 1e-10 == 0)
"""


def test_they_are_zero_only_inside_and_numpy_does_not_warn():
    done = command(program=("-c", SCRIPT))
    assert done.stdout.split() == ["True", "False"]
    assert "subnormal" not in done.stderr
