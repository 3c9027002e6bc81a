"""Every example in the manual runs, and every link in it leads somewhere."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import localcov
from localcov import simulate
from localcov.io.vectors.files import write_geopackage
from localcov.methods import METHODS
from tests import option_tables
from tests.examples import RECIPES, ROOT, agree, blocks, follow, link_files, pictures
from tests.io.readers.made_rasters import gdal_file

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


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


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p) and p not in RECIPES], ids=name)
def test_examples_run(page, folder):
    assert follow(page)[1] == []


@pytest.mark.parametrize("recipe", RECIPES, ids=name)
def test_a_recipe_prints_and_draws_what_it_shows(recipe, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    link_files(recipe, data)
    printed, unseen = follow(recipe)
    assert unseen == [], printed
    assert sorted(path.name for path in Path().glob("*.png")) == sorted(pictures(recipe))


def test_output_that_has_drifted_is_noticed():
    shown = "mean -6.8 ± 5.9, total 1,000"
    assert agree(shown, "  mean -6.9 ± 5.9, total 1,020")
    for wrong in ("-6.8", "6.8"), ("5.9", "6.3"), ("1,000", "1,100"), ("mean", "median"):
        assert not agree(shown, shown.replace(*wrong))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], path


@pytest.mark.parametrize("page", option_tables.PAGES, ids=name)
def test_option_tables_are_those_of_the_functions(page):
    assert page.read_text() == option_tables.rewritten(page), "run python -m tests.option_tables"


def test_every_method_has_a_table_of_options():
    pages = "".join(page.read_text() for page in option_tables.PAGES)
    tabled = {found[2] for found in option_tables.MARKED.finditer(pages)}
    assert {method.name for method in METHODS} <= tabled


def test_every_page_is_listed():
    indexes = {"validation": "docs/benchmarks.md", "methods": "docs/methods.md"}
    for page in PAGES[1:]:
        index = ROOT / indexes.get(page.parent.name, "README.md")
        assert f"({page.relative_to(index.parent).as_posix()}" in index.read_text()


def test_the_readme_lists_every_command(cli):
    commands = re.findall(r"^  (\w+)  ", cli("--help").out.partition("Commands:")[2], re.MULTILINE)
    assert "estimate" in commands
    assert [c for c in commands if f"[`{c}`](docs/" not in PAGES[0].read_text()] == []


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    names = [*localcov.__all__, *simulate.__all__]
    assert [n for n in names if not re.search(rf"(`|::: localcov\.\w*\.?){n}\b", page)] == []
