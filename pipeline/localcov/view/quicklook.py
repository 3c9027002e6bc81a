"""One picture of any result."""

from __future__ import annotations

import os
from io import BytesIO
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from localcov.errors import LocalcovError
from localcov.io.drafts import replacing, require_intact
from localcov.io.folder import folder_at
from localcov.metadata import keys
from localcov.methods.arguments import FilePath, RasterLike, ResultLike, StorageOptions
from localcov.presentation.words import heading_of, number, printable
from localcov.view.opening import is_path, kind_of, open_result, scene_of, views_of
from localcov.view.plots import charts, points, rasters
from localcov.view.style import FAINT, INK

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DOTS_PER_INCH = 120


class Picture(Figure):
    """A figure that shows itself in a notebook, though pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


def quicklook(
    result: ResultLike,
    path: FilePath | None = None,
    *,
    source: RasterLike | FilePath | None = None,
    storage_options: StorageOptions | None = None,
) -> Figure:
    """Draw the main variables of a result in one picture.

    A stored result of any size is drawn from its overviews in a second or two. A lazy one has to
    be computed, so write a large one first.

    Parameters
    ----------
    result : ResultLike
        What a function of localcov returned, or where it was written.
    path : str or path-like, optional
        Where to save the picture, as PNG, PDF, SVG or JPEG. A file that is there is replaced.
    source : RasterLike or path, optional
        The input raster, for the hillshade. It is found by itself while it stays where it was.
    storage_options : mapping, optional
        For fsspec, such as an S3 endpoint.

    Returns
    -------
    matplotlib.figure.Figure
        The picture. It shows itself in a notebook.

    See Also
    --------
    dashboard : An interactive view.

    Examples
    --------
    >>> import localcov, os
    >>> maps = localcov.estimate(localcov.simulate.power_law(64)).compute()
    >>> figure = localcov.quicklook(maps[["roughness"]], "maps.png")
    >>> figure.axes[0].get_title("left"), os.listdir()
    ('Roughness', ['maps.png'])
    """
    if path is not None:
        check_picture(path)
    found = open_result(result, storage_options)
    if found is None:
        given = folder_at(result) if isinstance(result, str | os.PathLike) else "this"
        raise LocalcovError(f"{given} holds no result: give the output of a localcov command")
    figure = Picture(dpi=_DOTS_PER_INCH, layout="constrained", facecolor="white")
    kind, (title, line) = kind_of(found), heading_of(found)
    make, samples = views_of(found).charts, views_of(found).samples(found)
    if kind == "grid":
        stored = result if is_path(result) else None
        scene = scene_of(found, source, path=stored, storage_options=storage_options)
        described = make(scene.coarse()) if make else ()
        rasters.draw(scene, figure, len(described), samples)
        drawn = found[rasters.names_in(scene)].dims
        for dim, along in scene.layers.items():
            if along.size > 1 and dim in drawn:
                line += f" · {printable(dim, 20)} {number(along.values[scene.pictured_layer[dim]])}"
    else:
        described = make(found) if make else ()
        if kind == "places":
            points.draw(found, figure, len(described), samples)
    if kind == "charts":
        charts.draw(described, figure)
        figure.suptitle(title, x=0.01, ha="left", color=INK, weight="bold", parse_math=False)
    else:
        line += "" if found.attrs.get(keys.COMPLETE, True) else " · unfinished"
        _add_heading(figure, title, line, "constrained" if described else "compressed")
        if described:
            maps: Any = figure.axes[0].get_subplotspec()
            charts.draw(described, figure, maps.get_topmost_subplotspec().get_gridspec()[1])
    if path is not None:
        figure.savefig(picture := BytesIO(), format=Path(path).suffix[1:], dpi=_DOTS_PER_INCH)
        with replacing(Path(path)) as draft:
            draft.write_bytes(picture.getvalue())
            require_intact(draft.read_bytes() == picture.getvalue())
    return figure


def check_picture(path: str | os.PathLike[str]) -> None:
    """Refuse a path that no picture can be saved at."""
    if Path(path).suffix.lower() not in FORMATS:
        raise LocalcovError(f"{path} names no picture format: end it in .png, .pdf or .svg")
    if not Path(path).parent.is_dir():
        raise LocalcovError(f"the folder {Path(path).parent} does not exist: create it first")


def _add_heading(figure: Figure, title: str, line: str, layout: Any) -> None:
    width, height = figure.get_size_inches()
    figure.set_layout_engine(
        layout, rect=(0.1 / width, 0.05 / height, 1 - 0.2 / width, 1 - 0.8 / height)
    )
    left = 0.25 / width
    figure.text(left, 1 - 0.38 / height, title, size=15, weight="bold", c=INK, parse_math=False)
    figure.text(left, 1 - 0.62 / height, line, size=10, c=FAINT, parse_math=False)
