"""Requests to a web server or an object store, which wait out an outage.

Left to itself, fsspec says that a file is not there when a web server answers 503, and leaves out
of a listing a folder that it failed to read. So `Server` calls only those of fsspec's methods that
let an error through, retries them, and builds the others from them.
"""

import base64
import errno
import math
import netrc
import os
import re
import time
import uuid
from collections.abc import Awaitable, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar
from urllib.parse import quote

import fsspec
import tenacity
from fsspec.utils import glob_translate

from localcov.errors import LocalcovError, warn
from localcov.io.progress import duration

#: The most seconds between the first two attempts. This doubles each time, up to LONGEST_WAIT.
FIRST_WAIT, LONGEST_WAIT = 0.1, 5.0
#: An outage draws a warning once it has lasted this many seconds.
BRIEF = 2.0

_BUSY = (408, 429, 500, 502, 503, 504, 509, *range(520, 525))
# By name, since aiohttp, botocore, requests and Azure's client need not be installed.
_BROKEN = (
    "Connect|Disconnect|Timeout|Payload|HTTPClient|IncompleteRead|ResponseParser|ChunkedEncoding"
    "|Checksum|BadStatusLine|BadHttpMessage|Service(Request|Response)Error"
)
_UNREACHED = "ConnectionRefused|ClientConnector|EndpointConnection|gaierror"
_limit: ContextVar[float] = ContextVar("limit", default=math.inf)
_HOST = re.compile(r"https?://(?:[^/]*@)?([^/?]*)", re.IGNORECASE)
#: The web hosts and object stores that have answered this process.
_answered: set[object] = set()

#: What fsspec tells of a file or a folder: its ``name``, ``type`` and ``size``, and maybe more.
Entry = dict[str, Any]
Result = TypeVar("Result")


class Outage(LocalcovError):
    """A server is busy or does not answer, so that a later attempt may succeed."""


