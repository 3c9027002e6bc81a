"""Where things are in the fixtures of conftest.py, and a run that is cut short."""

import dask
import numpy as np
import pytest
from affine import Affine

import localcov
from localcov.io.store import stored

SHAPE = 1100, 1400
TRANSFORM = Affine(10, 0, 500_000, 0, -10, 5_000_000)
GAP = np.s_[300:330, 400:412]


def place(row, column):
    """The x and y of a pixel's centre."""
    return 500_005 + 10 * column, 4_999_995 - 10 * row


def interrupt(result, out):
    """Leave an unfinished store."""

    def stop(progress):
        if progress.done:
            raise InterruptedError

    with pytest.raises(InterruptedError), dask.config.set(num_workers=1):
        localcov.write(result, out, progress=stop)
    assert not stored.status(out).complete
