"""A sparse inverse square root of a locally stationary Matérn covariance (Vecchia, 1988).

The field is a sum of independent stationary fields with Gaussian covariances, each times the
square root of its share of the local Matérn. That is a valid covariance however the parameters
vary. Each point is regressed on the nearest points among those before it.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from localcov.numerics import Floats, Floats32, Integers, Integers32, matern
from localcov.numerics.jit import kernel

#: The size of the conditioning set, which trades accuracy against time.
NEIGHBOURS = 30
_BATCH = 20_000
_JITTER = 1e-11


def earlier_neighbours(
    points: Floats, count: int, among: int, start: int, growth: float, index: Callable = KDTree
) -> Integers32:
    """For each point, up to ``count`` earlier ones ``among`` so many nearest, padded with -1.

    Each is looked up in an ``index`` of the first ``start`` points, which grows until it holds it.
    """
    found = np.full((len(points), count), -1, np.int32)
    done, stop = 1, start
    while done < len(points):
        tree = index(points[:stop])
        for first in range(done, tree.n, _BATCH):
            rows = np.arange(first, min(first + _BATCH, tree.n))
            near = tree.query(points[rows], min(among, tree.n))[1]
            near[near >= rows[:, None]] = -1
            order = np.argsort(near < 0, axis=1, kind="stable")[:, :count]
            found[rows, : order.shape[1]] = np.take_along_axis(near, order, axis=1)
        done, stop = stop, int(growth * stop)
    return found


@kernel
def _covariance(
    points: Floats, members: Integers32, amplitude: Floats, rate: float, out: Floats
) -> None:
    """The lower triangle. ``amplitude`` is by component and member; ``rate`` is the first's."""
    expm1 = np.empty(len(members))
    for i in range(len(members)):
        row = out[i]
        for j in range(i + 1):
            squared = 0.0
            for axis in range(points.shape[1]):
                squared += (points[members[i], axis] - points[members[j], axis]) ** 2
            expm1[j], row[j] = np.expm1(-rate * squared), 0.0
        for component in range(len(amplitude)):
            level = amplitude[component]
            own = level[i]
            for j in range(i + 1):
                row[j] += own * level[j] * (1 + expm1[j])
                expm1[j] *= 2 + expm1[j]  # The next Gaussian is this one squared.


@kernel
def _last_row_of_inverse_factor(matrix: Floats, size: int, out: Floats) -> None:
    for i in range(size):
        least = _JITTER * matrix[i, i]
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = rest / matrix[j, j] if j < i else np.sqrt(max(rest, 0.0) + least)
    for i in range(size - 1, -1, -1):
        rest = 1.0 if i == size - 1 else 0.0
        for k in range(i + 1, size):
            rest -= matrix[k, i] * out[k]
        out[i] = rest / matrix[i, i]


@kernel
def _rows(
    points: Floats,
    members: Integers32,
    starts: Integers,
    amplitude: Floats32,
    nugget: Floats,
    rate: float,
    out: Floats,
) -> None:
    matrix = np.empty((NEIGHBOURS + 1, NEIGHBOURS + 1))
    levels = np.empty((amplitude.shape[1], NEIGHBOURS + 1))
    for point in range(len(points)):
        group = members[starts[point] : starts[point + 1]]
        for i in range(len(group)):
            for component in range(len(levels)):
                levels[component, i] = amplitude[group[i], component]
        _covariance(points, group, levels, rate, matrix)
        for i in range(len(group)):
            matrix[i, i] += nugget[group[i]]
        _last_row_of_inverse_factor(matrix, len(group), out[starts[point] :])


def whitening(points: Floats, parameters: Floats) -> sparse.csr_array:
    """The lower triangular ``R`` for which ``R·values`` is white noise of variance 1.

    ``parameters`` are each point's nu, variance, range and nugget. Give the points in a random
    order, so that the first ones carry the long distances.
    """
    nu, variance, range_, nugget = parameters.T
    earlier = earlier_neighbours(points, NEIGHBOURS, 2 * NEIGHBOURS, 2 * NEIGHBOURS, growth=1.25)
    members = np.column_stack([earlier, np.arange(len(points), dtype=np.int32)])
    gaps = np.linalg.norm(points - points[members[:, 0]], axis=1)
    shortest = np.quantile(gaps[gaps > 0], 0.001) if gaps.any() else range_.min()
    rates = matern.ladder(range_.max(), min(shortest, range_.min()))
    unit = (variance + nugget).max()
    amplitude = np.empty((len(points), len(rates)), dtype=np.float32)
    for start in range(0, len(points), _BATCH):
        part = slice(start, start + _BATCH)
        share = matern.shares(rates, nu[part], range_[part])
        amplitude[part] = np.sqrt(share * (variance[part] / unit / share.sum(axis=1))[:, None])
    starts = np.r_[0, np.cumsum((members >= 0).sum(axis=1))]
    members = members[members >= 0]
    points, entries = np.ascontiguousarray(points), np.empty(len(members))
    _rows(points, members, starts, amplitude, nugget / unit, rates[0], entries)
    return sparse.csr_array((entries / np.sqrt(unit), members, starts), (len(points),) * 2)
