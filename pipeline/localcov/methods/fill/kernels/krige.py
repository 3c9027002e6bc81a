"""Ordinary kriging of patches, each with one variogram, set of neighbours and factorisation.

The system is written for the differences d from one neighbour, the anchor a. That removes the
unknown mean, and leaves a positive definite matrix:

    C_ij = γ(i, a) + γ(j, a) - γ(i, j).

A target t, whose covariances c with the neighbours follow the same rule, has the prediction z_a +
c'C⁻¹d and the variance 2 γ(t, a) - c'C⁻¹c. With C = U'U, a vector is called whitened once it is
multiplied by U'⁻¹. With guides, what is kriged is the residual of the regression on them.
The variance takes only the main neighbours, which makes it a little too large. A large patch is
kriged at the nodes of a lattice, and interpolated between them.

The weights in `variance_factor` were set by trial on the single scenes that have no star in
docs/validation/fill.md. The limits in `flat_level` are empirical too, but their data are not on
record.
"""

from typing import NamedTuple

import numpy as np

from localcov.methods.fill.kernels.neighbours import CANDIDATES, MAX_NEIGHBOURS, KnownPixels, gather
from localcov.methods.fill.kernels.octaves import MODEL_SIZE, unpack, variogram
from localcov.methods.fill.kernels.regression import guide_sum
from localcov.numerics import Floats, Floats32, Integers
from localcov.numerics.jit import borrowed, inline, kernel, uint64
from localcov.numerics.linalg import back_substitute, eliminate, padded
from localcov.numerics.simd import WIDTH, aligned, load, spread_double, store

#: A patch has this many steps along its side. Deep in a gap it has fewer, which are up to the depth
#: over `_DEPTH_PER_STEP` long.
NODES, _DEPTH_PER_STEP = 16, 4


@kernel
def _list_nodes(
    targets: Floats,
    wanted: int,
    corner: Integers,
    stride: int,
    nodes: Integers,
    points: Floats,
    end: int,
) -> int:
    """Number the nodes round the targets, add them to ``points`` at ``end``, and return its end.

    ``nodes[row, column]`` is a node's place there. Row and column 1 are the patch's corner.
    """
    first, last = (0, 4) if stride > 1 else (1, 2)
    before = (-1, -1)
    nodes.fill(-1)
    for t in range(wanted):
        cell = int((targets[0, t] - corner[0]) / stride), int((targets[1, t] - corner[1]) / stride)
        if cell == before:
            continue
        for i in range(cell[0] + first, cell[0] + last):
            for j in range(cell[1] + first, cell[1] + last):
                if nodes[uint64(i), uint64(j)] < 0:
                    nodes[i, j], points[0, end] = end, corner[0] + (i - 1) * stride
                    points[1, end], end = corner[1] + (j - 1) * stride, end + 1
        before = cell
    return end


@inline
def _at(found: Floats, row: int, nodes: Integers, i: int, j: int) -> float:
    return found[row, uint64(nodes[uint64(i), uint64(j)])]


@inline
def _linear(found: Floats, row: int, nodes: Integers, y: float, x: float) -> float:
    """``found[row]`` at (y, x), in steps."""
    i, j = int(y), int(x)
    if y == i and x == j:
        return _at(found, row, nodes, i, j)
    total = 0.0
    for down, weight in enumerate((i + 1 - y, y - i)):
        left, right = _at(found, row, nodes, i + down, j), _at(found, row, nodes, i + down, j + 1)
        total += weight * (left + (x - j) * (right - left))
    return total


@inline
def _lagrange(t: float) -> tuple[float, float, float, float]:
    """The weights of the points -1, 0, 1 and 2 in the cubic through them."""
    inner, outer = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
    return inner * (2 - t), outer * (t - 1), -outer * t, inner * (t + 1)


