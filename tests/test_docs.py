"""Every example in the manual runs, and every link in it leads somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

from localcov import simulate
from localcov.io.vectors import write_geopackage
from tests.io.rasters.made_rasters import gdal_file

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(page):
    """Python blocks, and the ``localcov`` lines of shell blocks."""
    for language, text in BLOCK.findall(page.read_text()):
        if language == "python":
            yield text
        else:
            lines = (shlex.split(line, True) for line in text.replace("\\\n", "").splitlines())
            yield from (words[1:] for words in lines if words[:1] == ["localcov"])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The files that the examples speak of."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    dem = 500 + simulate.power_law((200, 240), alpha=1.8, ratio=1.5).values.astype("f4")
    rows, columns = rng.integers(0, 200, (2, 600))
    points = pd.DataFrame({"x": 30.0 * columns, "y": -30.0 * rows, "value": dem[rows, columns]})
    points.to_csv("points.csv", index=False)
    (points[["x", "y"]][:10] + 45).to_csv("places.csv", index=False)
    dem[60:72, 80:100] = dem[150:156, 30:40] = np.nan
    gdal_file(tmp_path / "dem.tif", dem, nodata=np.nan)
    gdal_file(tmp_path / "old.tif", dem + rng.normal(0, 1, dem.shape).astype("f4"), nodata=np.nan)
    ice = shapely.buffer(shapely.points([502_700, 504_000], [3_998_000, 3_995_500]), 800)
    write_geopackage("glaciers.gpkg", ice, pd.DataFrame({"Name": ["North", "South"]}), "EPSG:32633")
    time = np.arange(600)
    series = pd.DataFrame({"time": time, "value": rng.normal(0, 2 + np.sin(time / 100))})
    series.to_csv("series.csv", index=False)


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda p: p.name)
def test_examples_run(page, folder, cli):
    names = {"__name__": "example"}
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, page.name, "exec"), names)
        else:
            outcome = cli(*example)
            assert outcome.status == 0, (example, outcome.err)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
