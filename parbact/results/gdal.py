"""The side file that places a result in GDAL, and so in QGIS.

GDAL gives a name in .h5 to its HDF5 driver, which ignores the CF grid mapping but reads this.
"""

from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ..model.case import Case
from ..model.places import projection


def write_gdal_file(result: Path, case: Case) -> None:
    """Without a projection, remove the one that an earlier result of this name has left."""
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
