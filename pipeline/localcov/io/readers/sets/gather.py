"""Open the files of a folder, a pattern or an archive as one mosaic or one stack of dates."""

import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from localcov.io.location import Location
from localcov.io.progress import opening
from localcov.io.readers.crop import Bounds
from localcov.io.readers.opened import Opened, Request, WhichVariable
from localcov.io.readers.sets.longitude_steps import with_one_step
from localcov.io.readers.sets.mosaic import mosaic, place
from localcov.io.readers.sets.stack import stack, times_of
from localcov.io.readers.sets.tile import Tile, TilesMismatch, as_tiles, with_one_row_order

OpenOne = Callable[[Location, Request], Opened]

_MOST_SHOWN = 40
_ENDINGS = re.compile(r"(\.tar)?\.(gz|bz2|xz|zip)$|\.[a-z]\w{1,4}(\.(gz|bz2|xz|zip))?$", re.I)


def open_set(
    whole: Location,
    files: Sequence[Location],
    request: Request,
    open_one: OpenOne,
    bounds: Bounds | None,
) -> Opened:
    """Open ``files``, which the folder, pattern or archive ``whole`` stands for, as one raster.

    ``--var`` names a variable in the files or, failing that, a part of their names.
    """
    headers = _read_headers(files, request, open_one)
    tiles = as_tiles(
        (file, header)
        for file, header in zip(files, headers, strict=True)
        if isinstance(header, Opened)
    )
    unchosen = [header for header in headers if isinstance(header, WhichVariable)]
    if not tiles and request.var is not None and (named := _files_named(files, request.var)):
        opened = open_set(whole, named, replace(request, var=None), open_one, bounds)
        return replace(opened, name=opened.name or request.var)
    if unchosen and (request.var is None or not tiles):
        names = [*(n for error in unchosen for n in error.names), *_variable_names(tiles)]
        if len(files) == 1 or not (names := names or _distinguishing_words(files)):
            raise unchosen[0]
        trouble = f"has no variable {request.var!r}" if request.var else "holds several variables"
        raise WhichVariable(f"{whole} {trouble}: {_hint(names)}", names)
    try:
        opened = combined(tiles, bounds)
    except TilesMismatch as mismatch:
        names = _variable_names(tiles)
        if len(names) > 1:
            message = f"{whole} holds several variables: {_hint(names)}"
            raise WhichVariable(message, names) from None
        if len(names := _distinguishing_words(mismatch.among)) > 1:
            raise WhichVariable(f"{mismatch}, or {_hint(names)}", names) from None
        raise
    if 0 < len(unchosen) < len(tiles):
        line = f"{len(unchosen)} of its {len(files)} files lack {request.var}, and are left out"
        return replace(opened, advice=(*opened.advice, line))
    return opened


def _read_headers(
    files: Sequence[Location], request: Request, open_one: OpenOne
) -> list[Opened | WhichVariable]:
    """Each file's header, or the reason why none of its variables could be chosen."""
    request = replace(request, is_tile=len(files) > 1)

    def read_header(file: Location) -> Opened | WhichVariable:
        try:
            return open_one(file, request)
        except WhichVariable as error:
            return error

    if not files[0].local:  # Threads help only in waiting for a server.
        with ThreadPoolExecutor(8) as pool:
            return opening(pool.map(read_header, files), len(files))
    if not (request.is_tile and any(file.is_local_geotiff for file in files)):
        return opening(map(read_header, files), len(files))
    from localcov.io.readers.gdal_access import environment

    with environment(lists_folder=False):  # Or GDAL is set up anew for each file.
        return opening(map(read_header, files), len(files))


def combined(tiles: Sequence[Tile], bounds: Bounds | None) -> Opened:
    if len(tiles) == 1:
        return tiles[0].header
    tiles = with_one_step(with_one_row_order(tiles), bounds)
    boxes, grid = place(tiles)
    times = times_of(tiles, boxes)
    return mosaic(tiles, boxes, grid) if times is None else stack(tiles, boxes, grid, times)


def _variable_names(tiles: Iterable[Tile]) -> list[str]:
    return list(dict.fromkeys(tile.header.name for tile in tiles if tile.header.name))


def _hint(names: Iterable[str]) -> str:
    listed = list(dict.fromkeys(names))
    more = f" and {len(listed) - _MOST_SHOWN} more" if len(listed) > _MOST_SHOWN else ""
    return f"choose one of {', '.join(listed[:_MOST_SHOWN])}{more} with --var"


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)


def _name_words(file: Location) -> list[str]:
    return _words(_ENDINGS.sub("", file.name))


def _files_named(files: Sequence[Location], var: str) -> list[Location]:
    """The files whose names end in the words of ``var``, or else those that have them all."""
    wanted = _words(var.lower())
    names = [(file, [word.lower() for word in _name_words(file)]) for file in files if wanted]
    ending = [file for file, words in names if words[-len(wanted) :] == wanted]
    return ending or [file for file, words in names if {*wanted} <= {*words}]


def _distinguishing_words(files: Sequence[Location]) -> list[str]:
    """What tells the names of files apart, such as ``B4`` and ``B5``, leaving out dates."""
    names = [_name_words(file) for file in files]
    shared = set.intersection(*map(set, names)) if names else set()
    labels = (
        "_".join([w for w in words if w not in shared and not re.search(r"\d{4}", w)] or words[-1:])
        for words in names
    )
    return [label for label in dict.fromkeys(labels) if label]
