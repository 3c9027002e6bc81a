"""A made year of fields under clouds, as Sentinel-2 would see it, with its truth."""

import numpy as np
import pandas as pd
import rasterio.features
import shapely
from scipy import ndimage, spatial

from localcov.io.vectors.files import write_geopackage
from tests.io.readers.made_stac import TEN_METRES, sentinel2_items


def smooth(random, side, width):
    """Noise of sd 1 with features of about this width."""
    step = max(width // 3, 1)
    cells = ndimage.gaussian_filter(random.normal(size=(side // step + 12,) * 2), width / step)
    zoomed = ndimage.zoom(cells.astype("f4") / cells.std(), step, order=1)
    return zoomed[:side, :side]


class Farmland:
    """Fields some 30 pixels across. Each has one of four crops, and is a little early or late."""

    def __init__(self, side=192, count=73, seed=0):
        self.side, self.seed, random = side, seed, np.random.default_rng(seed)
        self.dates = pd.date_range("2023-01-03 10:30", periods=count, freq="5D")
        middles = random.uniform(0, side, (side**2 // 900 + 2, 2))
        pixels = np.indices((side, side)).reshape(2, -1).T
        self.fields = spatial.KDTree(middles).query(pixels)[1].reshape(side, side).astype("i4")
        crops = np.array([[125, 45, 0.6], [165, 35, 0.65], [215, 35, 0.7], [180, 130, 0.5]])
        self.peak, self.width, self.height = crops[random.integers(4, size=len(middles))].T
        self.peak = self.peak + random.normal(0, 8, len(middles))
        self.vigour = 1 + 0.06 * smooth(random, side, 3)

    def ndvi(self, date):
        """The truth on any day, without the day's own noise."""
        season = self.height * np.exp(-(((date.day_of_year - self.peak) / self.width) ** 2))
        return 0.15 + season.astype("f4")[self.fields] * self.vigour

    def image(self, index):
        """The NDVI that is seen, with haze round the clouds, and where those are."""
        random = np.random.default_rng((self.seed, index))
        ndvi = self.ndvi(self.dates[index]) + 0.008 * smooth(random, self.side, 20)
        ndvi += random.normal(0, 0.01) + random.normal(0, 0.012, ndvi.shape)
        cloud = smooth(random, self.side, 24) + random.normal(-0.9, 1.4)
        return ndvi * (1 - 0.8 * np.clip(1 + 8 * cloud, 0, 1) ** 3), cloud > 0

    def write(self, folder, fields=6):
        """Write ``items.json`` and ``fields.gpkg``, which has the largest fields."""
        images = (self.image(index) for index in range(len(self.dates)))
        seen = [(ndvi.astype("f2"), cloud[::2, ::2]) for ndvi, cloud in images]
        red = (0.2 - 0.2 * ndvi.astype("f4") for ndvi, _ in seen)
        nir = (0.2 + 0.2 * ndvi.astype("f4") for ndvi, _ in seen)
        sentinel2_items(folder, self.dates, red, nir, (4 + 5 * cloud for _, cloud in seen))
        largest = np.argsort(-np.bincount(self.fields.ravel()))[:fields]
        chosen = np.isin(self.fields, largest)
        found = rasterio.features.shapes(self.fields, chosen, transform=TEN_METRES)
        shapes = np.array([shapely.geometry.shape(shape) for shape, _ in found])
        names = pd.DataFrame({"name": [f"Field {n + 1}" for n in range(len(shapes))]})
        write_geopackage(f"{folder}/fields.gpkg", shapes, names, "EPSG:32633")


if __name__ == "__main__":
    Farmland().write(".")
