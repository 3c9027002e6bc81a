"""A server on loopback that speaks plain HTTP and enough of S3, and fails on request."""

import hashlib
import threading
from contextlib import contextmanager
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit
from xml.etree import ElementTree

#: "cut" ends the body before its stated length. "short" states no length, so that nothing shows.
FAULTS = (503, 429, "drop", "cut", "short")


class Handler(BaseHTTPRequestHandler):
    """The server's folder is the bucket, and also /bucket/ on the web."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        server, url = self.server, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with server.lock:
            server.requests.append(f"{self.command} {self.path}")
            self.fault = server.fault(len(server.requests) - 1, self)
        if isinstance(self.fault, int):
            return self.error(self.fault)
        key = unquote(url.path).removeprefix("/bucket").lstrip("/")
        file, query = server.folder / key, parse_qs(url.query, keep_blank_values=True)
        if "list-type" in query:
            return self.listing(query) if server.lists else self.error(403)
        if self.command == "PUT":
            return self.put(file, body)
        if self.command in ("POST", "DELETE"):
            listed = ElementTree.fromstring(body).iterfind(".//{*}Key") if body else ()
            for each in [server.folder / name.text for name in listed] or [file]:
                if each.is_file():
                    each.unlink()
            return self.answer(200, b"<DeleteResult/>")
        return self.get(file) if file.is_file() else self.error(server.absent)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def get(self, file):
        content = file.read_bytes()
        headers = {"ETag": f'"{hashlib.md5(content).hexdigest()}"'}
        headers["Last-Modified"] = formatdate(file.stat().st_mtime, usegmt=True)
        if not (wanted := self.headers.get("Range")):
            return self.answer(200, content, headers)
        first, last = wanted.removeprefix("bytes=").split("-")
        part = (
            slice(int(first), int(last) + 1 if last else None) if first else slice(-int(last), None)
        )
        start, stop, _ = part.indices(len(content))
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(content)}"
        return self.answer(206, content[part], headers)

    def put(self, file, body):
        if "If-None-Match" in self.headers and not self.server.conditional:
            return self.error(501)
        if "If-None-Match" in self.headers and file.exists():
            return self.error(412)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(body)
        return self.answer(200, b"")

    def listing(self, query):
        prefix, root, entries = query.get("prefix", [""])[0], self.server.folder, {}
        for file in sorted(filter(lambda path: path.is_file(), root.rglob("*"))):
            if (key := file.relative_to(root).as_posix()).startswith(prefix):
                head, deeper, _ = key[len(prefix) :].partition("/")
                if deeper and query.get("delimiter") == ["/"]:
                    entries[
                        f"<CommonPrefixes><Prefix>{prefix}{head}/</Prefix></CommonPrefixes>"
                    ] = 0
                else:
                    content = file.read_bytes()
                    facts = f"<Size>{len(content)}</Size><ETag>{hashlib.md5(content).hexdigest()}"
                    entries[f"<Contents><Key>{key}</Key>{facts}</ETag></Contents>"] = 0
        self.answer(200, f"<ListBucketResult>{''.join(entries)}</ListBucketResult>".encode())

    def error(self, status):
        code = {403: "AccessDenied", 404: "NoSuchKey", 412: "PreconditionFailed"}
        code |= {429: "TooManyRequests", 501: "NotImplemented", 503: "ServiceUnavailable"}
        self.answer(status, f"<Error><Code>{code[status]}</Code></Error>".encode())

    def answer(self, status, body, headers=()):
        if self.fault in ("drop", "cut", "short"):
            self.close_connection = True
        if self.fault == "drop":
            return
        self.send_response(status)
        if self.fault != "short" or self.command == "HEAD":
            self.send_header("Content-Length", str(len(body)))
        for name, value in dict(headers).items():
            self.send_header(name, value)
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if self.fault in ("cut", "short") else body)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder, self.lock, self.requests = folder, threading.Lock(), []
        #: Given a request's number and its handler, one of `FAULTS`, another status, or None.
        self.fault = lambda number, request: None
        self.absent, self.lists, self.conditional = 404, True, True
        address = f"http://127.0.0.1:{self.server_port}"
        self.url = f"{address}/bucket"
        # A client that gives up at once, so that what is tested is localcov's own patience.
        config = {"retries": {"max_attempts": 0}, "request_checksum_calculation": "when_required"}
        self.s3 = {"endpoint_url": address, "key": "dummy", "secret": "dummy-secret"}
        self.s3["config_kwargs"] = config

    def place(self, protocol, name):
        """The URL of a file, and the storage options for it."""
        return (
            (f"s3://bucket/{name}", self.s3) if protocol == "s3" else (f"{self.url}/{name}", None)
        )

    def fail_once(self, at, fault):
        self.requests.clear()
        self.fault = lambda number, request: fault if number == at else None

    def handle_error(self, request, client_address):
        pass  # A client may hang up.


@contextmanager
def serving(folder):
    with Server(folder) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
