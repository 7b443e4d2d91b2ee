"""The side files through which other programs read a result: one for GDAL and QGIS, one for ParaView and VisIt."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ..case.case import AXIS_NAMES, Case
from ..geo import projection
from .outputs import write, xdmf_path


def write_gdal_file(result: Path, case: Case) -> None:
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


def write_xdmf(result: Path, case: Case, times: Sequence[float], allocated: int) -> None:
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
        for name in (*case.species_names, *case.fields):
            attribute = SubElement(frame, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            _frame_of(attribute, f"{file}:/{name}", index, [allocated, *shape], box)
    indent(root)
    write(xdmf_path(result), tostring(root, "utf-8", xml_declaration=True))


def _frame_of(parent: Element, dataset: str, index: int, shape: Sequence[int], box: Sequence[int]) -> None:
    """Select a frame in two ways at once, each of which the other's readers pass over.

    ParaView's XDMF 3 readers show nothing for ItemType="HyperSlab", but take a selection after a bar in the text.
    XDMF 2 takes the older spelling Type="HyperSlab", and then looks only at the item's children.
    """
    start, stride, count = [index] + [0] * (len(shape) - 1), [1] * len(shape), [1, *shape[1:]]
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
