"""Draw docs/images/demo.png and dashboard.png: ``python -m tests.view.pictures``."""

import tempfile
from io import BytesIO
from pathlib import Path

from PIL import Image

import localcov
from tests.view.browser import Tab, chromium, served

IMAGES = Path(__file__).parents[2] / "docs" / "images"


def keep(picture, name, width, height=10_000):
    """Save a small copy, with a palette."""
    image = Image.open(picture).convert("RGB")
    image.thumbnail((width, height), Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=4).save(IMAGES / name, optimize=True)


def main():
    with tempfile.TemporaryDirectory() as folder:
        localcov.demo(folder)
        keep(Path(folder, "maps.png"), "demo.png", 1000)
        with served("maps.zarr", folder=folder) as (_, url), chromium() as browser:
            tab = Tab(browser, url, (1366, 800))
            tab.wait_for_map()
            tab.click(-84.225, 36.565)
            tab.wait_for("alpha = ")
            tab.wait_for("ν = ")
            tab.page.mouse.move(0, 0)
            tab.page.wait_for_timeout(1500)
            keep(BytesIO(tab.page.screenshot(full_page=True)), "dashboard.png", 1366)


if __name__ == "__main__":
    main()
