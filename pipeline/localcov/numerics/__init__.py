"""The mathematics and compiled building blocks that several methods share, and the array types."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Integers32 = NDArray[np.int32]
Bytes = NDArray[np.uint8]
Booleans = NDArray[np.bool_]
#: Each element is a set of up to 64 things, one to a bit.
BitSets = NDArray[np.uint64]


def cache_aligned(shape: tuple[int, ...], make: Callable[..., Floats32] = np.zeros) -> Floats32:
    """An array that starts on a cache line of 64 bytes, so that no vector lies across two."""
    # A large one gets whole huge pages, or its ends would be faulted in by thousands of small ones.
    line = 16 if (size := math.prod(shape)) < 2**23 else 2**19
    room = make(size + 2 * line, np.float32)
    return room[-room.ctypes.data // 4 % line :][:size].reshape(shape)
