"""Reserving space."""

import ctypes
import errno
import os
import platform
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from parbact.results.outputs import claim_space

SIZE = 2**20


def claim_where_fallocate_answers(number):
    """Claim space for an empty file, in a thread whose fallocate the kernel fails with this errno."""
    path = Path("sparse")
    path.touch()
    os.truncate(path, SIZE)

    def work():
        call = {"x86_64": 285, "aarch64": 47}[platform.machine()]
        # A seccomp filter: load the call's number, compare it, and either fail or allow.
        rules = (0x20, 0, 0, 0), (0x15, 0, 1, call), (6, 0, 0, 0x50000 | number), (6, 0, 0, 0x7FFF0000)
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
        program = struct.pack("HP", len(rules), ctypes.addressof(code))
        prctl, no_new_privileges, set_seccomp = ctypes.CDLL(None).prctl, 38, 22
        if prctl(no_new_privileges, *map(ctypes.c_ulong, (1, 0, 0, 0))) or prctl(set_seccomp, 2, program):
            pytest.skip("this kernel has no seccomp filters")
        claim_space(path)

    with ThreadPoolExecutor(1) as thread:
        thread.submit(work).result()
    return path.stat()


def test_a_file_system_that_cannot_reserve_space_is_not_written_to_instead():
    status = claim_where_fallocate_answers(errno.EOPNOTSUPP)
    assert (status.st_size, status.st_blocks) == (SIZE, 0)


def test_a_full_disk_is_reported():
    with pytest.raises(OSError, match="No space left on device"):
        claim_where_fallocate_answers(errno.ENOSPC)


def test_space_is_taken():
    Path("sparse").write_bytes(b"kept")
    os.truncate("sparse", SIZE)
    claim_space(Path("sparse"))
    assert os.stat("sparse").st_blocks * 512 >= SIZE
    assert Path("sparse").read_bytes() == b"kept".ljust(SIZE, b"\0")
