"""Writing a result file, and the side files through which GDAL, QGIS, ParaView and VisIt read it.

Rank 0 lays the whole file out before the first step. After that only numbers are written, a frame's time last, so
neither a kill nor a reader ever meets half-written structure.
"""

import json
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ..case.case import Case, regional_values, regions_of
from ..case.migrations import FORMAT_VERSION
from ..case.scope import AXIS_NAMES
from ..diagnostics import notify
from ..errors import InputError, ParbactError
from ..geo import polygons, projection
from ..geo.projection import library
from ..hdf5 import h5py, open_file, open_unbuffered
from ..parallel.grid import Grid
from ..parallel.reductions import Statistics
from ..parallel.runtime import MPI, PETSc
from ..parallel.together import Guard, on_root
from ..version import __version__
from .blocks import PIECE_BYTES, BlockWriter, obstacle_to_mpi_io, reserve
from .outputs import checkpoint_path, claim_space, drafted, make_durable, write, writing_to, xdmf_path
from .stored import StoredResult

_DETAIL = 2000  # borders are kept to the grid's width over this
_MOST_NAMES = 200
_XDMF_EVERY_SECONDS = 10


def series_layout(case: Case) -> dict[str, str | None]:
    """The parts of a sample in order, each with its regions if it has a number for each."""
    layout: dict[str, str | None] = {"t": None}
    layout |= {f"{name}_{statistic}": None for name in case.species_names for statistic in Statistics._fields}
    layout |= {f"{name}_by_region": case.output_regions for name in case.stored_names if case.output_regions}
    for name, drift in case.drift.items():
        regions = regional_values(case, name)[0] if name in case.regional_parameters else drift.regions
        if drift.regions not in (None, regions):
            raise case.error(f"drift.{name}.regions", f'must be "{regions}", by which {name} has its values')
        layout[f"{name}_by_region" if regions else f"{name}_mean"] = regions
    return layout


def lay_out(
    path: Path,
    case: Case,
    times: Sequence[float],
    samples: int,
    attributes: Mapping[str, Any],
    earlier: StoredResult | None = None,
) -> None:
    """On one rank: make the file, with room for the frames and samples, and with the frames of an `earlier` one."""
    with writing_to(path, InputError):
        with drafted(path) as draft:
            with open_file(draft, "w") as file:
                file.attrs.update(_description(case) | dict(attributes))
                _lay_out_frames(file, case, len(times))
                _lay_out_series(file.create_group("series"), case, samples)
                for name, packed in case.arrays.items():
                    file[f"inputs/{name}"] = np.frombuffer(packed, np.uint8)
                if case.is_placed:
                    _lay_out_place(file, case)
            claim_space(draft)
            if earlier:
                _copy_frames(earlier, draft, case)
        _write_gdal_file(path, case)
    if not earlier:
        checkpoint_path(path).unlink(missing_ok=True)


def provenance(comm: MPI.Comm, checksums: Mapping[str, Any]) -> dict[str, Any]:
    """Give the attributes that say how a result was made, with a new identity for its run."""
    return {"ranks": comm.size, "data": json.dumps(checksums), "run_id": uuid.uuid4().hex}


def _description(case: Case) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "name": case.name.encode(errors="replace").decode(),
        "title": case.title.replace("\0", "").encode(errors="replace").decode(),
        "case": case.pinned().to_toml(),
        "parbact_version": __version__,
        "petsc_version": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi_version": MPI.Get_library_version().strip("\0").splitlines()[0].partition(",")[0],
        "finished": 0,
        # Room for it now, so that finishing adds no structure to the file.
        "summary": np.bytes_(
            b" " * (1000 + sum(400 + 6 * len(name) for name in (*case.species_names, *case.observations)))
        ),
    }


def _lay_out_frames(file: h5py.File, case: Case, frames: int) -> None:
    scales = {"t": np.full(frames, np.nan)}
    scales |= {axis.name: axis.positions(np.arange(axis.nodes)) for axis in reversed(case.axes)}
    for name, values in scales.items():
        file.create_dataset(name, data=values).make_scale(name)
    for name in case.stored_names:
        dataset = reserve(file, name, tuple(map(len, scales.values())))
        for dimension, scale in enumerate(scales):
            dataset.dims[dimension].attach_scale(file[scale])


