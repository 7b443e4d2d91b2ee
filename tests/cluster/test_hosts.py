"""Ranks on two hosts that talk over TCP: two network namespaces joined by a cable. Needs root; `make test-hosts`."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import CASES, ENVIRONMENT, SCHEMES, load, solve

NAMES = [f"parbact-{os.getpid()}-{n}" for n in (1, 2)]
ADDRESSES = ["10.213.0.1", "10.213.0.2"]

# In the place of ssh. With a host name of its own, Open MPI takes the namespace for another machine.
REMOTE_SHELL = f"""#!/bin/sh
shift
exec ip netns exec {NAMES[1]} unshare --uts sh -c "hostname second; $*"
"""


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


@pytest.fixture
def hosts():
    with ExitStack() as stack:
        for name in NAMES:
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        ip("-n", NAMES[0], "link", "add", "cable", "type", "veth", "peer", "cable", "netns", NAMES[1])
        for name, address in zip(NAMES, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "cable")
            for device in ("lo", "cable"):
                ip("-n", name, "link", "set", device, "up")
        yield


@pytest.mark.parametrize("scheme", SCHEMES)
def test_two_hosts_give_the_answer_of_one(hosts, scheme):
    shell = Path("remote-shell").absolute()
    shell.write_text(REMOTE_SHELL)
    shell.chmod(0o755)
    settings = {"OMPI_MCA_plm_rsh_agent": str(shell), "PRTE_MCA_plm_ssh_agent": str(shell), "OMPI_MCA_btl": "tcp,self"}
    launch = [
        "ip",
        "netns",
        "exec",
        NAMES[0],
        "mpiexec",
        "--bind-to",
        "none",
        "--host",
        f"{ADDRESSES[0]}:2,{ADDRESSES[1]}:1",
    ]
    run = [sys.executable, "-m", "parbact", CASES / "mixed-walls.toml", "--scheme", scheme]
    subprocess.run([*launch, *run], env=ENVIRONMENT | settings, check=True, timeout=200)

    received = ip("netns", "exec", NAMES[1], "cat", "/sys/class/net/cable/statistics/rx_packets")
    assert int(received) > 256  # at least one in each step
    with xarray.open_dataset("mixed-walls.h5") as result:
        assert result.attrs["ranks"] == 3
        expected = solve(load("mixed-walls", {"time.scheme": scheme}))["u"]
        np.testing.assert_allclose(result.u[-1], expected, rtol=0, atol=1e-12 if scheme == "adi" else 1e-10)
