"""What the dashboard runs, and who may have it run, in Chromium."""

import http.client
import json
import os
import re
import socket
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import pytest
import xarray as xr
from playwright.sync_api import expect

import localcov
from tests.io.readers.made_rasters import gdal_file
from tests.view.browser import PATIENCE, Tab, running, served, visit
from tests.view.terrain import interrupt

WAIT = {"timeout": PATIENCE * 1000}


def status_of(url, **headers):
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=PATIENCE)
    connection.request("GET", f"/?{parts.query}", headers=headers)
    return connection.getresponse().status


@contextmanager
def forwarded(url, prefix, origin=None):
    """The address of a plain relay on another port, which takes ``prefix`` off each request."""

    def pump(source, target, edit):
        with suppress(OSError), source, target:
            while data := source.recv(2**16):
                target.sendall(edit(data))

    def accept():
        with suppress(OSError):
            while True:
                near, far = (
                    listener.accept()[0],
                    socket.create_connection(("127.0.0.1", urlsplit(url).port)),
                )
                for ends in (near, far, strip), (far, near, bytes):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    def strip(data):
        data = re.sub(rb"Origin: \S+", b"Origin: " + origin, data) if origin else data
        return re.sub(
            rb"^GET (\S*)",
            lambda m: (
                b"GET "
                + (
                    b"/" + m[1][len(prefix) :].lstrip(b"/")
                    if m[1].startswith(prefix.encode())
                    else b"/absent"
                )
            ),
            data,
        )

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}{prefix}/?{urlsplit(url).query}"


def test_only_the_token_runs_and_no_failure_locks_the_form(browser, dem, tmp_path):
    with served(dem, folder=tmp_path) as (server, url):
        assert status_of(url, Host="localhost.elsewhere.test") == 403
        assert status_of(url, Origin="http://elsewhere.test") == 403
        guest = Tab(browser, url.partition("?")[0])
        guest.wait_for("with its token")
        guest.wait_for_map()
        expect(guest.button()).to_have_count(0)
        guest.page.evaluate(  # There is no button, but a message can still be sent.
            "[...Bokeh.documents[0].all_models].find(m => m.spec && m.sent).sent ="
            """ ['{"action": "run", "values": {"out": "guest.zarr"}}']"""
        )

        tab = Tab(browser, url)
        (tmp_path / "file").touch()
        tab.control("Output").fill("file/inside/a.zarr")
        tab.button().click()
        tab.page.locator(".problem", has_text="file/inside").wait_for()
        guest.page.close()
        assert [path.name for path in tmp_path.iterdir()] == ["file"]

        tab.control("Output").fill("a.zarr")
        tab.control("Output").blur()
        expect(tab.problems()).to_have_count(0, **WAIT)
        tab.button().dblclick(delay=100)
        tab.wait_for("Wrote a.zarr")
        os.rename(tmp_path / "a.zarr", tmp_path / "b.zarr")
        tab.page.reload()
        expect(tab.button()).to_be_enabled(**WAIT)
        tab.page.locator(".problem", has_text="a.zarr").wait_for()
        expect(tab.control("Output")).to_have_value("a.zarr")
        assert not tab.faults
        assert "Traceback" not in server.said()
        tab.page.close()


def test_a_private_page_works_through_a_port_and_a_prefix(browser, maps):
    with served(maps, "--private", "--allow-host", "hub.test") as (_, url):
        assert status_of(url.partition("?")[0]) == status_of(url + "x") == 403
        assert status_of(url, Host="hub.test") == 200
        with forwarded(url, "/user/me/proxy") as other:
            tab = Tab(browser, other.replace("/?", "?"))
            tab.wait_for_map()
            tab.page.close()


def test_a_proxy_that_is_not_allowed_gets_advice(browser, maps):
    with served(maps) as (_, url), forwarded(url, "", origin=b"http://hub.test") as other:
        tab = Tab(browser, other)
        tab.wait_for("--allow-host")
        tab.page.close()


@pytest.mark.parametrize("kind", ["plain", "bands", "dates"])
def test_each_kind_of_raster_is_run_as_the_form_shows(browser, dem, months, tmp_path, kind):
    bands = gdal_file(tmp_path / "bands.tif", xr.load_dataarray(months).values[:3])
    path = {"plain": dem, "bands": bands, "dates": months}[kind]
    with visit(browser, path, folder=tmp_path) as tab:
        tab.wait_for_map()
        tab.page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        tab.control("Estimator").select_option("fill: gaps")
        if kind != "plain":
            tab.control("Borrow along").select_option(index=1)
        tab.control("Max distance").fill("90m" if kind != "bands" else "9")
        tab.button("Copy").click()
        tab.page.wait_for_function("getSelection().toString().includes('--max-distance')")
        command = tab.page.evaluate("navigator.clipboard.readText()")
        assert "--max-distance 9" in command
        assert ("--along" in command) == (kind != "plain")
        tab.button().click()
        tab.wait_for("Wrote ")
        expect(tab.problems()).to_have_count(0)
    options = json.loads(xr.open_zarr(tmp_path / command.split()[3]).attrs["localcov_options"])
    assert options["max_distance"] == 9
    assert options.get("along") == {"plain": None, "bands": "band", "dates": "time"}[kind]


def test_the_page_tells_of_no_workers_and_of_a_lost_scheduler(browser, dem, tmp_path):
    command = "distributed.cli.dask_scheduler", "--host=127.0.0.1", "--port=0", "--no-dashboard"
    with (
        running([*command, "--dashboard-address=127.0.0.1:0"], r"tcp://127\.0\.0\.1:\d+(?=\s)") as (
            scheduler,
            address,
        ),
        served(dem, "--scheduler", address, folder=tmp_path) as (server, url),
    ):
        tab = Tab(browser, url)
        tab.button().click()
        tab.wait_for("Warning: the scheduler has no workers")
        second = Tab(browser, url)
        second.page.locator("progress").wait_for()
        scheduler.kill()
        tab.page.locator(".problem", has_text="lost the dask scheduler").wait_for()
        expect(tab.button()).to_be_enabled(**WAIT)
        assert "Traceback" not in server.said()
        tab.page.close()
        second.page.close()


def test_a_run_whose_store_was_deleted_is_not_called_complete(browser, dem, tmp_path):
    raster, out = localcov.open_raster(dem), tmp_path / "maps.zarr"
    localcov.write(localcov.estimate(raster[:64, :64]), out)
    interrupt(localcov.estimate(raster, chunk=256), out, overwrite=True)
    with visit(browser, f"{out}.partial") as tab:
        tab.wait_for("nothing is writing this")
        os.rename(f"{out}.partial", tmp_path / "gone")
        tab.wait_for("its run did not complete")


def test_a_line_of_progress_does_not_outlive_its_server(browser, dem, tmp_path):
    out = tmp_path / "growing.zarr"
    interrupt(result := localcov.estimate(localcov.open_raster(dem), chunk=256), out)
    with served(out) as (server, url):
        tab = Tab(browser, url)
        tab.wait_for("nothing is writing this")

        def kill_the_server(progress):
            if progress.total and server.poll() is None:
                tab.wait_for("Filling in")
                server.kill()
                server.wait()

        localcov.write(result, out, resume=True, progress=kill_the_server)
        expect(tab.page.get_by_text("the connection may be lost")).to_be_visible(**WAIT)
        expect(tab.page.get_by_text("Filling in")).to_be_hidden()
        tab.page.close()
