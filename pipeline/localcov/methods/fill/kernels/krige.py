"""Kriging of overlapping patches, each with one model, one set of neighbours and one factorisation.

The system is written for the differences from one neighbour, the anchor. That removes the unknown
mean, and leaves a positive definite matrix.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from localcov.methods.fill.kernels.model import MODEL_SIZE, unpack, variogram
from localcov.methods.fill.kernels.neighbours import CANDIDATES, MOST, Known, gather
from localcov.methods.fill.kernels.regression import guided
from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.jit import inline, kernel
from localcov.numerics.linalg import back_substitute, eliminate, padded
from localcov.numerics.simd import aligned

#: With fewer neighbours, nothing can be said of the error.
FEWEST = 3
#: The variance is computed at this many places along a patch, and interpolated between them.
_NODES = 16
#: Columns of the largest system.
WIDEST = MOST + (_NODES + 1) ** 2 + 31


class Patches(NamedTuple):
    """Squares of one size, as wide as ``taper`` is long."""

    corners: Integers
    #: See `gap_boxes`.
    boxes: Integers
    parameters: Floats
    #: How many neighbours' worth of evidence each model's overall level rests on.
    trust: Floats
    taper: Floats
    neighbours: int
    #: How much of each wanted pixel's value comes from these patches, and where that array starts.
    share: Floats
    top: int
    left: int
    #: See `localcov.methods.fill.guides.Slopes`.
    slopes: Floats
    shares: Floats
    leeway: Floats


@kernel
def gap_boxes(
    depth: NDArray[np.float32], low: float, high: float, corners: Integers, side: int
) -> Integers:
    """Per patch, the top, bottom, left, right and least depth of pixels between two depths."""
    rows, columns = depth.shape
    boxes = np.empty((len(corners), 5), np.int64)
    for patch in range(len(corners)):
        top, bottom, left, right, least = rows, -1, columns, -1, 1 << 30
        for y in range(max(corners[patch, 0], 0), min(corners[patch, 0] + side, rows)):
            for x in range(max(corners[patch, 1], 0), min(corners[patch, 1] + side, columns)):
                if low < depth[y, x] <= high:
                    top, bottom, left, right = min(top, y), y, min(left, x), max(right, x)
                    least = min(least, int(depth[y, x]))
        box = boxes[patch]
        box[0], box[1], box[2], box[3], box[4] = top, bottom, left, right, least
    return boxes


@kernel
def neighbours_of(known: Known, patches: Patches, patch: int, found: Floats) -> int:
    """As `gather`, less those at which a guide that the patch uses is missing."""
    kept, slopes = 0, patches.slopes[patch]
    for i in range(gather(known, patches.boxes[patch], patches.neighbours, found)):
        for row in range(3):
            found[row, kept] = found[row, i]
        kept += not np.isnan(guided(known.guides, slopes, int(found[0, i]), int(found[1, i])))
    return kept


@kernel
def list_targets(patches: Patches, patch: int, targets: Floats) -> int:
    """Write rows, columns and weights of a patch's wanted pixels, and return their number."""
    share, taper, count = patches.share, patches.taper, 0
    top, left = patches.corners[patch, 0] - patches.top, patches.corners[patch, 1] - patches.left
    for y in range(max(top, 0), min(top + len(taper), share.shape[0])):
        for x in range(max(left, 0), min(left + len(taper), share.shape[1])):
            if share[y, x] > 0:
                targets[0, count], targets[1, count] = y + patches.top, x + patches.left
                targets[2, count] = share[y, x] * taper[y - top] * taper[x - left]
                count += 1
    return count


