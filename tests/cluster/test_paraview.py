"""Results as each of ParaView's three XDMF readers shows them. Run by `make test-paraview`."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import ENVIRONMENT, load

import parbact

READERS = ("XDMFReader", "Xdmf3ReaderS", "Xdmf3ReaderT")
SCRIPT = """
import json, sys
from paraview import servermanager, simple

frames = []
reader = getattr(simple, sys.argv[1])(**{"FileNames" if sys.argv[1] == "XDMFReader" else "FileName": [sys.argv[2]]})
reader.UpdatePipelineInformation()
for t in reader.TimestepValues:
    reader.UpdatePipeline(t)
    grid = reader.GetClientSideObject().GetOutputDataObject(0)
    while grid.IsA("vtkMultiBlockDataSet"):
        grid = grid.GetBlock(0)
    nodes, values = range(grid.GetNumberOfPoints()), grid.GetPointData().GetArray("mark")
    frames.append([t, [[*grid.GetPoint(n), values.GetValue(n)] for n in nodes]])
with open("frames.json", "w") as file:
    json.dump(frames, file)
"""


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("name", "path", "mark"),
    [
        ("line", "line.h5", "x"),
        ("periodic", "a & b.h5", "x + 10*y"),
        ("box", "box.h5", "x + 10*y + 100*z"),
        ("periodic", "12:30|b.h5", "x + 10*y"),
    ],
)
def test_every_value_is_at_its_place_and_time(reader, name, path, mark):
    times = [0, 0.1, 0.2, 0.3]
    settings = {"output.fields.mark": f"{mark} + 1000*t", "time.end": times[-1], "output.times": times[1:-1]}
    parbact.run(load(name, settings), path)
    Path("show.py").write_text(SCRIPT)
    words = ["pvpython", "show.py", reader, Path(path).absolute().with_suffix(".xdmf")]
    # Debian's ParaView belongs to the system's Python.
    done = subprocess.run(words, env=ENVIRONMENT | {"PATH": "/usr/bin:/bin"}, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    frames = json.loads(Path("frames.json").read_text())
    assert [t for t, _ in frames] == pytest.approx(times)
    for t, nodes in frames:
        x, y, z, values = np.transpose(nodes)
        assert len(values) == load(name).nodes
        np.testing.assert_allclose(values, x + 10 * y + 100 * z + 1000 * t, rtol=0, atol=1e-9)
