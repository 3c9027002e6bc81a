"""A STAC item collection like Sentinel-2's, with its assets, from given arrays."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from affine import Affine
from rasterio.transform import array_bounds
from rasterio.warp import transform_bounds
from shapely import box

from tests.io.readers.made_rasters import gdal_file

TEN_METRES = Affine(10, 0, 600_000, 0, -10, 5_000_040)
_TILED = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "zstd", "zstd_level": 1}


def sentinel2_items(folder, dates, red, nir, scl, *, transform=TEN_METRES, epsg=32633):
    """Write ``items.json``, with the assets B04, B08 and SCL beside it, and return its path.

    ``red``, ``nir`` and ``scl`` give an array for each date, and may be generators. The first two
    are reflectances with NaN for no data, which are stored as counts in steps of 0.0001. As on the
    Planetary Computer, those from 25 January 2022 on have an offset that is not declared. ``scl``
    covers the same ground at any resolution, such as with half the rows and columns.
    """
    features = []
    for date, *layers in zip(pd.to_datetime(list(dates)), red, nir, scl, strict=True):
        added, assets = date >= pd.Timestamp("2022-01-25"), {}
        name = f"S2A_MSIL2A_{date:%Y%m%dT%H%M%S}_R122_{epsg}"
        Path(folder, name).mkdir(parents=True, exist_ok=True)
        height, width = np.shape(layers[0])
        for key, values in zip(("B04", "B08", "SCL"), map(np.asarray, layers), strict=True):
            if key != "SCL":
                values = np.nan_to_num((np.round(values * 1e4) + 1000 * added).clip(1, 65535))
            own = transform @ Affine.scale(width / values.shape[1], height / values.shape[0])
            stored = values.astype("u1" if key == "SCL" else "u2")
            path = Path(folder, name, f"{key}.tif")
            gdal_file(path, stored, transform=own, crs=f"EPSG:{epsg}", nodata=0, **_TILED)
            assets[key] = {
                "href": f"./{name}/{key}.tif",
                "type": "image/tiff; application=geotiff",
                "roles": ["data"],
                "proj:shape": values.shape,
                "proj:transform": own[:6],
            }
        bounds = transform_bounds(epsg, 4326, *array_bounds(height, width, transform))
        properties = {
            "datetime": f"{date:%Y-%m-%dT%H:%M:%S}Z",
            "proj:epsg": epsg,
            "s2:processing_baseline": "05.10" if added else "03.01",
        }
        features.append(
            {"type": "Feature", "stac_version": "1.0.0", "id": name, "links": [], "bbox": bounds}
            | {"geometry": box(*bounds).__geo_interface__, "properties": properties}
            | {"assets": assets}
        )
    return save_items(Path(folder, "items.json"), features)


def save_items(path, features):
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path
