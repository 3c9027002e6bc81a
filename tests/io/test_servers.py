"""Whatever a server does, a run gives the right result or one line."""

import itertools
import os
import shutil
import subprocess
import sys
import time
import zipfile

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from affine import Affine

import localcov
from localcov import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.io import servers
from localcov.run import tasks
from tests.io.flaky import FAULTS, serving
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, surface
from tests.run import toy
from tests.run.processes import free_ports

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
FULL = surface()
FIELD = np.where(np.arange(FULL.shape[0])[:, None] < 30, np.nan, FULL).astype(FULL.dtype)
#: Ten requests of a run meet one fault each. With this set, all meet them all, which takes minutes.
EVERY = bool(os.environ.get("LOCALCOV_EVERY_FAULT"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bucket")
    for name, inside in ("mask.tif", True), ("sidecar.tif", False):
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=inside),
            rasterio.open(gdal_file(folder / name, FULL), "r+") as file,
        ):
            file.write_mask(~np.isnan(FIELD))
    assert (folder / "sidecar.tif.msk").exists()
    data = labelled(FIELD)
    data.to_netcdf(folder / "a.nc", encoding={"height": {"zlib": True}})
    chunks = {"chunks": (30, FIELD.shape[1])}
    data.to_zarr(folder / "a.zarr", zarr_format=2, encoding={"height": chunks})
    shards = {"chunks": (15, FIELD.shape[1]), "shards": (45, FIELD.shape[1])}
    data.to_zarr(folder / "shards.zarr", encoding={"height": shards})
    localcov.ingest(data, folder / "own.zarr")
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.write(folder / "mask.tif", "mask.tif")
    for name, top in ("north", 0), ("south", 30):
        (folder / "tiles" / name).mkdir(parents=True)
        place = Affine(30, 0, UTM.c, 0, -30, UTM.f - 30 * top)
        gdal_file(folder / "tiles" / name / "a.tif", FIELD[top : top + 30], transform=place)
    return folder


@pytest.fixture(scope="module")
def shared(folder):
    with serving(folder) as server:
        yield server


@pytest.fixture
def server(shared, monkeypatch):
    monkeypatch.setattr(servers, "FIRST_WAIT", 0.001)
    shared.fail_once(None, None)
    shared.absent, shared.lists, shared.conditional = 404, True, True
    return shared


def read(server, protocol, name, **options):
    url, storage = server.place(protocol, name)
    return localcov.open_raster(url, storage_options=storage, **options).load()