class GaveUp(Exception):
    """An outage outlasted the retries. It is no OSError, which could be taken for absence."""


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _caused_by(error: BaseException, pattern: str) -> bool:
    """Whether the name of a class in the chain of errors matches ``pattern``."""
    kinds = (kind for each in _chain(error) for kind in type(each).__mro__)
    return any(re.search(pattern, kind.__name__) for kind in kinds)


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an error of aiohttp, s3fs, gcsfs or adlfs."""
    for each in _chain(error):
        found = [getattr(each, name, None) for name in ("status", "status_code")]
        if type(each).__name__ == "HttpError":
            found.append(getattr(each, "code", None))
        if isinstance(response := getattr(each, "response", None), dict):
            found.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
        for status in map(str, found):
            if status.isdigit() and 400 <= int(status) < 600:
                return int(status)
    return None


def is_outage(error: BaseException) -> bool:
    """Whether a lost connection or a busy server lies behind ``error``."""
    if _caused_by(error, "Certificate"):
        return False
    numbers = [getattr(each, "errno", None) for each in _chain(error)]
    s3_busy = errno.EBUSY in numbers or 121 in numbers  # What s3fs makes of 503 and 500.
    return s3_busy or status_of(error) in _BUSY or _caused_by(error, f"Outage|GaveUp|{_BROKEN}")


@contextmanager
def suppress_unless_outage(kind: type[Exception] = Exception) -> Iterator[None]:
    """As `contextlib.suppress`. An outage is raised, since it tells nothing about the file."""
    try:
        yield
    except kind as error:
        if is_outage(error):
            raise


def is_denied(error: BaseException) -> bool:
    """Whether a server refused a request, and would do so again."""
    status = status_of(error)
    absent = isinstance(error, FileNotFoundError) and error.__cause__ is None
    if absent or status in (404, 410) or is_outage(error):
        return False
    return status is not None or isinstance(error, PermissionError)


def patience() -> float:
    """For how many seconds an outage is waited out."""
    import dask.utils

    return float(dask.utils.parse_timedelta(dask.config.get("localcov.patience", "2 minutes")))


@contextmanager
def waiting_at_most(seconds: float) -> Iterator[None]:
    """Shorten the retries, for work that the caller will try again or can do without."""
    token = _limit.set(seconds)
    try:
        yield
    finally:
        _limit.reset(token)


def retry(request: Callable[[], Result], server: str, has_answered: bool = True) -> Result:
    """Make a request, and repeat it while it meets an outage, for up to `patience` seconds.

    ``server`` is named in a warning. If it cannot be reached and never ``has_answered``, the
    address is most likely wrong, and so it is tried only briefly.
    """
    first_failure, warned = math.inf, False

    def seconds_to_wait(state: tenacity.RetryCallState) -> float:
        nonlocal first_failure, warned
        error: Any = state.outcome and state.outcome.exception()
        # The time counts from the first failure, since a long transfer may have gone before it.
        first_failure = min(first_failure, now := time.monotonic())
        lasted, limit = now - first_failure, min(patience(), _limit.get())
        if not has_answered and _caused_by(error, _UNREACHED):
            limit = min(limit, BRIEF)
        if lasted >= limit or _is_exiting():
            raise GaveUp from error
        if lasted > BRIEF and not warned:
            warned = True
            warn(f"{server} is busy or does not answer. Trying again for {duration(limit)}")
        # At random, so that the workers of a cluster do not all come back at once.
        backoff = tenacity.wait_random_exponential(FIRST_WAIT, LONGEST_WAIT)(state)
        return min(max(backoff, *map(_retry_after, _chain(error))), limit - lasted)

    on_outage = tenacity.retry_if_exception(_is_worth_retrying)
    return tenacity.Retrying(retry=on_outage, wait=seconds_to_wait)(request)


def _is_worth_retrying(error: BaseException) -> bool:
    return isinstance(error, Exception) and is_outage(error) and not _caused_by(error, "GaveUp")


def _retry_after(error: BaseException) -> int:
    """The seconds that the server asked us to wait, or 0."""
    seconds = str((getattr(error, "headers", None) or {}).get("Retry-After", ""))
    return int(seconds) if seconds.isdigit() else 0


def _is_exiting() -> bool:
    """Whether Python waits for its threads to end, as after Ctrl-C. Pools then refuse work."""
    with suppress(RuntimeError), ThreadPoolExecutor(1) as pool:
        pool.submit(int)
        return False
    return True


def web_options(options: dict[str, Any]) -> dict[str, Any]:
    """The user's storage options for a web server, with those that `Server` needs."""
    from aiohttp import ClientTimeout

    client = {
        "requote_redirect_url": False,  # A redirect often leads to a signed URL.
        # By default a stalled request is given five minutes, and so is a long download.
        "timeout": ClientTimeout(total=None, sock_connect=30, sock_read=60),
        "middlewares": (_with_netrc_login,),
        **(options.get("client_kwargs") or {}),
    }
    return options | {"client_kwargs": client, "encoded": True}  # `_escaped` encodes the URLs.


async def _with_netrc_login(request: Any, send: Callable[[Any], Awaitable[Any]]) -> Any:
    """Send a request, or one step of its redirects, with the login that .netrc has for its host."""
    # aiohttp's own `trust_env` would also send the file's `default` login, to every host.
    with suppress(OSError, UnicodeError, netrc.NetrcParseError):
        hosts = netrc.netrc(os.path.expanduser(os.environ.get("NETRC", "~/.netrc"))).hosts
        for host, (user, _, password) in hosts.items():
            if host != "default" and host.lower() == request.url.host:
                login = base64.b64encode(f"{user}:{password}".encode()).decode()
                request.headers.setdefault("Authorization", f"Basic {login}")
    return await send(request)


