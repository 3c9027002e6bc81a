"""Rasters behind URLs, on a server of our own."""

import gc
import pickle
import threading
import traceback
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask
import fsspec
import h5py
import numpy as np
import pytest
import rasterio.shutil
from affine import Affine

import localcov
from localcov.ground.grid import Grid
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, surface

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
FIELD = surface()
NAMES = ["a.tif", "a.vrt", "a.asc", "a.nc", "a3.nc", "a.npy", "a.zarr"]


class Handler(SimpleHTTPRequestHandler):
    """Sends parts of files, except under /whole/. Under /private/ it wants a token."""

    def do_GET(self):
        wanted = self.headers.get("Range")
        path = Path(self.translate_path(self.path))
        if not (wanted and path.is_file()) or self.path.startswith("/whole/"):
            return super().do_GET()
        if not self.allowed():
            return None
        first, last = map(int, wanted.removeprefix("bytes=").split("-"))
        content = path.read_bytes()[first : last + 1]
        self.server.sent += len(content)
        self.send_response(206)
        self.send_header("Content-Length", str(len(content)))
        self.send_header("Content-Range", f"bytes {first}-{last}/*")
        self.end_headers()
        return self.wfile.write(content)

    def send_head(self):
        return super().send_head() if self.allowed() else None

    def allowed(self):
        if self.path.startswith("/private/") and "sesame" not in self.path + str(self.headers):
            self.send_error(403)
            return False
        return True

    def translate_path(self, path):
        return super().translate_path(path.removeprefix("/whole").removeprefix("/private"))

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    gdal_file(folder / "a.tif", FIELD)
    for name, driver in ("a.vrt", "VRT"), ("a.asc", "AAIGrid"):
        rasterio.shutil.copy(folder / "a.tif", folder / name, driver=driver)
    labelled(FIELD).to_netcdf(folder / "a.nc", encoding={"height": {"zlib": True}})
    labelled(FIELD).to_netcdf(folder / "a3.nc", format="NETCDF3_CLASSIC")
    labelled(FIELD).to_zarr(folder / "a.zarr")
    np.save(folder / "a.npy", FIELD)
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        server.sent, server.url = 0, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("prefix", ["", "/whole"])
@pytest.mark.parametrize("name", NAMES)
def test_over_http(server, prefix, name):
    raster = pickle.loads(pickle.dumps(localcov.open_raster(f"{server.url}{prefix}/{name}")))
    np.testing.assert_array_equal(raster, FIELD)
    if name in NAMES[:3]:
        assert Grid.of(raster).transform == UTM
        assert "UTM" in Grid.of(raster).crs_wkt


def test_any_file_system_and_its_patterns(folder, tmp_path):
    memory, root = fsspec.filesystem("memory"), f"/{tmp_path.name}"
    memory.put(str(folder), root, recursive=True)
    below = Affine(30, 0, UTM.c, 0, -30, UTM.f - 30 * 60)
    memory.put(str(gdal_file(tmp_path / "b.tif", -FIELD, transform=below)), f"{root}/b.tif")
    try:
        for name in NAMES:
            np.testing.assert_array_equal(localcov.open_raster(f"memory://{root}/{name}"), FIELD)
        tiles = localcov.open_raster(f"memory://{root}/[ab].tif")
        np.testing.assert_array_equal(tiles, np.vstack([FIELD, -FIELD]))
    finally:
        memory.rm(root, recursive=True)


@pytest.mark.parametrize("pattern", ["my tiles/*/*.tif", "my%20tiles/**/*.tif", "my*/*/a*"])
def test_a_pattern_on_a_web_server(server, folder, pattern):
    for row, name in enumerate(["north", "the south"]):
        (folder / "my tiles" / name).mkdir(parents=True, exist_ok=True)
        place = UTM @ Affine.translation(0, 60 * row)
        gdal_file(folder / "my tiles" / name / "a b.tif", FIELD + row, transform=place)
    tiles = localcov.open_raster(f"{server.url}/{pattern}")
    np.testing.assert_array_equal(tiles, np.vstack([FIELD, FIELD + 1]))


def test_threads_fetch_only_the_parts_they_need(server, folder):
    field = surface((1024, 2048))
    path = gdal_file(folder / "large.tif", field, tiled=True)
    raster = localcov.open_raster(f"{server.url}/large.tif")
    server.sent = 0
    np.testing.assert_array_equal(raster[600:700, 600:700], field[600:700, 600:700])
    assert 0 < server.sent < path.stat().st_size / 8
    fresh = (localcov.open_raster(f"{server.url}/a.tif", nodata=n) for n in range(16))
    for found in dask.compute(*fresh, num_workers=8):
        np.testing.assert_array_equal(found, FIELD)


def test_h5py_garbage_does_not_block_a_remote_read(server, monkeypatch):
    spare, allowed = [h5py.h5s.create_simple((1,)) for _ in range(200)], Handler.allowed

    def littering(handler):
        cycle = [spare.pop()]
        cycle.append(cycle)
        del cycle
        return [[] for _ in range(5000)] and allowed(handler)  # Enough to start a collection.

    monkeypatch.setattr(Handler, "allowed", littering)
    np.testing.assert_array_equal(localcov.open_raster(f"{server.url}/a.nc"), FIELD)
    assert gc.isenabled()


@pytest.mark.parametrize("how", ["query", "password", "header"])
@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_credentials_are_used_and_never_shown(server, folder, capfd, how, name):
    def attempt(name):
        url, options = f"{server.url}/private/{name}", None
        if how == "query":
            url += "?signature=sesame"
        elif how == "password":
            url = f"{server.url}/{name}".replace("//", "//me:sesame@")
        else:
            options = {"headers": {"Authorization": "Bearer sesame"}}
        return localcov.open_raster(url, storage_options=options)

    (copy := folder / f"{how}-{name}").write_bytes((folder / name).read_bytes())
    raster = attempt(copy.name)
    np.testing.assert_array_equal(raster, FIELD)
    shown = [raster, raster.encoding, dict(raster.data.dask)]
    copy.unlink()
    for failing in raster.compute, partial(attempt, "absent.tif"):
        with pytest.raises(localcov.LocalcovError, match=r"127\.0\.0\.1") as caught:
            failing()
        shown.append(traceback.format_exception(caught.value.with_traceback(None)))
    assert "sesame" not in repr(shown) + "".join(capfd.readouterr())
