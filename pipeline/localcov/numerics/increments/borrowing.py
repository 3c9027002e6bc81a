"""Working arrays, and compiled functions that only borrow them."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

_Function = TypeVar("_Function", bound=Callable[..., Any])


def borrowing(compiled: _Function) -> _Function:
    """Let a function from `localcov.numerics.jit` count no references. It cannot make an array.

    Numba's counts are atomic. In a short function that is handed many arrays, they take longer
    than its arithmetic.
    """
    getattr(compiled, "targetoptions", {})["_nrt"] = False  # Without the JIT there are none.
    return compiled


def lined_up(shape: tuple[int, ...], make: Callable[..., Any] = np.zeros) -> NDArray[np.float32]:
    """An array that starts on a cache line, so that no vector lies across two."""
    room = make(math.prod(shape) + 16, np.float32)
    return room[-room.ctypes.data // 4 % 16 :][: math.prod(shape)].reshape(shape)