class Server:
    """The methods of an fsspec file system that localcov uses, with retries."""

    def __init__(self, system: fsspec.AbstractFileSystem) -> None:
        self.system, self.web = system, "http" in system.protocol
        self.invalidate_cache = system.invalidate_cache
        self.open = partial(self._request, "open")
        self.cat_file = partial(self._request, "cat_file")
        self.pipe_file = partial(self._request, "pipe_file")
        self.put_file = partial(self._request, "put_file")
        self.ls = partial(self._request, "ls")

    def _request(self, method: str, path: str, *arguments: Any, **options: Any) -> Any:
        host = _HOST.match(path)
        server, shown = (host[1], host[1]) if host else (self.system, "the object store")
        request = partial(getattr(self.system, method), _escaped(path), *arguments, **options)
        try:
            found = retry(request, shown, has_answered=server in _answered)
        except Exception as error:
            if not is_outage(error):
                _answered.add(server)
            raise
        _answered.add(server)
        return found

    def info(self, path: str) -> Entry:
        try:
            return dict(self._request("info", path))
        except PermissionError:
            if "s3" not in self.system.protocol:
                raise
            # S3 denies absent keys, and so folders, to those who may list only part of a bucket.
            if self._request("isdir", path):  # This is denied too if we may not list.
                return {"name": path, "type": "directory", "size": 0}
            if hides_absence(self, path):
                raise FileNotFoundError(path) from None
            raise

    def _type(self, path: str) -> str | None:
        with suppress(FileNotFoundError):
            return str(self.info(path)["type"])
        return None

    def exists(self, path: str) -> bool:
        return self._type(path) is not None

    def isdir(self, path: str) -> bool:
        return self._type(path) == "directory"

    def isfile(self, path: str) -> bool:
        """Whether there is such a file, which we may read."""
        with suppress_unless_outage():
            return self._type(path) == "file"
        return False

    def rm(self, path: str, recursive: bool) -> None:
        try:
            self._request("rm", path, recursive=recursive)
        except PermissionError:
            if self.exists(path):
                raise

    def find(self, path: str, maxdepth: int | None = None, detail: bool = False) -> Any:
        """The files in a folder and its subfolders, by name."""
        if maxdepth is None:  # An object store has one listing for all depths.
            return self._request("find", path, detail=detail)
        entries = self._walk(self._entries(path), maxdepth)
        files = {entry["name"]: entry for entry in entries if entry["type"] != "directory"}
        return files if detail else sorted(files)

    def glob(self, pattern: str) -> list[str]:
        if "**" in pattern and not self.web:  # This too is one listing.
            return list(self._request("glob", pattern))
        fixed = re.split(r"[*[]" if self.web else r"[*?[]", pattern)[0]
        folder, _, prefix = fixed.rpartition("/")
        # An object store can list just the names with a prefix. If that fails, fsspec finds none.
        by_prefix = prefix and not self.web and self._request("glob", f"{fixed}*", detail=True)
        top = by_prefix.values() if by_prefix else self._entries(f"{folder}/")
        below = pattern.removeprefix(f"{folder}/").rstrip("/")
        depth = math.inf if "**" in below else below.count("/") + 1
        matches, start = re.compile(glob_translate(below)).match, _escaped(f"{folder}/")
        names = {entry["name"].rstrip("/").removeprefix(start) for entry in self._walk(top, depth)}
        return [f"{folder}/{name}" for name in sorted(names) if matches(name)]

    def _entries(self, folder: str) -> list[Entry]:
        """What a folder holds; nothing if it is absent or may not be listed."""
        own = _escaped(folder).rstrip("/")
        with suppress(FileNotFoundError, PermissionError):
            entries = self.ls(folder, detail=True)
            return [entry for entry in entries if entry["name"].rstrip("/") != own]
        return []

    def _walk(self, entries: Iterable[Entry], depth: float) -> Iterator[Entry]:
        for entry in entries:
            yield entry
            if entry["type"] == "directory" and depth > 1:
                yield from self._walk(self._entries(entry["name"]), depth - 1)


def _escaped(path: str) -> str:
    """A URL as it is sent. A signature holds for its very letters, so escapes in it are kept."""
    if not (host := _HOST.match(path)):
        return path
    from yarl import URL

    if not re.search(r"\?|%[0-9A-Fa-f]{2}", rest := path[host.end() :]):
        return str(URL(path))
    return str(URL(host[0])).rstrip("/") + quote(rest, safe="%/?#:@!$&'()*+,;=[]")


def hides_absence(system: Server | fsspec.AbstractFileSystem, path: str) -> bool:
    """Whether the server also denies a name like ``path`` that it surely does not have."""
    # S3 does that to whoever may not list the bucket, and so do servers that want each URL signed.
    folder, _, name = path.rpartition("/")
    try:
        system.cat_file(f"{folder}/{uuid.uuid4().hex}-{name}", start=0, end=1)
    except Exception as error:
        if is_outage(error):
            raise
        return is_denied(error)
    return False