def _lay_out_series(group: h5py.Group, case: Case, samples: int) -> None:
    for name, regions in series_layout(case).items():
        names = regions_of(case, regions).names.names if regions else []
        shape = (samples, len(names)) if regions else (samples,)
        # In one chunk, so that the unused end can be cut off when the run finishes.
        dataset = group.create_dataset(name, data=np.full(shape, np.nan), chunks=shape)
        if regions:
            if (scale := "region" if regions == case.output_regions else f"region_of_{regions}") not in group:
                group.create_dataset(scale, data=names, dtype=h5py.string_dtype()).make_scale(scale)
            dataset.dims[1].attach_scale(group[scale])
        if name == "t":
            dataset.make_scale("t")
        else:
            dataset.dims[0].attach_scale(group["t"])


def _lay_out_place(file: h5py.File, case: Case) -> None:
    """Make room for each node's area, and store the projection and the borders to draw."""
    area = reserve(file, "area", tuple(axis.nodes for axis in reversed(case.axes)))
    for dimension, axis in enumerate(reversed(case.axes)):
        area.dims[dimension].attach_scale(file[axis.name])
    if case.crs:
        _describe_projection(file, case, case.crs)
    if isinstance(case.domain, str):
        file["borders/shore"] = _borders(case, regions_of(case, case.domain).whole)
    elif case.domain is not None:
        from ..domain.coast import outline

        x, y = (np.linspace(axis.low, axis.high, min(axis.nodes, _DETAIL // 4)) for axis in case.axes)
        file["borders/shore"] = outline(case, x, y)
    if regions := _drawn_regions(case):
        _describe_regions(file, case, regions)


def border_bytes(case: Case) -> int:
    """Estimate the bytes of the regions' edges, their names, and a shore that regions make."""
    size = 0
    if regions := _drawn_regions(case):
        size += _borders(case, regions.shapes).nbytes + 100 * len(regions.shapes)
    if isinstance(case.domain, str):
        size += _borders(case, regions_of(case, case.domain).whole).nbytes
    return size


def _drawn_regions(case: Case) -> polygons.Regions | None:
    name = case.output_regions or next(iter(case.regions), None)
    return regions_of(case, name) if name else None


def _borders(case: Case, shapes: Any) -> np.ndarray:
    return polygons.outline(_simplified(case, shapes))


def _describe_regions(file: h5py.File, case: Case, regions: polygons.Regions) -> None:
    """Their borders, and where to write the names of the largest: as far from a border as can be."""
    shapely = library("shapely")
    x, y = case.axes
    shapes = _simplified(case, regions.shapes)
    file["borders/regions"] = polygons.outline(shapes)
    seen = shapely.clip_by_rect(shapes, x.low, y.low, x.high, y.high)
    areas = shapely.area(seen)
    largest = np.argsort(-areas, kind="stable")[: min(_MOST_NAMES, np.count_nonzero(areas))]
    circles = shapely.maximum_inscribed_circle(seen[largest], np.sqrt(areas[largest]) / 50)
    file["borders/centres"] = shapely.get_coordinates(shapely.get_point(circles, 0))
    file["borders/names"] = np.array([regions.names.names[region] for region in largest], dtype=h5py.string_dtype())


def _describe_projection(file: h5py.File, case: Case, crs: str) -> None:
    """By the CF conventions."""
    system = projection.system(crs)
    mapping = file.create_dataset("crs", data=0)
    for key, value in system.to_cf().items():
        mapping.attrs[key] = np.bytes_(value.encode()) if isinstance(value, str) else value
    unit = system.axis_info[0]
    for name in "xy":
        file[name].attrs["standard_name"] = np.bytes_(f"projection_{name}_coordinate")
        file[name].attrs["units"] = np.bytes_({1: "m", 1000: "km"}.get(unit.unit_conversion_factor, unit.unit_name))
    for name in (*case.stored_names, "area"):
        file[name].attrs["grid_mapping"] = np.bytes_("crs")
    for name in case.stored_names:
        file[name].attrs["_FillValue"] = [np.nan]  # or GDAL reads the sea as 0


def _simplified(case: Case, shapes: Any) -> Any:
    return library("shapely").simplify(shapes, max(axis.high - axis.low for axis in case.axes) / _DETAIL)


def _copy_frames(earlier: StoredResult, path: Path, case: Case) -> None:
    with open_unbuffered(path) as file:
        for name in case.stored_names:
            source = earlier.file[name]
            target = file[name]
            layers = max(1, PIECE_BYTES * source.shape[1] // (8 * case.nodes))
            for frame in range(len(earlier.times)):
                for start in range(0, source.shape[1], layers):
                    target[frame, start : start + layers] = source[frame, start : start + layers]
        file["t"][: len(earlier.times)] = earlier.times


def _put_summary(file: h5py.File, summary: Mapping[str, Any]) -> None:
    species = {
        name: {key: entry[key] for key in entry if key != "regions"}
        for name, entry in summary.get("species", {}).items()
    }
    file.attrs.modify("summary", np.bytes_(json.dumps({**summary, "species": species, "output": ""})))


def revise_summary(path: Path, summary: Mapping[str, Any]) -> None:
    """On one rank: replace a finished run's summary."""
    with open_file(path, "r+") as file:
        _put_summary(file, summary)


class ResultWriter:
    """Writes frames and curves into a file that is laid out, and has `frames` of them already. Collective."""

    def __init__(self, path: Path, case: Case, grid: Grid, times: Sequence[float], frames: int = 0) -> None:
        self.path = path
        self.times = times
        self.frames = frames
        self._case = case
        self._grid = grid
        self._samples_written = 0
        self._described = time.monotonic()
        if grid.comm.size > 1 and (obstacle := obstacle_to_mpi_io(path)):
            notify(grid.comm, f"{obstacle}, so rank 0 writes the ranks' blocks one at a time")
        self._writer = BlockWriter(path, grid.comm)

    def write_area(self, area: np.ndarray) -> None:
        """Store each node's area, which is given on the block."""
        if self._case.is_placed:
            self._writer.write("area", None, self._grid, np.broadcast_to(area, self._grid.shape)[self._grid.owned])

    def write_frame(self, field: Callable[[str], np.ndarray], samples: Sequence[Sequence[float]]) -> None:
        """Write the next frame, whose values `field` gives by name, and the samples up to it."""
        for name in self._case.stored_names:
            self._writer.write(name, self.frames, self._grid, field(name))
        self.write_series(samples)  # and flush, so that a frame gets its time only once it is in the file
        self._writer.write_small(self.frames, {"t": self.times[self.frames]})
        self._writer.flush()
        self.frames += 1
        on_root(self._grid.comm, lambda: self._describe(_XDMF_EVERY_SECONDS))

    def write_series(self, samples: Sequence[Sequence[float]]) -> None:
        """Write the samples that are new, and flush."""
        new = slice(self._samples_written, len(samples))
        if samples[new]:
            rows = np.array(samples[new])
            columns = []
            for name, regions in series_layout(self._case).items():
                count = len(regions_of(self._case, regions).names.names) if regions else 1
                columns.append((name, rows[:, :count] if regions else rows[:, 0]))
                rows = rows[:, count:]
            self._writer.write_small(new, {f"series/{name}": column for name, column in reversed(columns)})
        self._samples_written = len(samples)
        self._writer.flush()

    def make_durable(self, samples: Sequence[Sequence[float]]) -> None:
        """What a checkpoint counts as written must reach the disk before it does."""
        self.write_series(samples)
        on_root(self._grid.comm, lambda: make_durable(self.path))

    def _describe(self, unless_within: float = 0) -> None:
        if time.monotonic() >= self._described + unless_within:
            _write_xdmf(self.path, self._case, self.times[: self.frames], len(self.times))
            self._described = time.monotonic()

    @contextmanager
    def closed_on_failure(self, guard: Guard, samples: Sequence[Sequence[float]]) -> Iterator[None]:
        """Closing is collective. Left to the garbage collector, it would happen on some ranks only."""
        try:
            with guard:
                yield
        except ParbactError:
            with suppress(ParbactError):  # the first error matters more
                self.close(samples)
            raise

    def close(self, samples: Sequence[Sequence[float]], summary: Mapping[str, Any] | None = None) -> None:
        """Write the last samples and close the file. With a summary, mark the run as finished."""
        with self._writer:
            self.write_series(samples)
        try:
            on_root(self._grid.comm, self._describe)
        except ParbactError:
            if summary:  # otherwise the error that ended the run matters more
                raise
        if summary:
            on_root(self._grid.comm, lambda: self._mark_finished(len(samples), summary))

    def _mark_finished(self, samples: int, summary: Mapping[str, Any]) -> None:
        with open_file(self.path, "r+") as file:
            for name in series_layout(self._case):
                file["series"][name].resize(samples, axis=0)
            _put_summary(file, summary)
            file.flush()
            file.attrs.modify("finished", 1)


def _write_gdal_file(result: Path, case: Case) -> None:
    """Place a result in GDAL. Without a projection, remove the file that an earlier result of this name has left.

    GDAL gives a name in .h5 to its HDF5 driver, which ignores the CF grid mapping but reads this file.
    """
    path = result.with_name(f"{result.name}.aux.xml")
    if not case.crs:
        path.unlink(missing_ok=True)
        return
    # A pixel is centred on its node, and this driver takes the rows as they are stored: from the south.
    x, y = case.axes
    transform = (x.low - x.spacing / 2, x.spacing, 0, y.low - y.spacing / 2, 0, y.spacing)
    root = Element("PAMDataset")
    for name in (*case.stored_names, "area"):
        layer = SubElement(SubElement(root, "Subdataset", name=f"//{name}"), "PAMDataset")
        SubElement(layer, "SRS").text = projection.system(case.crs).to_wkt()
        SubElement(layer, "GeoTransform").text = ", ".join(map(str, transform))
    indent(root)
    path.write_text(tostring(root, "unicode"), encoding="utf-8")


def _write_xdmf(result: Path, case: Case, times: Sequence[float], allocated: int) -> None:
    """Describe the frames written so far to ParaView and VisIt.

    Every grid is given as a box, which readers place the right way round.
    """
    shape = [axis.nodes for axis in reversed(case.axes)]
    box = [1] * (3 - len(shape)) + shape
    file = _readable_name(result)
    root = Element("Xdmf", Version="2.0")
    frames = SubElement(
        SubElement(root, "Domain"), "Grid", Name="frames", GridType="Collection", CollectionType="Temporal"
    )
    for index, t in enumerate(times):
        frame = SubElement(frames, "Grid", Name=f"frame {index}", GridType="Uniform")
        SubElement(frame, "Time", Value=repr(t))
        SubElement(frame, "Topology", TopologyType="3DRectMesh", Dimensions=_words(box))
        geometry = SubElement(frame, "Geometry", GeometryType="VXVYVZ")
        for number, (name, nodes) in enumerate(zip(AXIS_NAMES, reversed(box), strict=True)):
            source = ("HDF", f"{file}:/{name}") if number < len(shape) else ("XML", "0")
            _item(geometry, [nodes], *source)
        for name in case.stored_names:
            attribute = SubElement(frame, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            _frame_of(attribute, f"{file}:/{name}", index, [allocated, *shape], box)
    indent(root)
    write(xdmf_path(result), tostring(root, "utf-8", xml_declaration=True))


def _frame_of(parent: Element, dataset: str, index: int, shape: Sequence[int], box: Sequence[int]) -> None:
    """Select a frame in two ways at once, each of which the other's readers pass over.

    ParaView's XDMF 3 readers show nothing for ItemType="HyperSlab", but take a selection after a bar in the text.
    XDMF 2 takes the older spelling Type="HyperSlab", and then looks only at the item's children.
    """
    start = [index] + [0] * (len(shape) - 1)
    stride = [1] * len(shape)
    count = [1, *shape[1:]]
    slab = _item(parent, box, "HDF", f"{dataset}|{':'.join(map(_words, (start, stride, count, shape)))}")
    slab.set("Type", "HyperSlab")
    _item(slab, [3, len(shape)], "XML", _words(start + stride + count))
    _item(slab, shape, "HDF", dataset)


def _readable_name(result: Path) -> str:
    """The readers cut a file's name at a colon or a bar, and trim it. Such a result is named by a hidden link."""
    name = re.sub(r"[:|]|^\s", lambda match: quote(match[0]), result.name)
    if name == result.name:
        return name
    link = result.with_name(f".{name}")
    with suppress(OSError):  # it is there already, or the file system has no links
        link.symlink_to(result.name)
    return link.name


def _item(parent: Element, shape: Sequence[int], form: str, text: str) -> Element:
    item = SubElement(parent, "DataItem", Dimensions=_words(shape), NumberType="Float", Precision="8", Format=form)
    item.text = text
    return item


def _words(numbers: Sequence[int]) -> str:
    return " ".join(map(str, numbers))
