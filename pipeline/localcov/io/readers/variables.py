"""Several variables as one raster: as its bands, or as their normalised difference."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.ground.warping import Warped
from localcov.io.location import Location
from localcov.io.readers.opened import Box, Opened, Pixels, WhichVariable
from localcov.io.readers.sets.mosaic import merged_header
from localcov.io.readers.sets.tile import Tile
from localcov.rasters.decoding import Decoding


def open_variables(
    var: str | None, where: Location, open_one: Callable[[str | None], Opened]
) -> Opened:
    """Open what ``var`` means: one name, ``"a,b"`` or ``"nd(a,b)"``, on the finest of its grids."""
    pair = re.fullmatch(r"\s*nd\(([^,]+),([^,]+)\)\s*", var or "", re.IGNORECASE)
    names = pair.groups() if pair else re.findall(r"\s*nd\(.*?\)|[^,]+", var or "")
    if len(names := [name.strip() for name in names]) < 2:
        return open_one(var)
    try:
        parts = [open_variables(name, where, open_one) for name in names]
    except WhichVariable as error:
        if var not in error.names:
            raise
        return open_one(var)  # Its own name has a comma.
    tiles = [Tile.of(where, part, part.grid) for part in parts]
    finest = min(tiles, key=lambda tile: abs(tile.transform.determinant))
    first, notes = finest.header, [note for part in parts for note in part.notes]
    layers = first.dims[:-2]
    for index, (name, tile) in enumerate(zip(names, tiles, strict=True)):
        ours, theirs = first.labelled(), tile.header.labelled()
        labelled_alike = all(
            dim in theirs.dims and ours[dim].variable.equals(theirs[dim].variable) for dim in layers
        )
        placed = tile.grid == finest.grid or (tile.grid.transform and finest.grid.transform)
        if (
            theirs.dims[:-2] != layers
            or not (labelled_alike and placed)
            or ("band" in layers and not pair)
        ):
            raise LocalcovError(
                f"{where}: {' and '.join(names)} differ in their dates, layers or grids, or have "
                "bands of their own: give variables that go together, or one at a time"
            )
        if tile.grid != finest.grid:
            source = xr.Variable(theirs.dims, da.from_array(tile.pixels, tile.header.chunks, False))
            warped = Warped(source, tile.grid, finest.grid, nearest=True)
            tiles[index] = replace(
                tile, pixels=Pixels(warped.__getitem__, first.shape, tile.header.dtype, where)
            )
            notes.append(f"{name} is brought to the finest grid by nearest neighbour.")
    whole = merged_header([finest, *(tile for tile in tiles if tile is not finest)])
    read = _Variables(tuple(tile.pixels for tile in tiles), bool(pair))
    whole = replace(
        whole, read=read, name=re.sub(r"\W+", "_", str(var)).strip("_"), notes=tuple(notes)
    )
    if pair:
        attrs = {"long_name": "normalised difference of {} and {}".format(*names), "units": "1"}
        single = np.dtype(np.float32)  # It is ample for an index, and halves a series' memory.
        return replace(whole, attrs=attrs, dtype=single, decoding=Decoding(single), zero_fill=False)
    return replace(
        whole,
        dims=(*layers, "band", *whole.dims[-2:]),
        shape=(*whole.shape[:-2], len(names), *whole.shape[-2:]),
        blocks=(*whole.blocks[:-2], 1, *whole.blocks[-2:]),
        coords={**whole.coords, "band": xr.Variable("band", names, {"long_name": "band"})},
        attrs={
            k: v
            for k, v in whole.attrs.items()
            if all(np.array_equal(v, p.attrs.get(k, ())) for p in parts)
        },
    )


@dataclass(frozen=True, eq=False)
class _Variables:
    tiles: tuple[Pixels, ...]
    normalised_difference: bool

    def __call__(self, box: Box) -> NDArray[Any]:
        if not self.normalised_difference:
            return np.stack([part[box[:-3] + box[-2:]] for part in self.tiles[box[-3]]], axis=-3)
        first, second = (part[box] for part in self.tiles)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (first - second) / (first + second)
            ratio = ratio.astype(np.float32)
            return np.where(np.abs(ratio) < 1e9, ratio, np.nan)  # Or the sum is 0 but for rounding.
