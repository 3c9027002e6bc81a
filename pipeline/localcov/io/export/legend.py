"""The colours and names of a GeoTIFF's classes, in the sidecar files that GDAL and QGIS read.

TIFF's own colour table is only for a file of one band of integers.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, parse, tostring

from localcov.io.drafts import require_intact
from localcov.io.report import printable
from localcov.metadata.classes import MapClass

#: How a style that localcov wrote begins. QGIS drops this line when a user saves their own.
STYLE_MARK = b"<!-- localcov -->\n"


def write_legend(path: Path, bands: Mapping[int, Sequence[MapClass]]) -> None:
    """Beside ``path``, a colour table for each of ``bands``, and a style that shows the first."""
    sidecar = Path(f"{path}.aux.xml")  # GDAL may have put a CRS there.
    dataset = parse(sidecar).getroot() if sidecar.exists() else Element("PAMDataset")
    for number, classes in bands.items():
        band = SubElement(dataset, "PAMRasterBand", band=str(number))
        SubElement(band, "ColorInterp").text = "Palette"
        names, table = SubElement(band, "CategoryNames"), SubElement(band, "ColorTable")
        by_value = {each.value: each for each in classes}
        for found in map(by_value.get, range(max(by_value) + 1)):
            SubElement(names, "Category").text = printable(found.name) if found else ""
            channels = bytes.fromhex(f"{found.colour[1:]}ff") if found else bytes(4)
            SubElement(table, "Entry", {f"c{i}": str(c) for i, c in enumerate(channels, 1)})
    ElementTree(dataset).write(sidecar, "utf-8")
    require_intact(len(parse(sidecar).getroot()) == len(dataset))

    # With no style, QGIS takes three bands for red, green and blue.
    number, classes = next(iter(bands.items()))
    style = Element("qgis", version="3.22")
    shown = SubElement(
        SubElement(style, "pipe"), "rasterrenderer", type="paletted", band=f"{number}"
    )
    palette = SubElement(shown, "colorPalette")
    for value, name, colour, _ in classes:
        SubElement(palette, "paletteEntry", value=str(value), label=printable(name), color=colour)
    Path(f"{path}.qml").write_bytes(text := STYLE_MARK + tostring(style))
    require_intact(Path(f"{path}.qml").read_bytes() == text)