def fail_each_request(server, run, all_of_them=False):
    run()
    count = len(server.requests)
    assert count > 4
    faults = itertools.cycle(FAULTS)
    for at in range(count) if EVERY or all_of_them else range(count - 1, -1, -(count // 10 + 1)):
        for fault in FAULTS if EVERY else [next(faults)]:
            server.fail_once(at, fault)
            try:
                run()
            except BaseException as error:
                error.add_note(f"after {fault} at {server.requests[at : at + 1]}")
                raise


@pytest.mark.parametrize(
    ("protocol", "name"),
    [
        *itertools.product(["http", "s3"], ["mask.tif", "sidecar.tif", "a.nc", "a.zarr"]),
        ("http", "own.zarr"),
        ("http", "shards.zarr"),
        ("http", "a.zip"),
        ("s3", "tiles/*/a.tif"),
    ],
)
def test_each_request_of_a_read_fails_in_turn(server, protocol, name):
    def run():
        raster = read(server, protocol, name)
        np.testing.assert_array_equal(raster, FIELD)
        assert Grid.of(raster).transform == expected.transform

    expected = Grid.of(localcov.open_raster(server.folder / name))
    fail_each_request(server, run, protocol == "http" and name == "mask.tif")


def test_each_request_of_a_write_fails_in_turn(server):
    def run():
        shutil.rmtree(server.folder / "out.zarr", ignore_errors=True)
        localcov.ingest(FIELD, "s3://bucket/out.zarr", storage_options=server.s3)
        toy.assert_copy(server.folder / "out.zarr", FIELD)

    fail_each_request(server, run)


@pytest.mark.parametrize("protocol", ["http", "s3"])
@pytest.mark.parametrize("name", ["sidecar.tif", "a.nc", "a.zarr"])
def test_an_outage_that_lasts_is_no_absence(server, protocol, name, refused, tmp_path):
    lost = (".msk", "a.nc", "height/1.0")
    server.fault = lambda _, request: 503 if request.path.endswith(lost) else None
    with dask.config.set({"localcov.patience": 0.05}), pytest.raises(servers.Outage) as caught:
        read(server, protocol, name)
    assert "does not exist" not in str(caught.value)


def test_a_longer_outage_is_told_and_waited_out(server, monkeypatch):
    monkeypatch.setattr(servers, "BRIEF", 0.05)
    end = time.monotonic() + 0.5
    server.fault = lambda number, _: 429 if number < 12 or time.monotonic() < end else None
    with pytest.warns(LocalcovWarning, match="Trying again for 2 min"):
        np.testing.assert_array_equal(read(server, "http", "mask.tif"), FIELD)


def test_a_run_outlasts_an_outage_of_its_input(server, monkeypatch, tmp_path):
    monkeypatch.setattr(servers, "BRIEF", 0)
    monkeypatch.setattr(tasks, "BRIEF", 0)
    raster = localcov.open_raster(f"{server.url}/mask.tif")
    server.requests.clear()
    server.fault = lambda number, _: 503 if number < 8 else None
    with pytest.warns(LocalcovWarning, match="Trying again"):
        localcov.ingest(raster, tmp_path / "a.zarr")
    toy.assert_copy(tmp_path / "a.zarr", FIELD)


def test_a_wrong_address_is_not_waited_for(refused, monkeypatch):
    monkeypatch.setattr(servers, "BRIEF", 0)
    assert "check the address" in refused("info", f"http://127.0.0.1:{free_ports(1)[0]}/a.tif")


@pytest.mark.parametrize(
    "pattern", ["tiles", "tiles/*/a.tif", "til*/*th/a.tif", "tiles/**/*.tif", "t?les/[ns]*/*"]
)
@pytest.mark.parametrize("absent", [404, 403])
def test_no_listing_is_lost_to_an_outage(server, pattern, absent):
    server.absent = absent
    np.testing.assert_array_equal(read(server, "s3", pattern), FIELD)
    for at in [n for n, request in enumerate(server.requests) if "list-type" in request]:
        server.fail_once(at, 503)
        np.testing.assert_array_equal(read(server, "s3", pattern), FIELD)


def test_retries_do_not_hold_up_the_exit():
    script = """
from concurrent.futures import ThreadPoolExecutor
from localcov.io.servers import retry

def request():
    raise ConnectionError

ThreadPoolExecutor(1).submit(retry, request, "a server")
"""
    env = os.environ | {"DASK_LOCALCOV__PATIENCE": "1 day"}
    subprocess.run([sys.executable, "-c", script], env=env, timeout=60, check=True)


@pytest.mark.parametrize(("code", "passes"), [(503, True), ("429", True), (401, False)])
def test_the_errors_of_gcsfs(code, passes):
    error = type("HttpError", (Exception,), {"code": code})()
    assert servers.is_outage(error) == passes


@pytest.mark.parametrize("protocol", ["http", "s3"])
@pytest.mark.parametrize("name", ["mask.tif", "sidecar.tif", "a.zarr", "own.zarr"])
def test_a_server_that_denies_what_it_lacks(server, protocol, name):
    server.absent, server.lists = 403, False
    assert not (server.folder / "a.zarr/height/0.0").exists()
    np.testing.assert_array_equal(read(server, protocol, name), FIELD)
    url, options = server.place(protocol, name)
    assert localcov.info(url, storage_options=options)["grid"]["shape"] == list(FIELD.shape)


@pytest.mark.parametrize("protocol", ["http", "s3"])
@pytest.mark.parametrize("name", ["sidecar.tif", "a.zarr"])
def test_a_true_denial_is_no_gap(server, protocol, name):
    server.fault = lambda _, request: (
        403 if request.path.endswith(("/sidecar.tif.msk", "/1.0")) else None
    )
    with pytest.raises(LocalcovError, match=name):
        read(server, protocol, name)

    server.absent, server.fault = 403, lambda *_: None
    url, options = server.place(protocol, name)
    raster = localcov.open_raster(url, storage_options=options)
    server.fault = lambda *_: 403  # The credentials expire.
    with pytest.raises(LocalcovError, match=name):
        raster.load()


def test_writing_to_a_server_with_no_conditional_writes_and_no_404(server):
    server.conditional, server.absent = False, 403
    localcov.ingest(FIELD, "s3://bucket/plain.zarr", storage_options=server.s3)
    localcov.ingest(FULL, "s3://bucket/plain.zarr", storage_options=server.s3, overwrite=True)
    toy.assert_copy(server.folder / "plain.zarr", FULL)
    localcov.export("s3://bucket/plain.zarr", "s3://bucket/plain.nc", storage_options=server.s3)
    np.testing.assert_array_equal(localcov.open_raster(server.folder / "plain.nc"), FULL)


@pytest.mark.parametrize("name", ["mask.tif", "a.nc"])
def test_a_signed_url_is_sent_to_the_letter(server, name):
    query = "?Credential=a%2Fb%2fc&Disposition=x%3B%20y%3D%22z%22&Signature=%7Ea%2B~_%3d"
    server.fault = lambda _, request: None if request.path.endswith(query) else 403
    np.testing.assert_array_equal(read(server, "http", name + query), FIELD)


def test_a_truncated_blosc_chunk_is_refused(tmp_path):
    noise = np.random.default_rng(0).integers(0, 255, (64, 64), "u1")  # It is stored as it is.
    xr.Dataset({"z": (("y", "x"), noise)}).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    assert zarr.open_array(tmp_path / "a.zarr/z").compressors[0].codec_id == "blosc"
    os.truncate(tmp_path / "a.zarr/z/0.0", 4000)
    with pytest.raises(LocalcovError, match="truncated"):
        localcov.open_raster(tmp_path / "a.zarr").load()
