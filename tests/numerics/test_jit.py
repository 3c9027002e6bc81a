"""`borrowed` gives the same memory, without a reference count."""

from typing import NamedTuple

import numba
import numpy as np

from localcov.numerics.jit import borrowed


class Record(NamedTuple):
    values: np.ndarray
    step: int
    more: tuple


@numba.njit
def bump(record):
    record = borrowed(record)
    record.values[0] += record.step
    record.more[1][-1] = record.more[0]
    return record.values, record.more[1]


def test_borrowed_arrays_share_memory_and_have_no_owner():
    whole, strided = np.zeros((2, 3), "f4"), np.zeros(6)[::2]
    uncounted, counted = bump(Record(whole, 2, (0.5, strided)))
    assert whole.tolist() == [[2, 2, 2], [0, 0, 0]]
    assert strided.tolist() == [0, 0, 0.5]
    assert np.shares_memory(uncounted, whole)
    assert uncounted is not whole
    assert uncounted.base is None
    assert counted is strided