@inline
def _cubic(found: Floats, row: int, nodes: Integers, y: float, x: float) -> float:
    """As `_linear`, whose error would be more than that of kriging on a very smooth surface."""
    i, j = int(y), int(x)
    if y == i and x == j:
        return _at(found, row, nodes, i, j)
    total, rows, columns = 0.0, _lagrange(y - i), _lagrange(x - j)
    for down in range(4):
        for across in range(4):
            value = _at(found, row, nodes, i + down - 1, j + across - 1)
            total += rows[down] * columns[across] * value
    return total


#: With fewer neighbours, nothing can be said of the error.
MIN_NEIGHBOURS = 3
#: This is taken off the smallest patches' weights, so that they leave out what they add little to.
_SLIGHT = 0.09
#: Columns of the largest system.
MAX_COLUMNS = MAX_NEIGHBOURS + (NODES + 3) ** 2 + 47


class Patches(NamedTuple):
    """Squares of one size, as wide as ``taper`` is long."""

    #: The top left pixel of each.
    corners: Integers
    #: See `localcov.methods.fill.kernels.blending.choose`.
    boxes: Integers
    #: The variograms, as in `localcov.methods.fill.kernels.octaves`.
    parameters: Floats
    #: How many neighbours each variogram's fitted scale counts as, in `variance_factor`.
    prior_count: Floats
    #: The blending weights along a side, and the number of neighbours to look for.
    taper: Floats
    neighbours: int
    #: The factor on the taper at each wanted pixel, and where that array starts.
    share: Floats32
    top: int
    left: int
    #: See `localcov.methods.fill.guides.Slopes`.
    slopes: Floats
    variance_shares: Floats
    gain_variance: Floats
    #: For draws: the weight of each layer's random field. Their squares sum to 1.
    layer_weights: Floats


@kernel
def neighbours_of(
    known: KnownPixels, patches: Patches, patch: int, found: Floats
) -> tuple[int, int]:
    """As `gather`, less those at which a guide that the patch uses is missing."""
    kept, slopes = 0, patches.slopes[patch]
    count, main = gather(known, patches.boxes[patch], patches.neighbours, found)
    if not len(slopes):
        return count, main
    for i in range(count):
        for row in range(3):
            found[row, kept] = found[row, i]
        kept += not np.isnan(guide_sum(known.guides, slopes, int(found[0, i]), int(found[1, i])))
    return kept, main


@kernel
def list_targets(patches: Patches, patch: int, targets: Floats) -> int:
    """Write rows, columns and weights of a patch's wanted pixels, and return their number."""
    share, taper, count = patches.share, patches.taper, 0
    slight = _SLIGHT if len(taper) == NODES else 0.0
    top, left = patches.corners[patch, 0] - patches.top, patches.corners[patch, 1] - patches.left
    for y in range(max(top, 0), min(top + len(taper), share.shape[0])):
        for x in range(max(left, 0), min(left + len(taper), share.shape[1])):
            targets[0, count], targets[1, count] = y + patches.top, x + patches.left
            targets[2, count] = share[y, x] * taper[y - top] * taper[x - left] - slight
            count += targets[2, count] > 0
    return count


@inline
def first_target(size: int) -> int:
    """The targets' columns begin at a whole vector, after the neighbours and the data."""
    return padded(size + 2)


