"""Shapes of gaps, and real scenes to cut them from."""

import numpy as np
import rasterio

#: Name: file, band and window. Known pixels in the window are the truth.
DEMS = {
    "Lidar, Carrizo": ("dem/carrizo_lidar.tif", 1, np.s_[200:712, :]),
    "ASTER, Exploradores": ("dem/exploradores_aster.tif", 1, np.s_[50:562, :512]),
    "SRTM, Pyrenees": ("dem/N42E001.hgt.zip", 1, np.s_[600:1112, 300:812]),
    "SRTM, White Mountains": ("dem/N44W072.hgt", 1, np.s_[600:1112, 600:1112]),
}
#: These had no part in choosing the constants of the variograms.
OTHER_DEMS = {
    "Lidar, Oso": ("dem/oso_lidar.tif", 1, np.s_[500:1012, 600:1112]),
    "Mount Rainier, 1970": ("change/rainier_1970.tif", 1, np.s_[150:662, 150:662]),
}
IMAGES = {
    "Landsat 7, Olinda, red": ("optical/olinda_etm.tif", 3, np.s_[:, :]),
    "Landsat 7, Olinda, infrared": ("optical/olinda_etm.tif", 4, np.s_[:, :]),
    "Landsat 7, Bahamas, green": ("optical/bahamas_rgb.tif", 2, np.s_[160:560, 180:580]),
    "Landsat 7, Broken Hill": ("optical/landsat7_slc_off_b4.nc", 1, np.s_[:400, 2200:2600]),
    "Sentinel-1 VH, power": ("sar/sentinel1_rtc_vh.tif", 1, np.s_[:, :]),
    "Sentinel-1 GRD, amplitude": ("odd/gcps_only.tif", 1, np.s_[200:600, 400:800]),
}


def read(folder, name, band=1, window=np.s_[:, :]):
    with rasterio.open(folder / name) as file:
        return file.read(band, masked=True)[window].astype(float).filled(np.nan)


def stripes(shape, slope=0.14):
    """Seven of every 32 rows, slanted like Landsat 7's."""
    rows, columns = np.indices(shape)
    return (rows + slope * columns) % 32 < 7


def disc(shape, y, x, radius):
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return (rows - y) ** 2 + (columns - x) ** 2 <= radius**2


def discs(shape, seed=0):
    """Discs of radius 3 to 12 that cover about a tenth of the raster."""
    gaps = np.zeros(shape, bool)
    for y, x, size in np.random.default_rng(seed).random((gaps.size // 2000, 3)):
        gaps |= disc(shape, y * shape[0], x * shape[1], 3 + 9 * size)
    return gaps
