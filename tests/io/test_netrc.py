"""Logins from .netrc, with two names of this machine for a data server and its login server."""

import base64
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import localcov
from tests.io.readers.made_rasters import gdal_file, same, surface

LOGIN = "Basic " + base64.b64encode(b"someone:dummy").decode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        port, login = self.server.server_port, self.headers["Authorization"]
        self.server.seen.add((self.headers["Host"].partition(":")[0], login))
        status, target, body = 302, f"http://localhost:{port}/login", b""
        if "ticket" in self.path:
            status, body = 200, self.server.content
        elif self.path == "/login":
            status, target = 302 if login == LOGIN else 401, f"http://127.0.0.1:{port}/a.tif?ticket"
        self.send_response(status)
        self.send_header("Location", target)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body * (self.command == "GET"))

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


def test_a_login_goes_only_to_the_host_that_is_named(tmp_path, monkeypatch):
    netrc, default = tmp_path / "netrc", "default login anyone password other\n"
    monkeypatch.setenv("NETRC", str(netrc))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.content = set(), gdal_file(tmp_path / "a.tif", surface()).read_bytes()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/a.tif"
        try:
            netrc.write_text(default)
            with pytest.raises(localcov.LocalcovError, match="netrc"):
                localcov.open_raster(url)
            netrc.write_text(f"machine localhost login someone password dummy\n{default}")
            same(url, surface())
        finally:
            server.shutdown()
    assert server.seen == {("127.0.0.1", None), ("localhost", None), ("localhost", LOGIN)}