@kernel
def _tabulate(model: Floats, ys: Floats, xs: Floats, most: int) -> tuple[Floats, Integers]:
    """A table of γ by offset, and a code for each point: |code_i - code_j| indexes the table.

    Crowded pixels have far fewer offsets than pairs. The table is empty if it would exceed
    ``most``.
    """
    rows, reach = int(ys.max() - ys.min()) + 1, int(xs.max() - xs.min())
    width = padded(2 * reach + 1)
    table = np.empty(rows * width if rows * width <= most else 0)
    places = np.empty(len(ys), np.int64)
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
    model: Floats, points: Floats, size: int, main: int, end: int, work: Floats, to_anchor: Floats
) -> Floats:
    """Build and factorise the kriging system of the first ``size`` points, the neighbours.

    Point ``size`` is the anchor, and the targets run from `first_target` up to ``end``. The four
    rows of ``points`` are row, column, and the differences from the anchor of the residual and of
    the guides' sum. The columns of the result are U, those two differences, whitened, and each
    target's covariances, which are whitened in the first ``main`` rows only. ``to_anchor`` receives
    γ between each point and the anchor.
    """
    model, points, work, to_anchor = borrowed((model, points, work, to_anchor))
    ys, xs, width = points[0], points[1], padded(end)
    for j in range(size + 1, first_target(size)):
        ys[j], xs[j] = ys[size], xs[size]
    a = work[: (size + 4) * width].reshape((size + 4, width))
    variogram(model, ys, xs, ys[size], xs[size], to_anchor[:width])
    table, places = _tabulate(model, ys[:end], xs[:end], size * end // 2)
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
        a[i, size], a[i, size + 1] = points[2, i], points[3, i]
    a[size:] = 0.0
    eliminate(a, size, whole=main)
    return a


@kernel
def predict(
    a: Floats, to_anchor: Floats, size: int, main: int, end: int, guided: bool, out: Floats
) -> None:
    """After `factorise`, write three rows for the targets, and spoil the two whitened columns.

    These are the expected difference from the anchor, its variance given the ``main`` neighbours,
    and the kriged guides' sum.
    """
    # Back substitution, as far as rows are not whitened.
    for column in range(size, size + 1 + guided):
        dual = out[column - size]
        for i in range(size - 1, -1, -1):
            total = a[i, column]
            for j in range(uint64(max(i + 1, main)), uint64(size)):
                total -= a[i, j] * dual[j]
            dual[i] = a[i, column] = total if i < main else total / a[i, i] if a[i, i] > 0 else 0.0
    for j in range(first_target(size), end, WIDTH):
        mean = part = spread_double(0.0)
        variance = 2.0 * load(to_anchor, (j,))
        for i in range(size):
            c = load(a, (i, j))
            mean, part = mean + a[i, size] * c, part + a[i, size + 1] * c
            variance = variance - c * c if i < main else variance
        for row, found in enumerate((mean, variance, part)):
            store(out, (row, j), found)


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
    known: KnownPixels, slopes: Floats, found: Floats, size: int, points: Floats
) -> float:
    """Write the neighbours to ``points``, the last as the anchor, and return its residual."""
    residual = anchor_part = 0.0
    for i in range(size, -1, -1):
        y, x = int(found[0, i]), int(found[1, i])
        part = guide_sum(known.guides, slopes, y, x)
        if i == size:
            residual, anchor_part = known.values[y, x] - part, part
        points[0, i], points[1, i] = y, x
        points[2, i], points[3, i] = known.values[y, x] - part - residual, part - anchor_part
    return residual


@kernel
def _total_variance(
    known: KnownPixels, slopes: Floats, shares: Floats, y: int, x: int, kriging_variance: float
) -> float:
    """A pixel's kriging variance, raised for guides that are imputed or were filled there."""
    share, bits = shares[-1], known.absent[y, x]
    if bits:
        for g in range(min(len(slopes), 64)):
            share += shares[g] * np.int64(bits >> uint64(g) & uint64(1))
    variance, first = share * kriging_variance, known.layers + (known.layers > 0)
    for g in range(known.raster_variance.shape[2]):
        variance += slopes[first + g] ** 2 * known.raster_variance[y, x, g]
    return variance


