"""Which failures of a server may pass, and how long to wait for that."""

import errno
import math
import re
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

import tenacity

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.progress import duration

#: The most seconds between the first two attempts. This doubles each time, up to LONGEST_WAIT.
FIRST_WAIT, LONGEST_WAIT = 0.1, 5.0
#: An outage draws a warning once it has lasted this many seconds.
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
    """A server is busy or does not answer, so that a later attempt may succeed."""


class GaveUp(Exception):
    """An outage outlasted the retries. It is no OSError, which could be taken for absence."""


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
    policy = _Policy(server, has_answered)
    retrying = tenacity.Retrying(
        retry=tenacity.retry_if_exception(_is_worth_retrying),
        wait=policy.wait,
        stop=policy.stop,
        before_sleep=policy.warn,
    )
    try:
        return retrying(request)
    except tenacity.RetryError as error:
        raise GaveUp from error.__cause__


def _is_worth_retrying(error: BaseException) -> bool:
    gave_up = any(isinstance(each, GaveUp) for each in _chain(error))
    return isinstance(error, Exception) and is_outage(error) and not gave_up


@dataclass
class _Policy:
    """How long tenacity waits between the attempts at one request, and when it stops."""

    server: str
    has_answered: bool
    #: The time counts from the first failure, since a long transfer may have gone before it.
    first_failure: float = math.inf
    lasted: float = 0
    limit: float = 0
    warned: bool = False

    def wait(self, state: tenacity.RetryCallState) -> float:
        errors = list(_chain(state.outcome.exception() if state.outcome else None))
        self.first_failure = min(self.first_failure, now := time.monotonic())
        self.lasted, self.limit = now - self.first_failure, min(patience(), _limit.get())
        if not self.has_answered and any(_is_named(error, _UNREACHED) for error in errors):
            self.limit = min(self.limit, BRIEF)
        # At random, so that the workers of a cluster do not all come back at once.
        backoff = tenacity.wait_random_exponential(FIRST_WAIT, LONGEST_WAIT)(state)
        return min(max(backoff, *map(_retry_after, errors)), self.limit - self.lasted)

    def stop(self, state: tenacity.RetryCallState) -> bool:
        return state.upcoming_sleep <= 0 or _is_exiting()

    def warn(self, _: tenacity.RetryCallState) -> None:
        if self.lasted > BRIEF and not self.warned:
            self.warned = True
            line = f"{self.server} is busy or does not answer. Trying again for "
            warnings.warn(line + duration(self.limit), LocalcovWarning, stacklevel=1)


def _retry_after(error: BaseException) -> int:
    """The seconds that the server asked us to wait, or 0."""
    seconds = str((getattr(error, "headers", None) or {}).get("Retry-After", ""))
    return int(seconds) if seconds.isdigit() else 0


def _is_exiting() -> bool:
    """Whether Python waits for its threads to end, as after Ctrl-C. Pools then refuse work."""
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(int)
    except RuntimeError:
        return True
    return False