@kernel
def _tabulate(model: Floats, ys: Floats, xs: Floats, most: int) -> tuple[Floats, Integers]:
    """A table of γ, and places whose distances index it. It is empty if longer than ``most``.

    Crowded pixels have far fewer offsets than pairs.
    """
    rows, reach = int(ys.max() - ys.min()) + 1, int(xs.max() - xs.min())
    width = padded(2 * reach + 1)
    table, places = (
        np.empty(rows * width if rows * width <= most else 0),
        np.empty(len(ys), np.int64),
    )
    level, across = np.zeros(width), np.empty(width)
    for j in range(width):
        across[j] = j - reach
    for row in range(len(table) // width):
        variogram(model, level, across, -float(row), 0.0, table[row * width : (row + 1) * width])
    for j in range(len(ys)):
        places[j] = int(ys[j]) * width + int(xs[j])
    return table[reach:], places


@kernel
def factorise(
    model: Floats, points: Floats, size: int, end: int, store: Floats, own: Floats
) -> Floats:
    """Eliminate the first ``size`` points. Those up to ``end`` are targets, and the anchor is next.

    The rows of ``points`` are row, column, and the differences from the anchor of the rest and of
    the guides' part. Returned are the Cholesky factor and, whitened, a column of covariances per
    target and those two. ``own`` receives the variogram between each point and the anchor.
    """
    ys, xs, width = points[0], points[1], padded(end + 4)
    a = store[: (size + 4) * width].reshape((size + 4, width))
    variogram(model, ys, xs, ys[end], xs[end], own[:width])
    table, places = _tabulate(model, ys[: end + 1], xs[: end + 1], size * end // 2)
    for i in range(size):
        first, mine = i - i % 16, own[i]
        if len(table):
            place = places[i]
            for j in range(uint64(first), uint64(end)):
                a[i, j] = mine + own[j] - table[uint64(abs(places[j] - place))]
            a[i, end:] = 0.0
        else:
            variogram(model, ys[first:], xs[first:], ys[i], xs[i], a[i, first:])
            for j in range(uint64(first), uint64(width)):
                a[i, j] = mine + own[j] - a[i, j]
        a[i, end], a[i, end + 1] = points[2, i], points[3, i]
    a[size:] = 0.0
    eliminate(a, size)
    return a


@kernel
def predict(a: Floats, own: Floats, size: int, end: int, mean: Floats, variance: Floats) -> None:
    """After `factorise`, each target's expected difference from the anchor, and its variance."""
    for j in range(end - size):
        mean[j], variance[j] = 0.0, 2 * own[size + j]
    for i in range(size):
        z, row = a[i, end], a[i, size:end]
        for j in range(len(row)):
            mean[j] += z * row[j]
            variance[j] -= row[j] * row[j]


@kernel
def dual_weights(a: Floats, own: Floats, size: int, whitened: Floats, dual: Floats) -> float:
    """A prediction is the returned number, less ``dual`` times the variogram to the neighbours."""
    back_substitute(a, size, whitened, dual)
    offset = total = 0.0
    for i in range(size):
        offset += dual[i] * own[i]
        total += dual[i]
    dual[size] = -total
    return offset


@kernel
def load_points(
    known: Known, slopes: Floats, found: Floats, size: int, end: int, points: Floats
) -> float:
    """Lay out neighbours for `factorise`, with the last one as the anchor, and return its rest."""
    level = base = 0.0
    for i in range(size, -1, -1):
        y, x, at = int(found[0, i]), int(found[1, i]), i if i < size else end
        part = guided(known.guides, slopes, y, x)
        if i == size:
            level, base = known.values[y, x] - part, part
        points[0, at], points[1, at] = y, x
        points[2, at], points[3, at] = known.values[y, x] - part - level, part - base
    return level


@kernel
def _with_guides(
    known: Known, slopes: Floats, shares: Floats, y: int, x: int, rest: float
) -> float:
    """A pixel's variance, from that of its ``rest`` and what is not known of its guides."""
    share, bits = shares[-1], known.absent[y, x]
    for g in range(min(len(slopes), 64) if bits else 0):
        share += shares[g] * np.int64(bits >> uint64(g) & uint64(1))
    variance = share * rest
    for g in range(known.doubt.shape[2]):
        variance += slopes[known.layers + (known.layers > 0) + g] ** 2 * known.doubt[y, x, g]
    return variance


@kernel
def surprise(a: Floats, size: int, end: int, far: Floats, trust: float, unit: float) -> float:
    """What to multiply the model by, given how the nearer neighbours vary. ``unit`` is expected."""
    squares, mass = trust * unit, trust
    nearest = far[0]
    for i in range(size):
        nearest = min(nearest, far[i])
    for i in range(size):
        weight = 1 / (1 + (far[i] / (4 + nearest / 2)) ** 2) if a[i, i] > 0 else 0.0
        squares += weight * a[i, end] ** 2
        mass += weight
    return squares / mass


@kernel
def _rescale(a: Floats, size: int, end: int, leeway: float, factor: float) -> tuple[float, float]:
    """The share by which the neighbours would have the slopes raised, and its variance.

    The whitened rest is changed to match.
    """
    product, precision = 0.0, factor / leeway
    for i in range(size):
        product, precision = product + a[i, end] * a[i, end + 1], precision + a[i, end + 1] ** 2
    raised = product / precision if precision > 0 else 0.0
    for i in range(size):
        a[i, end] -= raised * a[i, end + 1]
    return raised, factor / precision if precision > 0 else 0.0


@kernel
def lake_level(values: Floats, found: Floats, count: int) -> float:
    """The one value that all the nearer neighbours have, or else NaN."""
    nearest, same, far = 0, 0, found[2]
    for i in range(count):
        nearest = i if far[i] < far[nearest] else nearest
    level = values[int(found[0, nearest]), int(found[1, nearest])]
    for i in range(count):
        if far[i] <= 1.25 * far[nearest] + 2.5:
            if values[int(found[0, i]), int(found[1, i])] != level:
                return np.nan
            same += 1
    return level if same >= 16 else np.nan


@inline
def _between(variance: Floats, nodes: Integers, y: float, x: float) -> float:
    i, j = int(y), int(x)
    upper = (j + 1 - x) * variance[nodes[i, j]] + (x - j) * variance[nodes[i, j + 1]]
    lower = (j + 1 - x) * variance[nodes[i + 1, j]] + (x - j) * variance[nodes[i + 1, j + 1]]
    return (i + 1 - y) * upper + (y - i) * lower


@kernel
def krige(known: Known, patches: Patches, sums: Floats) -> None:
    """Update ``sums``: total weight, weighted mean of predictions, weighted sums of variances.

    The first variance is the whole, and the second that of kriging the rest.
    """
    side = len(patches.taper)
    stride = max(side // _NODES, 1)
    found, targets = np.zeros((4, CANDIDATES)), np.zeros((3, side * side))
    points, work = np.zeros((4, WIDEST)), np.zeros((8, WIDEST))
    own, mean, variance = work[0], work[1], work[2]
    dual, gamma, whitened = work[3], work[4], work[5]
    kriged_part, part_dual = work[6], work[7]
    store, model = aligned((MOST + 4) * WIDEST), np.zeros(MODEL_SIZE)
    nodes = np.zeros((_NODES + 1, _NODES + 1), np.int64)
    for patch in range(len(patches.corners)):
        count = neighbours_of(known, patches, patch, found)
        if count < FEWEST:
            continue
        wanted = list_targets(patches, patch, targets)
        top, left = patches.corners[patch, 0], patches.corners[patch, 1]
        size = end = count - 1
        if stride == 1:
            for t in range(wanted):
                points[0, size + t], points[1, size + t] = targets[0, t], targets[1, t]
            end += wanted
        else:
            nodes.fill(-1)
            for t in range(wanted):
                row = (int(targets[0, t]) - top) // stride
                column = (int(targets[1, t]) - left) // stride
                for corner in range(4):
                    i, j = row + (corner >> 1), column + (corner & 1)
                    if nodes[i, j] < 0:
                        nodes[i, j] = end - size
                        points[0, end], points[1, end] = top + i * stride, left + j * stride
                        end += 1
        slopes = patches.slopes[patch]
        level = load_points(known, slopes, found, size, end, points)
        unpack(patches.parameters[patch], model)
        a = factorise(model, points, size, end, store, own)
        raised = unsure = base = part_offset = restless = 0.0
        if len(slopes):
            factor = surprise(a, size, end, found[2], patches.trust[patch], 1.0)
            raised, unsure = _rescale(a, size, end, patches.leeway[patch], factor)
            base = guided(known.guides, slopes, int(found[0, size]), int(found[1, size]))
            for i in range(count):
                restless += known.restless[int(found[0, i]), int(found[1, i])] / count
            kriged_part[: end - size] = 0.0
            for i in range(size):
                whitened[i] = a[i, end + 1]
                for j in range(end - size if stride == 1 else 0):
                    kriged_part[j] += whitened[i] * a[i, size + j]
            part_offset = dual_weights(a, own, size, whitened, part_dual)
        predict(a, own, size, end, mean, variance)
        factor = surprise(a, size, end, found[2], patches.trust[patch], 1.0)
        lake, offset = lake_level(known.values, found, count), 0.0
        if stride > 1:
            for i in range(size):
                whitened[i] = a[i, end]
            offset = dual_weights(a, own, size, whitened, dual)
        for t in range(wanted):
            y, x, weight = targets[0, t], targets[1, t], targets[2, t]
            if stride == 1:
                change, spread = mean[t], variance[t]
                expected = kriged_part[t]
            else:
                variogram(model, found[0], found[1], y, x, gamma[: padded(count)])
                change, expected = offset, part_offset
                for i in range(count):
                    change -= dual[i] * gamma[i]
                    expected -= part_dual[i] * gamma[i]
                spread = _between(variance, nodes, (y - top) / stride, (x - left) / stride)
            spread = factor * max(spread, 0.0)
            sums[3, int(y) - patches.top, int(x) - patches.left] += weight * spread
            if len(slopes):
                part = guided(known.guides, slopes, int(y), int(x))
                change += part + raised * (part - base)
                if restless > 0:
                    spread *= min(max(known.restless[int(y), int(x)] / restless, 0.1), 30.0)
                spread = _with_guides(known, slopes, patches.shares[patch], int(y), int(x), spread)
                spread += unsure * (part - base - expected) ** 2
            row, column = int(y) - patches.top, int(x) - patches.left
            # A running mean keeps the last digit where the patches agree, as over a lake.
            before = sums[0, row, column]
            step = (lake if lake == lake else level + change) - sums[1, row, column]
            sums[0, row, column] = before + weight
            sums[1, row, column] += step * weight / (before + weight) if before else step
            sums[2, row, column] += weight * spread
