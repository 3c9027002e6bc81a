"""Bad input gets one line that names the file, the cause and the remedy."""

import json

import numpy as np
import pytest
import rasterio.shutil
import zarr
from distributed import Client

import localcov
from localcov import LocalcovError
from tests.io.readers.made_rasters import gdal_file, labelled, surface

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
FIELD = surface((128, 160))


def refusal(path, **options):
    with pytest.raises(LocalcovError) as caught:
        localcov.open_raster(path, **options).compute()
    assert "\n" not in str(caught.value)
    return str(caught.value)


def write(path):
    if path.suffix in (".nc", ".nc4"):
        kind = "NETCDF4" if path.suffix == ".nc4" else "NETCDF3_CLASSIC"
        labelled(FIELD).to_netcdf(path, format=kind, engine="netcdf4")
    elif path.suffix == ".npy":
        np.save(path, FIELD)
    else:
        drivers = {".tif": "GTiff", ".asc": "AAIGrid", ".dat": "ENVI", ".jpg": "JPEG"}
        values = FIELD.astype("u1") if path.suffix == ".jpg" else FIELD
        gdal_file(path, values, driver=drivers[path.suffix])


@pytest.mark.parametrize("kept", [0, 10, 0.5, -30])
@pytest.mark.parametrize("suffix", [".tif", ".nc", ".nc4", ".npy", ".asc", ".dat", ".jpg"])
def test_truncated_file_is_named(tmp_path, suffix, kept):
    write(path := tmp_path / f"short{suffix}")
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2 if kept == 0.5 else kept])
    message = refusal(path)
    assert str(path) in message
    assert "truncated" in message or "empty" in message


def spoil(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 2000] = b"\xff" * 2000
    path.write_bytes(content)


def test_corrupt_piece_is_named_by_the_worker_that_finds_it(tmp_path):
    tiled = {"compress": "deflate", "tiled": True, "blockxsize": 32, "blockysize": 32}
    spoil(gdal_file(tmp_path / "a.tif", FIELD, **tiled))
    encoding = {"height": {"zlib": True, "chunksizes": (64, 80)}}
    labelled(FIELD).to_netcdf(tmp_path / "a.nc", encoding=encoding)
    spoil(tmp_path / "a.nc")
    labelled(FIELD).chunk(32).to_zarr(tmp_path / "a.zarr")
    chunk = tmp_path / "a.zarr/height/c/2/2"
    chunk.write_bytes(chunk.read_bytes()[:100])
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        for name in "a.tif", "a.nc", "a.zarr":
            assert f"cannot read {tmp_path / name}" in refusal(tmp_path / name)
        sound = localcov.open_raster(tmp_path / "a.zarr")[:64]
        np.testing.assert_array_equal(sound, FIELD[:64])


def test_vrt_names_the_file_that_is_gone(tmp_path):
    tile = gdal_file(tmp_path / "tile.tif", FIELD)
    rasterio.shutil.copy(tile, tmp_path / "a.vrt", driver="VRT")
    tile.unlink()
    assert "tile.tif" in refusal(tmp_path / "a.vrt")


def test_headers_that_promise_too_much(tmp_path):
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="2000000000" rasterYSize="2000000000">'
        '<VRTRasterBand dataType="Float32" band="1"/></VRTDataset>'
    )
    assert "2,000,000,000" in refusal(tmp_path / "a.vrt")
    zarr.create_array(tmp_path / "a.zarr", shape=(10**6,) * 2, chunks=(10**6,) * 2, dtype="f8")
    assert "memory" in refusal(tmp_path / "a.zarr")
    header = "ncols 900000\nnrows 900000\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n"
    (tmp_path / "a.asc").write_text(header)
    assert "truncated" in refusal(tmp_path / "a.asc")


def test_what_is_no_raster(tmp_path):
    assert "does not exist" in refusal(tmp_path / "absent.tif")
    assert "no file matches" in refusal(tmp_path / "*.tif")
    assert "holds no raster" in refusal(tmp_path)
    (tmp_path / "page.tif").write_text("<html>Please log in</html>")
    assert "not a raster" in refusal(tmp_path / "page.tif")
    (tmp_path / "a.csv").write_text("x,y,z\n0,0,1\n1,0,1\n0,1,1\n1,1,2\n")
    assert "is a table" in refusal(tmp_path / "a.csv")
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    assert "real numbers" in refusal(tmp_path / "objects.npy")
    labelled(FIELD)[0].to_netcdf(tmp_path / "line.nc")
    assert "no variable with two dimensions" in refusal(tmp_path / "line.nc")


def test_damaged_and_unfinished_stores(tmp_path):
    labelled(FIELD).to_zarr(path := tmp_path / "a.zarr")
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"] = {"localcov_format": 1, "localcov_complete": False}
    (path / "zarr.json").write_text(json.dumps(root))
    assert "--resume" in refusal(path)
    assert "--resume" in refusal(path / "height")
    (path / "zarr.json").write_text("{")
    assert f"cannot read {path}" in refusal(path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"band": 0}, "band must be"),
        ({"band": 3}, "from 1 to 2"),
        ({"var": "z"}, "use --band"),
        ({"nodata": "none"}, "nodata must be"),
        ({"bounds": (1, 2, 3)}, "four numbers"),
        ({"bounds": (3, 2, 1, 4)}, "rising order"),
        ({"bounds": (10, 45, 11, 46)}, "spans 500000 3996160 504800 4000000"),
    ],
)
def test_senseless_options(tmp_path, options, words):
    assert words in refusal(gdal_file(tmp_path / "a.tif", np.stack([FIELD] * 2)), **options)
