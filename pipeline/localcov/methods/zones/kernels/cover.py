"""The exact share of each pixel that lies inside a polygon."""

import math

from localcov.numerics.arrays import Floats
from localcov.numerics.jit import exact_kernel


@exact_kernel
def add_cover(edges: Floats, out: Floats) -> None:
    """Fill ``out``, which holds zeros, from ``edges`` given as (x0, y0, x1, y1) in its pixels.

    An edge that runs towards row 0 adds all that lies to its right, and one that runs the other
    way takes it off again. Each notes the change from one column to the next, and a running sum
    along the rows gives the shares. Edges may lie outside ``out``.
    """
    rows, columns = out.shape
    for index in range(len(edges)):
        x0, y0, x1, y1 = edges[index, 0], edges[index, 1], edges[index, 2], edges[index, 3]
        if y0 == y1:
            continue
        sign, slope = 1.0 if y1 < y0 else -1.0, (x1 - x0) / (y1 - y0)
        low, high = max(min(y0, y1), 0.0), min(max(y0, y1), rows)
        for row in range(int(low), math.ceil(high)):
            top, bottom = max(low, row), min(high, row + 1)
            a, b = x0 + (top - y0) * slope, x0 + (bottom - y0) * slope
            left, right, height = min(a, b), max(a, b), sign * (bottom - top)
            if right <= 0:
                out[row, 0] += height
                continue
            if left < 0:
                out[row, 0] += height * -left / (right - left)
            for column in range(int(max(left, 0.0)), min(int(right) + 1, columns)):
                start, stop = max(left, column), min(right, column + 1)
                part = height * (stop - start) / (right - left) if right > left else height
                passed = (start + stop) / 2 - column
                out[row, column] += part * (1 - passed)
                if column + 1 < columns:
                    out[row, column + 1] += part * passed
    for row in range(rows):
        share = 0.0
        for column in range(columns):
            share += out[row, column]
            out[row, column] = 0.0 if share < 1e-9 else min(share, 1.0)
