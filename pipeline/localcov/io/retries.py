"""Which failures of a server may pass, and how long to wait for that."""

import errno
import random
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from localcov.errors import LocalcovError, LocalcovWarning

#: Seconds before the second attempt. Each wait is twice the last, up to the longest.
FIRST_WAIT, LONGEST_WAIT = 0.1, 5.0
#: A failure that passes within this many seconds is not worth a word.
BRIEF = 2.0

_BUSY = (408, 429, 500, 502, 503, 504, 509, *range(520, 525))
# By name, since aiohttp, botocore, requests and Azure's client need not be installed.
_BROKEN = re.compile(
    "Connect|Disconnect|Timeout|Payload|HTTPClient|IncompleteRead|ResponseParser|ChunkedEncoding"
    "|Checksum|BadStatusLine|BadHttpMessage|Service(Request|Response)Error"
)
_UNREACHED = re.compile("ConnectionRefused|ClientConnector|EndpointConnection|gaierror")
_limit: ContextVar[float] = ContextVar("limit", default=float("inf"))

Result = TypeVar("Result")


class Outage(LocalcovError):
    """A store does not answer, and may do so again later."""


class GaveUp(Exception):
    """An outage outlasted our patience. It is no OSError, which fsspec may take for absence."""


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _is_named(error: BaseException, pattern: re.Pattern[str]) -> bool:
    return any(pattern.search(kind.__name__) for kind in type(error).__mro__)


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
    if any("Certificate" in type(each).__name__ for each in _chain(error)):
        return False
    return status_of(error) in _BUSY or any(
        isinstance(each, Outage | GaveUp)
        or _is_named(each, _BROKEN)
        or getattr(each, "errno", None) in (errno.EBUSY, 121)  # What s3fs makes of 503 and 500.
        for each in _chain(error)
    )


def patience() -> float:
    """For how many seconds an outage is waited out."""
    import dask
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get("localcov.patience", "2 minutes")))


@contextmanager
def waiting_at_most(seconds: float) -> Iterator[None]:
    """For work that its caller will try again, or that can be done without."""
    token = _limit.set(seconds)
    try:
        yield
    finally:
        _limit.reset(token)


class Attempts:
    """The attempts at one request to ``server``, which is named in a warning."""

    def __init__(self, server: str, has_answered: bool = True) -> None:
        self.server, self.has_answered = server, has_answered
        self.since: float | None = None
        self.wait, self.warned = FIRST_WAIT, False

    def pause_after(self, error: Exception) -> float:
        """Seconds until the next attempt. Raises if there is to be none."""
        from localcov.io.progress import duration

        if not is_outage(error) or any(isinstance(each, GaveUp) for each in _chain(error)):
            raise error
        self.since = self.since or time.monotonic()
        failing, limit = time.monotonic() - self.since, min(patience(), _limit.get())
        if not self.has_answered and any(_is_named(each, _UNREACHED) for each in _chain(error)):
            limit = min(limit, BRIEF)  # Most likely a mistake in the address.
        if failing >= limit or getattr(threading, "_SHUTTING_DOWN", False):  # As after Ctrl-C.
            raise GaveUp from error
        if failing > BRIEF and not self.warned:
            self.warned = True
            line = f"{self.server} is busy or does not answer. Trying again for {duration(limit)}"
            warnings.warn(line, LocalcovWarning, stacklevel=1)
        # At random, so that the workers of a cluster do not all come back at once.
        pause = max(self.wait * random.uniform(0.5, 1), _asked_wait(error))
        self.wait = min(2 * self.wait, LONGEST_WAIT)
        return min(pause, limit - failing)


def _asked_wait(error: BaseException) -> int:
    headers = (getattr(each, "headers", None) or {} for each in _chain(error))
    asked = (str(each.get("Retry-After", "")) for each in headers)
    return next((int(seconds) for seconds in asked if seconds.isdigit()), 0)


def patiently(request: Callable[[], Result], server: str) -> Result:
    """Make a request, and again for as long as it meets an outage and patience lasts."""
    attempts = Attempts(server)
    while True:
        try:
            return request()
        except Exception as error:
            pause = attempts.pause_after(error)
        time.sleep(pause)
