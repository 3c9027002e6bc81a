"""Archives, packed files, headers, and whole files that are no rasters."""

import gzip
import io
import pickle
import shutil
import tarfile
import zipfile

import numpy as np
import pytest

import localcov
from localcov import LocalcovError
from localcov.io.location import Location
from localcov.io.readers.archives import Unpacked
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, same, surface

FIELD = surface()


def tar(path, files, prefix=""):
    with tarfile.open(path, "w" + {".gz": ":gz", ".bz2": ":bz2"}.get(path.suffix, "")) as archive:
        for file in files:
            archive.add(file, prefix + file.name)
    return path


@pytest.mark.parametrize("prefix", ["", "./", "strip/"])
@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.tar.bz2"])
def test_a_member_of_a_tar_is_chosen_by_its_name(tmp_path, name, prefix):
    files = [
        gdal_file(tmp_path / "SETSM_2m_dem.tif", FIELD),
        gdal_file(tmp_path / "SETSM_2m_dem_10m.tif", FIELD[::5, ::5], transform=UTM @ UTM.scale(5)),
        gdal_file(tmp_path / "SETSM_2m_matchtag.tif", FIELD.astype("u1")),
    ]
    path = tar(tmp_path / name, files, prefix)
    before = set(tmp_path.iterdir())
    with pytest.raises(LocalcovError, match=f"{name}.*choose one of dem, dem_10m, matchtag"):
        localcov.open_raster(path)
    same(path, FIELD, var="dem")
    same(tar(path, files[:1], prefix), FIELD)
    assert set(tmp_path.iterdir()) == before


def test_a_folder_of_landsat_archives(tmp_path):
    (tmp_path / "scenes").mkdir()
    for day in 1, 17:
        scene = f"LC08_L2SP_042034_202003{day:02}_20200822_02_T1"
        bands = [gdal_file(tmp_path / f"{scene}_SR_B{n}.TIF", FIELD * n + day) for n in (4, 5)]
        tar(tmp_path / "scenes" / f"{scene}.tar", bands)
    same(tmp_path / "scenes", [FIELD * 5 + 1, FIELD * 5 + 17], var="B5")
    with pytest.raises(LocalcovError, match="choose one of B4, B5 with"):
        localcov.open_raster(tmp_path / "scenes")


def test_a_machine_without_the_copy_makes_its_own(tmp_path):
    labelled(FIELD).to_netcdf(tmp_path / "a.nc")
    (path := tmp_path / "a.nc.gz").write_bytes(gzip.compress((tmp_path / "a.nc").read_bytes()))
    sent = pickle.dumps(localcov.open_raster(path))
    shutil.rmtree(Unpacked(Location.of(path)).folder)
    np.testing.assert_array_equal(pickle.loads(sent), FIELD)


def test_members_stay_within_the_temporary_folder(tmp_path):
    source = gdal_file(tmp_path / "a.tif", FIELD)
    same(tar(tmp_path / "a.tar.gz", [source], f"{'../' * 9}{tmp_path}/out/"), FIELD)
    assert not (tmp_path / "out").exists()


def test_a_zip_of_files_with_different_variables(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "era5.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for names in ("t2m", "u10"), ("tp",):
            data = labelled(FIELD).to_dataset().assign({n: labelled(FIELD * len(n)) for n in names})
            data[list(names)].to_netcdf(tmp_path / "part.nc")
            archive.write(tmp_path / "part.nc", f"stream-{len(names)}.nc")
    same(path, FIELD * 2, var="tp")
    same(path, FIELD * 3, var="u10")
    for var in None, "sst":
        with pytest.raises(LocalcovError, match=r"era5.zip .* one of (tp, t2m, u10|t2m, u10, tp) "):
            localcov.open_raster(path, var=var)


@pytest.mark.parametrize("name", ["cube.bil", "cube", "cube.dat", "cube.refl"])
def test_an_envi_header_stands_for_its_data(tmp_path, name):
    gdal_file(tmp_path / name, FIELD, driver="ENVI")
    same(tmp_path / "cube.hdr", FIELD)
    same(tmp_path, FIELD)
    (tmp_path / name).unlink()
    with pytest.raises(LocalcovError, match="no data beside it"):
        localcov.open_raster(tmp_path / "cube.hdr")


def zipped(name):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(name, "text")
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"LASF" + bytes(400), "LAS point cloud"),
        (b"7z\xbc\xaf\x27\x1c" + bytes(99), "7-Zip"),
        (b"<!DOCTYPE html><html>Log in</html>", "web page"),
        (b'{"type": "FeatureCollection", "features": []}', "GeoJSON"),
        (b"GROUP = LANDSAT_METADATA_FILE\n", "metadata"),
        (b"MATLAB 5.0 MAT-file" + bytes(200), "MATLAB"),
        (b"".join(b"%d %d 3 4\n" % (n * 37 % 101, n * n % 89) for n in range(99)), "krige"),
        (zipped("roads.shp"), "roads.shp"),
        (np.random.default_rng(0).bytes(5000), "convert it"),
        (gzip.compress(b"Some notes.\n" * 99), "convert it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_whole_file_is_not_blamed(tmp_path, content, words):
    (path := tmp_path / "download").write_bytes(content)
    with pytest.raises(LocalcovError, match=words) as caught:
        localcov.open_raster(path)
    assert str(path) in str(caught.value)
    assert not {"truncated", "corrupt"} & {*str(caught.value).replace(":", " ").split()}


def test_a_whole_file_that_lacks_its_name_or_its_header(tmp_path):
    for name, words in ("tile.hgt", "N44W072.hgt"), ("a.flt", "put its .hdr"):
        np.full((1201, 1201), 300, ">i2").tofile(tmp_path / name)
        with pytest.raises(LocalcovError, match=words) as caught:
            localcov.open_raster(tmp_path / name)
        assert "truncated" not in str(caught.value)


def test_a_compression_that_is_lacking_is_not_called_corrupt(tmp_path):
    content = gdal_file(path := tmp_path / "a.tif", FIELD, compress="lzw").read_bytes()
    tag = b"\x03\x01\x03\x00\x01\x00\x00\x00"
    path.write_bytes(content.replace(tag + b"\x05\x00", tag + (50002).to_bytes(2, "little")))
    with pytest.raises(LocalcovError, match="unpack or convert it"):
        localcov.open_raster(path).compute()