@kernel
def variance_factor(
    a: Floats, size: int, distances: Floats, prior_count: float, unit: float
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
        squares += weight * a[i, size] ** 2
        mass += weight
    return squares / mass


@kernel
def _update_gain(a: Floats, size: int, gain_variance: float, factor: float) -> tuple[float, float]:
    """Estimate g from the neighbours, where all slopes are to be multiplied by 1 + g.

    Its prior has mean 0 and ``gain_variance``. Returns its posterior mean and variance, and changes
    the whitened residuals to match.
    """
    product, precision = 0.0, factor / gain_variance
    for i in range(size):
        product, precision = product + a[i, size] * a[i, size + 1], precision + a[i, size + 1] ** 2
    gain = product / precision if precision > 0 else 0.0
    for i in range(size):
        a[i, size] -= gain * a[i, size + 1]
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


@kernel
def krige(known: KnownPixels, patches: Patches, sums: Floats) -> None:
    """Krige each patch, and add its results to the four planes of ``sums``.

    These are the sum of the weights, the weighted mean of the predictions, the weighted sum of the
    total variances, and that of the residual's kriging variances alone.
    """
    known, patches, side = borrowed(known), borrowed(patches), len(patches.taper)
    found, targets = np.empty((4, CANDIDATES)), np.zeros((3, side * side))
    points, kriged = np.zeros((4, MAX_COLUMNS)), np.zeros((3, MAX_COLUMNS))
    workspace, model = aligned((MAX_NEIGHBOURS + 4) * MAX_COLUMNS), np.zeros(MODEL_SIZE)
    nodes, to_anchor = np.zeros((NODES + 3, NODES + 3), np.int64), np.zeros(MAX_COLUMNS)
    for patch in range(len(patches.corners)):
        count, main = neighbours_of(known, patches, patch, found)
        wanted, corner = list_targets(patches, patch, targets), patches.corners[patch]
        if count < MIN_NEIGHBOURS or not wanted:
            continue
        size, main = count - 1, main + -main % 4
        stride, depth = side // NODES, patches.boxes[patch, 4]
        while 2 * stride * _DEPTH_PER_STEP <= min(depth, side):
            stride *= 2
        end = _list_nodes(targets, wanted, corner, stride, nodes, points, first_target(size))
        slopes, prior_count = patches.slopes[patch], patches.prior_count[patch]
        anchor_residual = load_points(known, slopes, found, size, points)
        unpack(patches.parameters[patch], model)
        a = factorise(model, points, size, main, end, workspace, to_anchor)
        gain = gain_error = anchor_part = 0.0
        if len(slopes):
            factor = variance_factor(a, size, found[2], prior_count, 1.0)
            gain, gain_error = _update_gain(a, size, patches.gain_variance[patch], factor)
            anchor_part = guide_sum(known.guides, slopes, int(found[0, size]), int(found[1, size]))
        factor = variance_factor(a, size, found[2], prior_count, 1.0)
        predict(a, to_anchor, size, main, end, len(slopes) > 0, kriged)
        flat, per_pixel = flat_level(known.values, found, count), 1 / stride
        for t in range(wanted):
            y, x, weight = int(targets[0, t]), int(targets[1, t]), targets[2, t]
            down, across = 1 + (y - corner[0]) * per_pixel, 1 + (x - corner[1]) * per_pixel
            change = _cubic(kriged, 0, nodes, down, across)
            variance = factor * max(_linear(kriged, 1, nodes, down, across), 0.0)
            row, column = uint64(y - patches.top), uint64(x - patches.left)
            sums[3, row, column] += weight * variance
            if len(slopes):
                part, shares = guide_sum(known.guides, slopes, y, x), patches.variance_shares[patch]
                change += part + gain * (part - anchor_part)
                unexpected = part - anchor_part - _cubic(kriged, 2, nodes, down, across)
                variance = _total_variance(known, slopes, shares, y, x, variance)
                variance += gain_error * unexpected**2
            # A running mean keeps the last digit where the patches agree, as over a lake.
            before = sums[0, row, column]
            step = (flat if flat == flat else anchor_residual + change) - sums[1, row, column]
            sums[0, row, column] = before + weight
            sums[1, row, column] += step * weight / (before + weight) if before else step
            sums[2, row, column] += weight * variance
