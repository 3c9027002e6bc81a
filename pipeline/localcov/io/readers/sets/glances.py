"""The least that places a GeoTIFF and tells whether it is stored as another is.

GDAL spends most of an opening on the CRS. So a file whose TIFF tags are those of one that GDAL
has seen, but for its size and its corner, is not shown to GDAL at all.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from operator import add
from typing import Any, NamedTuple

import rasterio
from affine import Affine
from PIL.TiffImagePlugin import ImageFileDirectory_v2

_KIND, _WIDTH, _HEIGHT, _TIE_POINT, _GDAL_METADATA = 254, 256, 257, 33922, 42112
#: The tags of the offsets and the lengths of strips, and of tiles.
_PIECES = (273, 279), (324, 325)
#: These too say nothing of the meaning of values: a description, rows in a strip, a date.
_INCIDENTAL = {_WIDTH, _HEIGHT, _TIE_POINT, *_PIECES[0], *_PIECES[1], 270, 278, 306}
_STATISTICS = re.compile(r'<Item name="STATISTICS_[^<]*')
_MOST_DIRECTORIES = 64


class Glance(NamedTuple):
    #: Equal for files that differ only in what follows.
    storage: str
    shape: tuple[int, int]
    transform: Affine
    files: tuple[str, ...]


class _Tags(NamedTuple):
    shared: str
    shape: tuple[int, int]
    #: The map coordinates of its one tie point, if it is placed so.
    corner: tuple[float, float] | None


@contextmanager
def glancing() -> Iterator[Callable[[str], Glance | None]]:
    """Gives a function of a path, which is None for a file that must be read in full."""
    seen: dict[str, tuple[Glance, tuple[float, float]]] = {}
    with_sidecars = cache(_with_sidecars)

    def glance(path: str) -> Glance | None:
        try:
            if (tags := _tags(path)) is None:
                return None
            folder, name = os.path.split(path)
            if tags.corner is None or name.rpartition(".")[0].lower() in with_sidecars(folder):
                return _by_gdal(path)
            if tags.shared not in seen:
                if (first := _by_gdal(path)) and first.files == (path,):
                    seen[tags.shared] = first, tags.corner
                return first
        except Exception:  # Reading it in full will say what is wrong.
            return None
        first, (x, y) = seen[tags.shared]
        a, b, c, d, e, f = first.transform[:6]
        transform = Affine(a, b, tags.corner[0] + (c - x), d, e, tags.corner[1] + (f - y))
        return Glance(first.storage, tags.shape, transform, (path,))

    # Left to itself, GDAL lists the folder for each file.
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN=True), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.filterwarnings("ignore", module="PIL")
        yield glance


def _with_sidecars(folder: str) -> set[str]:
    """The stems of the files beside which lies something that may place or mask them."""
    sidecar = re.compile(r"(.*?)(\.tiff?)?\.(aux\.xml|aux|msk|tfw|tiff?w|wld|tab)")
    return {found[1] for name in os.listdir(folder) if (found := sidecar.fullmatch(name.lower()))}


def _tags(path: str) -> _Tags | None:
    """None if the file ends before its pixels do."""
    with open(path, "rb") as file:
        start = file.read(16)
        directory = ImageFileDirectory_v2(start if b"+" in start[2:4] else start[:8])
        pages: list[dict[int, Any]] = []
        while directory.next and len(pages) < _MOST_DIRECTORIES:
            file.seek(directory.next)
            directory.load(file)
            pages.append({_KIND: directory.get(_KIND, 0)} if pages else dict(directory))
        size = os.fstat(file.fileno()).st_size
    tags = pages[0]
    offsets, lengths = next((tags[a], tags[b]) for a, b in _PIECES if a in tags)
    if max(map(add, offsets, lengths)) > size:
        return None
    tags[_GDAL_METADATA] = _STATISTICS.sub("", tags.get(_GDAL_METADATA, ""))
    tie = tags.get(_TIE_POINT, ())
    kinds = sorted({page[_KIND] for page in pages[1:]})  # A mask is one of these.
    shared = [(tag, value) for tag, value in tags.items() if tag not in _INCIDENTAL]
    corner = (tie[3], tie[4]) if len(tie) == 6 else None
    return _Tags(repr((shared, tie[:3], kinds)), (tags[_HEIGHT], tags[_WIDTH]), corner)


def _by_gdal(path: str) -> Glance | None:
    with rasterio.open(path, driver="GTiff") as file:
        transform = Affine(*file.transform[:6])
        if transform.is_identity or not abs(transform.determinant) > 0:
            return None
        storage = (
            (file.crs and file.crs.wkt, file.dtypes, file.interleaving, file.colorinterp),
            (file.nodatavals, file.mask_flag_enums, file.scales, file.offsets),
            (file.units, file.descriptions),
        )
        return Glance(repr(storage), file.shape, transform, tuple(file.files))
