"""Where things are in the fixtures of conftest.py."""

import numpy as np
from affine import Affine

SHAPE = 1100, 1400
TRANSFORM = Affine(10, 0, 500_000, 0, -10, 5_000_000)
GAP = np.s_[300:330, 400:412]


def place(row, column):
    """The x and y of a pixel's centre."""
    return 500_005 + 10 * column, 4_999_995 - 10 * row
