"""Zarr chunks that are decoded without the library give what the library gives."""

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, TransposeCodec

import localcov


@pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": BloscCodec()},
        {"serializer": BytesCodec(endian="big")},
        {"filters": [TransposeCodec(order=(0, 2, 1))]},
        {"shards": (2, 8, 8)},
        {"zarr_format": 2, "dtype": ">f4", "compressors": numcodecs.Blosc()},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 2, "filters": [numcodecs.Shuffle(4)]},
    ],
)
def test_any_encoding_is_read_as_it_was_written(tmp_path, options):
    values = np.arange(3 * 11 * 14, dtype="f4").reshape(3, 11, 14)
    values[:2, :4, :4] = np.nan  # A chunk that is not stored.
    options = {"dtype": "f4", "chunks": (2, 4, 4), "fill_value": np.nan} | options
    zarr.create_array(tmp_path / "in.zarr", shape=values.shape, **options)[:] = values
    raster = localcov.open_raster(tmp_path / "in.zarr")
    np.testing.assert_array_equal(raster, values)
    np.testing.assert_array_equal(raster[1:, 3:9, 5:], values[1:, 3:9, 5:])
