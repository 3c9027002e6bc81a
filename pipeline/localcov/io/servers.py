"""File systems that wait out an outage, and never take one for the absence of a file.

Left to itself, fsspec says that a file is not there when a web server answers 503, and leaves out
of a listing a folder that it failed to read. So the retries sit beneath all that, in the few
methods that make requests.
"""

import asyncio
import inspect
import re
import uuid
from collections.abc import Callable
from functools import cache
from typing import Any
from urllib.parse import quote

from fsspec.asyn import AsyncFileSystem, sync_wrapper

from localcov.io.retries import Attempts, is_outage, status_of

_REQUESTS = ("info", "ls", "find", "isdir", "cat_file", "pipe_file", "put_file", "get_file", "rm")
_HOST = re.compile(r"https?://(?:[^/]*@)?([^/?]*)", re.IGNORECASE)
#: The servers that have answered this process.
_answered: set[object] = set()


def patient(system: Any) -> Any:
    """The same file system with retries, if it is of the kind that talks to a server."""
    if not isinstance(system, AsyncFileSystem):
        return system
    options = dict(system.storage_options)
    if "http" in system.protocol:
        from aiohttp import ClientTimeout

        options["client_kwargs"] = {
            "requote_redirect_url": False,  # A redirect often leads to a signed URL.
            # By default a stalled request is given five minutes, and so is a long download.
            "timeout": ClientTimeout(total=None, sock_connect=30, sock_read=60),
            **(options.get("client_kwargs") or {}),
        }
    kind: Any = type(system)
    return _patient_class(kind)(*system.storage_args, **options)


@cache
def _patient_class(base: Any) -> Any:
    methods: dict[str, Any] = {
        f"_{name}": _retried(getattr(base, f"_{name}")) for name in _REQUESTS
    }
    if "s3" in base.protocol:
        methods["_info"] = _or_by_listing(methods["_info"])
    for name in _REQUESTS:  # These were bound to the methods that are replaced.
        if inspect.iscoroutinefunction(inspect.unwrap(getattr(base, name))):
            methods[name] = sync_wrapper(methods[f"_{name}"])
    methods["_isfile"] = _is_file
    if "http" in base.protocol:
        methods |= {"_exists": _is_file, "encode_url": _as_given}
    return type(base)(base.__name__, (base,), methods)


def _retried(request: Callable[..., Any]) -> Callable[..., Any]:
    async def method(system: Any, path: Any, *arguments: Any, **options: Any) -> Any:
        host = _HOST.match(str(path))
        server = host[1] if host else system
        attempts = Attempts(host[1] if host else "the object store", server in _answered)
        while True:
            try:
                found = await request(system, path, *arguments, **options)
            except Exception as error:
                if not is_outage(error):
                    _answered.add(server)
                pause = attempts.pause_after(error)
            else:
                _answered.add(server)
                return found
            await asyncio.sleep(pause)

    return method


def _or_by_listing(info: Callable[..., Any]) -> Callable[..., Any]:
    """S3 denies absent keys also to those who may list only their own part of a bucket."""

    async def method(system: Any, path: str, *arguments: Any, **options: Any) -> Any:
        try:
            return await info(system, path, *arguments, **options)
        except PermissionError:
            if await system._isdir(path):  # This is denied too if we may not list.
                return {"name": system._strip_protocol(path), "type": "directory", "size": 0}
            try:
                await info(system, _surely_absent(path))
            except PermissionError:
                raise FileNotFoundError(path) from None
            except FileNotFoundError:
                pass
            raise

    return method


def _surely_absent(path: str) -> str:
    folder, _, name = path.rpartition("/")
    return f"{folder}/{uuid.uuid4().hex}-{name}"


async def _is_file(system: Any, path: str, **_: Any) -> bool:
    try:
        return bool((await system._info(path))["type"] == "file")
    except Exception as error:
        if is_outage(error):
            raise
        return False


def _as_given(system: Any, url: str) -> Any:
    """A signature holds for the very letters of a URL, so escapes in it are left as they are."""
    from yarl import URL

    if not (host := _HOST.match(url)) or not re.search(r"\?|%[0-9A-Fa-f]{2}", url[host.end() :]):
        return URL(url, encoded=system.encoded)
    rest = quote(url[host.end() :], safe="%/?#:@!$&'()*+,;=[]")
    return URL(str(URL(host[0])).rstrip("/") + rest, encoded=True)


def is_denied(error: BaseException) -> bool:
    """Whether a server refused a request, and would do so again."""
    status = status_of(error)
    if is_outage(error) or status in (404, 410):
        return False
    if isinstance(error, FileNotFoundError) and error.__cause__ is None:
        return False
    return status is not None or isinstance(error, PermissionError)


def hides_absence(system: Any, path: str) -> bool:
    """Whether the server also denies a name like ``path`` that it surely does not have.

    S3 does that to whoever may not list the bucket, and so do servers that want each URL signed.
    """
    try:
        system.cat_file(_surely_absent(path), start=0, end=1)
    except Exception as error:
        if is_outage(error):
            raise
        return is_denied(error)
    return False
