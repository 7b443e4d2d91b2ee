"""The XDMF file through which ParaView and VisIt read a result."""

import os
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from ..model.case import AXIS_NAMES, Case
from .paths import draft_path, xdmf_path


def write_xdmf(result: Path, case: Case, times: Sequence[float], allocated: int) -> None:
    """Describe the frames written so far. Every grid is given as a box, which readers place the right way round."""
    shape = [axis.nodes for axis in reversed(case.axes)]
    box = [1] * (3 - len(shape)) + shape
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
            source = ("HDF", f"{result.name}:/{name}") if number < len(shape) else ("XML", "0")
            _item(geometry, [nodes], *source)
        for name in (*case.species_names, *case.fields):
            attribute = SubElement(frame, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            slab = SubElement(attribute, "DataItem", ItemType="HyperSlab", Dimensions=_words(box))
            start, stride, count = [index] + [0] * len(shape), [1] * (len(shape) + 1), [1, *shape]
            SubElement(slab, "DataItem", Dimensions=f"3 {len(count)}", Format="XML").text = _words(
                start + stride + count
            )
            _item(slab, [allocated, *shape], "HDF", f"{result.name}:/{name}")
    indent(root)
    path = xdmf_path(result)
    try:
        ElementTree(root).write(draft_path(path), encoding="utf-8", xml_declaration=True)
        os.replace(draft_path(path), path)
    finally:
        draft_path(path).unlink(missing_ok=True)


def _item(parent: Element, shape: Sequence[int], form: str, text: str) -> None:
    SubElement(parent, "DataItem", Dimensions=_words(shape), NumberType="Float", Precision="8", Format=form).text = text


def _words(numbers: Sequence[int]) -> str:
    return " ".join(map(str, numbers))
