"""Ordinary kriging of patches, each with one variogram, set of neighbours and factorisation.

The system is written for the differences d from one neighbour, the anchor a. That removes the
unknown mean, and leaves a positive definite matrix:

    C_ij = γ(i, a) + γ(j, a) - γ(i, j).

A target t, whose covariances c with the neighbours follow the same rule, has the prediction z_a +
c'C⁻¹d and the variance 2 γ(t, a) - c'C⁻¹c. With C = U'U, a vector is called whitened once it is
multiplied by U'⁻¹. With guides, what is kriged is the residual of the regression on them.

The weights in `variance_factor` were set by trial on the single scenes that have no star in
docs/validation/fill.md. The limits in `flat_level` are empirical too, but their data are not on
record.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from localcov.methods.fill.kernels.model import MODEL_SIZE, unpack, variogram
from localcov.methods.fill.kernels.neighbours import CANDIDATES, MAX_NEIGHBOURS, KnownPixels, gather
from localcov.methods.fill.kernels.regression import guide_sum
from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.jit import inline, kernel
from localcov.numerics.linalg import back_substitute, eliminate, padded
from localcov.numerics.simd import aligned

#: With fewer neighbours, nothing can be said of the error.
MIN_NEIGHBOURS = 3
#: To save time, the variance is computed at this many steps along a patch, and interpolated.
_NODES = 16
#: Columns of the largest system.
MAX_COLUMNS = MAX_NEIGHBOURS + (_NODES + 1) ** 2 + 31


class Patches(NamedTuple):
    """Squares of one size, as wide as ``taper`` is long."""

    #: The top left pixel of each.
    corners: Integers
    #: See `gap_boxes`.
    boxes: Integers
    #: The variograms, as in `localcov.methods.fill.octaves`.
    parameters: Floats
    #: How many neighbours each variogram's fitted scale counts as, in `variance_factor`.
    prior_count: Floats
    #: The blending weights along a side, and the number of neighbours to look for.
    taper: Floats
    neighbours: int
    #: Each wanted pixel's weight for patches of this size, and where that array starts.
    share: Floats
    top: int
    left: int
    #: See `localcov.methods.fill.regression.Slopes`.
    slopes: Floats
    variance_shares: Floats
    gain_variance: Floats


@kernel
def gap_boxes(
    depth: NDArray[np.float32], low: float, high: float, corners: Integers, side: int
) -> Integers:
    """Per patch, top, bottom, left, right and least depth of the pixels between two depths."""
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
def neighbours_of(known: KnownPixels, patches: Patches, patch: int, found: Floats) -> int:
    """As `gather`, less those at which a guide that the patch uses is missing."""
    kept, slopes = 0, patches.slopes[patch]
    for i in range(gather(known, patches.boxes[patch], patches.neighbours, found)):
        for row in range(3):
            found[row, kept] = found[row, i]
        kept += not np.isnan(guide_sum(known.guides, slopes, int(found[0, i]), int(found[1, i])))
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
    """A table of γ by offset, and a code for each point: |code_i - code_j| indexes the table.

    Crowded pixels have far fewer offsets than pairs. The table is empty if it would exceed
    ``most``.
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
    model: Floats, points: Floats, size: int, end: int, workspace: Floats, to_anchor: Floats
) -> Floats:
    """Build and factorise the kriging system of the first ``size`` points, the neighbours.

    The points from there up to ``end`` are targets, and point ``end`` is the anchor. The four rows
    of ``points`` are row, column, and the differences from the anchor of the residual and of the
    guides' sum. The columns of the result are U, each target's whitened covariances, and those two
    differences, whitened. ``to_anchor`` receives γ between each point and the anchor.
    """
    ys, xs, width = points[0], points[1], padded(end + 4)
    a = workspace[: (size + 4) * width].reshape((size + 4, width))
    variogram(model, ys, xs, ys[end], xs[end], to_anchor[:width])
    table, places = _tabulate(model, ys[: end + 1], xs[: end + 1], size * end // 2)
    for i in range(size):
        first, from_i = i - i % 16, to_anchor[i]
        if len(table):
            place = places[i]
            for j in range(uint64(first), uint64(end)):
                a[i, j] = from_i + to_anchor[j] - table[uint64(abs(places[j] - place))]
            a[i, end:] = 0.0
        else:
            variogram(model, ys[first:], xs[first:], ys[i], xs[i], a[i, first:])
            for j in range(uint64(first), uint64(width)):
                a[i, j] = from_i + to_anchor[j] - a[i, j]
        a[i, end], a[i, end + 1] = points[2, i], points[3, i]
    a[size:] = 0.0
    eliminate(a, size)
    return a


@kernel
def predict(
    a: Floats, to_anchor: Floats, size: int, end: int, mean: Floats, variance: Floats
) -> None:
    """After `factorise`, each target's expected difference from the anchor, and its variance."""
    for j in range(end - size):
        mean[j], variance[j] = 0.0, 2 * to_anchor[size + j]
    for i in range(size):
        z, row = a[i, end], a[i, size:end]
        for j in range(len(row)):
            mean[j] += z * row[j]
            variance[j] -= row[j] * row[j]


@kernel
def dual_weights(a: Floats, to_anchor: Floats, size: int, whitened: Floats, dual: Floats) -> float:
    """Dual kriging: write weights to ``dual``, and return an offset, for ``whitened`` data.

    Any target's difference from the anchor is then predicted as offset - Σ dual_i γ(target, i).
    """
    back_substitute(a, size, whitened, dual)
    offset = total = 0.0
    for i in range(size):
        offset += dual[i] * to_anchor[i]
        total += dual[i]
    dual[size] = -total
    return offset


@kernel
def load_points(
    known: KnownPixels, slopes: Floats, found: Floats, size: int, end: int, points: Floats
) -> float:
    """Write the neighbours to ``points``, the last as the anchor, and return its residual."""
    residual = anchor_part = 0.0
    for i in range(size, -1, -1):
        y, x, at = int(found[0, i]), int(found[1, i]), i if i < size else end
        part = guide_sum(known.guides, slopes, y, x)
        if i == size:
            residual, anchor_part = known.values[y, x] - part, part
        points[0, at], points[1, at] = y, x
        points[2, at], points[3, at] = known.values[y, x] - part - residual, part - anchor_part
    return residual


@kernel
def _total_variance(
    known: KnownPixels,
    slopes: Floats,
    variance_shares: Floats,
    y: int,
    x: int,
    kriging_variance: float,
) -> float:
    """A pixel's kriging variance, raised for guides that are imputed or were filled there."""
    share, bits = variance_shares[-1], known.absent[y, x]
    for g in range(min(len(slopes), 64) if bits else 0):
        share += variance_shares[g] * np.int64(bits >> uint64(g) & uint64(1))
    variance = share * kriging_variance
    for g in range(known.raster_variance.shape[2]):
        variance += (
            slopes[known.layers + (known.layers > 0) + g] ** 2 * known.raster_variance[y, x, g]
        )
    return variance


@kernel
def variance_factor(
    a: Floats, size: int, end: int, distances: Floats, prior_count: float, unit: float
) -> float:
    """The factor on the variogram that the neighbours' own scatter calls for.

    It is a weighted mean of their squared whitened residuals, in which the nearer count more, and
    of the prior value ``unit``, which has the weight ``prior_count``.
    """
    squares, mass = prior_count * unit, prior_count
    nearest = distances[0]
    for i in range(size):
        nearest = min(nearest, distances[i])
    for i in range(size):
        weight = 1 / (1 + (distances[i] / (4 + nearest / 2)) ** 2) if a[i, i] > 0 else 0.0
        squares += weight * a[i, end] ** 2
        mass += weight
    return squares / mass


@kernel
def _update_gain(
    a: Floats, size: int, end: int, gain_variance: float, factor: float
) -> tuple[float, float]:
    """Estimate g from the neighbours, where all slopes are to be multiplied by 1 + g.

    Its prior has mean 0 and ``gain_variance``. Returns its posterior mean and variance, and changes
    the whitened residuals to match.
    """
    product, precision = 0.0, factor / gain_variance
    for i in range(size):
        product, precision = product + a[i, end] * a[i, end + 1], precision + a[i, end + 1] ** 2
    gain = product / precision if precision > 0 else 0.0
    for i in range(size):
        a[i, end] -= gain * a[i, end + 1]
    return gain, factor / precision if precision > 0 else 0.0


@kernel
def flat_level(values: Floats, found: Floats, count: int) -> float:
    """The one value that all the nearer neighbours have, as on a lake in a DEM, or else NaN."""
    nearest, same, distances = 0, 0, found[2]
    for i in range(count):
        nearest = i if distances[i] < distances[nearest] else nearest
    level = values[int(found[0, nearest]), int(found[1, nearest])]
    for i in range(count):
        if distances[i] <= 1.25 * distances[nearest] + 2.5:
            if values[int(found[0, i]), int(found[1, i])] != level:
                return np.nan
            same += 1
    return level if same >= 16 else np.nan


@inline
def _bilinear(variance: Floats, nodes: Integers, y: float, x: float) -> float:
    i, j = int(y), int(x)
    upper = (j + 1 - x) * variance[nodes[i, j]] + (x - j) * variance[nodes[i, j + 1]]
    lower = (j + 1 - x) * variance[nodes[i + 1, j]] + (x - j) * variance[nodes[i + 1, j + 1]]
    return (i + 1 - y) * upper + (y - i) * lower


@kernel
def krige(known: KnownPixels, patches: Patches, sums: Floats) -> None:
    """Krige each patch, and add its results to the four planes of ``sums``.

    These are the sum of the weights, the weighted mean of the predictions, the weighted sum of the
    total variances, and that of the residual's kriging variances alone.
    """
    side = len(patches.taper)
    stride = max(side // _NODES, 1)
    found, targets = np.zeros((4, CANDIDATES)), np.zeros((3, side * side))
    points, work = np.zeros((4, MAX_COLUMNS)), np.zeros((8, MAX_COLUMNS))
    to_anchor, mean, variance = work[0], work[1], work[2]
    dual, gamma, whitened = work[3], work[4], work[5]
    kriged_part, part_dual = work[6], work[7]
    workspace, model = aligned((MAX_NEIGHBOURS + 4) * MAX_COLUMNS), np.zeros(MODEL_SIZE)
    nodes = np.zeros((_NODES + 1, _NODES + 1), np.int64)
    for patch in range(len(patches.corners)):
        count = neighbours_of(known, patches, patch, found)
        if count < MIN_NEIGHBOURS:
            continue
        wanted = list_targets(patches, patch, targets)
        top, left = patches.corners[patch, 0], patches.corners[patch, 1]
        size = end = count - 1
        # The targets of the system are a small patch's pixels, or a large one's nodes.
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
        anchor_residual = load_points(known, slopes, found, size, end, points)
        unpack(patches.parameters[patch], model)
        a = factorise(model, points, size, end, workspace, to_anchor)
        gain = gain_error = anchor_part = part_offset = 0.0
        if len(slopes):  # Update the slopes, and krige the guides' sum for the error of that.
            factor = variance_factor(a, size, end, found[2], patches.prior_count[patch], 1.0)
            gain, gain_error = _update_gain(a, size, end, patches.gain_variance[patch], factor)
            anchor_part = guide_sum(known.guides, slopes, int(found[0, size]), int(found[1, size]))
            kriged_part[: end - size] = 0.0
            for i in range(size):
                whitened[i] = a[i, end + 1]
                for j in range(end - size if stride == 1 else 0):
                    kriged_part[j] += whitened[i] * a[i, size + j]
            part_offset = dual_weights(a, to_anchor, size, whitened, part_dual)
        predict(a, to_anchor, size, end, mean, variance)
        factor = variance_factor(a, size, end, found[2], patches.prior_count[patch], 1.0)
        flat, offset = flat_level(known.values, found, count), 0.0
        if stride > 1:  # Pixels between the nodes are predicted by dual kriging.
            for i in range(size):
                whitened[i] = a[i, end]
            offset = dual_weights(a, to_anchor, size, whitened, dual)
        for t in range(wanted):
            y, x, weight = targets[0, t], targets[1, t], targets[2, t]
            if stride == 1:
                change, pixel_variance = mean[t], variance[t]
                expected = kriged_part[t]
            else:
                variogram(model, found[0], found[1], y, x, gamma[: padded(count)])
                change, expected = offset, part_offset
                for i in range(count):
                    change -= dual[i] * gamma[i]
                    expected -= part_dual[i] * gamma[i]
                pixel_variance = _bilinear(variance, nodes, (y - top) / stride, (x - left) / stride)
            pixel_variance = factor * max(pixel_variance, 0.0)
            sums[3, int(y) - patches.top, int(x) - patches.left] += weight * pixel_variance
            if len(slopes):
                part = guide_sum(known.guides, slopes, int(y), int(x))
                change += part + gain * (part - anchor_part)
                pixel_variance = _total_variance(
                    known, slopes, patches.variance_shares[patch], int(y), int(x), pixel_variance
                )
                pixel_variance += gain_error * (part - anchor_part - expected) ** 2
            row, column = int(y) - patches.top, int(x) - patches.left
            # A running mean keeps the last digit where the patches agree, as over a lake.
            before = sums[0, row, column]
            step = (flat if flat == flat else anchor_residual + change) - sums[1, row, column]
            sums[0, row, column] = before + weight
            sums[1, row, column] += step * weight / (before + weight) if before else step
            sums[2, row, column] += weight * pixel_variance
