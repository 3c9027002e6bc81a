"""The fit of one surface to another: a shift from the patches, then a plane from the lattice.

A small shift adds its product with the gradient to the difference, as in Nuth and Kääb (2011). The
regression on the gradient is made within small blocks, each with a level of its own, and apart for
each octave of length. The octaves are then weighed by their precision, so that errors of long
range, and ground that has risen or sunk, count for little.

The constants were chosen on shifts and change that were planted in the Oso lidar, and on shifts in
flat and ridged noise. docs/validation/align.md gives the errors that they lead to.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import fft, linalg, ndimage

from localcov.ground.boxes import Box, Pixel
from localcov.methods.align.model import ErrorModel
from localcov.methods.align.sample import MARGIN, PATCH, Lattice, Movement, Patch, derivatives
from localcov.numerics import Array, Booleans, Floats
from localcov.numerics.covariance import between_cells, cell_for

#: The error in pixels that is stated along a direction in which the ground fixes no shift.
UNFIXED = 10.0
#: A direction is fixed if the two gradients agree along it by this many of their errors, and by
#: this share of what they do along the other.
_SIGNIFICANT, _LEAST_SHARE = 8.0, 0.02
#: How far a patch can be moved and still be interpolated.
_REACH = MARGIN - 4
#: The error of interpolating, in pixels, which no amount of ground lowers.
_RESAMPLING = 0.002
#: The jackknife's error is widened, as it takes the weights as known and blocks as independent.
_WIDER = 1.1
#: A raster that is sharper than the other is smoothed, by a `Movement.blur` between these. The
#: larger is what bilinear interpolation does half-way between two pixels.
_LEAST_BLUR, _MOST_BLUR = 0.02, 0.125
#: Limits on time: the patches that are searched, the blocks that are fitted, and the steps.
_SEARCHED, _BLOCKS, _STEPS = 6, 192, 20
#: The patches that each quarter of the ground is checked on.
_IN_QUARTER = 2
#: The fewest stable pixels for a shift.
FEWEST = 1000
#: Blocks are made smaller, down to 8 pixels, until there are this many.
_ENOUGH_BLOCKS = 40
#: The regressors are the gradient down and across, the curvature, the row and the column. These
#: pick them, and the difference, from the layers of `_Blocks.layers`.
_OF_RASTER, _OF_REFERENCE, _DIFFERENCE = [0, 1, 4, 5, 6], [2, 3, 4, 5, 6], 7

#: Tukey's biweight ends at this many robust standard deviations.
_TUKEY = 4.685
#: Ground has changed where the mean of this many points square lies this many of its robust
#: standard deviations from the plane. Gaussian errors hardly ever do.
_WINDOW, _CHANGED = 7, 3.5
#: Slight change draws the level by about this many times its distance from the median of the
#: means round each point.
_SKEW = 2.0
#: Limits on time: the points of the first fit, and the cells across that the weights are summed in.
_FIRST_POINTS, _CELLS = 2**14, 96
#: Cells that coarse cannot show that more of a variance cancels than leaves this share.
_LEAST_LEFT = 0.02


@dataclass(frozen=True, eq=False)
class Shift:
    """How far the raster must move, in rows and columns."""

    movement: Movement
    covariance: Floats
    #: In how many directions the ground fixes it: 0, 1 or 2.
    fixed: int
    #: The difference for each unit of the Laplacian. A blur with an sd of s pixels gives s² / 2.
    curvature: float
    #: How far, in pixels, the shift of a quarter of the ground surely lies from this one.
    disagreement: float = 0.0


def whole_shift(patches: list[Patch]) -> Floats:
    """The shift in whole pixels at which the directions of the two gradients agree best."""
    side, spectrum = PATCH + 2 * MARGIN, 0
    for patch in patches[:_SEARCHED]:
        assert patch.reference is not None
        ours, theirs = _directions(patch.raster), _directions(patch.reference) * patch.stable
        theirs -= patch.stable * theirs.sum() / patch.stable.sum()
        spectrum += fft.fft2(ours, (side, side)) * fft.fft2(theirs, (side, side)).conj()
    agreement = fft.ifft2(spectrum).real[: 2 * MARGIN - 1, : 2 * MARGIN - 1]
    # Of those that are nearly the best, as along a ridge, the shortest is taken.
    shifts = MARGIN - 1 - np.argwhere(agreement >= agreement.max() - 0.02 * np.ptp(agreement))
    return np.array(patches[0].start + shifts[np.argmin(np.hypot(*shifts.T))], float)


def _directions(surface: Array) -> Array:
    """The gradient as a complex number of size 1, so that a blunder counts like any pixel."""
    _, down, across, _ = derivatives(surface)
    return np.nan_to_num(np.sign((down + 1j * across).astype(np.complex64)))


def fit_shift(patches: list[Patch]) -> Shift:
    """Newton's method from the best whole shift. The error is the jackknife's over blocks."""
    blocks, start = _Blocks(patches), np.array(patches[0].start)
    # The limit on ringing is the curvature's upper quartile: 8 times the most that the cubic adds.
    bends = np.abs([derivatives(patch.raster, 5)[3] for patch in patches])
    limit = float(np.quantile(bends[bends > 0], 0.75)) if (bends > 0).any() else 0.0
    shift, others, last = whole_shift(patches), np.zeros(3), np.zeros(2)
    for _ in range(_STEPS):
        shift = shift.clip(start - _REACH, start + _REACH)
        scores, jacobians, noise = blocks.equations(Movement(tuple(shift), limit), others)
        # The raster is free to move in the directions along which the two gradients agree.
        agreement, directions = np.linalg.eigh(jacobians.sum(axis=0)[:2, :2])
        free = directions[:, agreement > max(_SIGNIFICANT * noise, _LEAST_SHARE * agreement[1], 0)]
        basis = np.block([[free, np.zeros((2, 3))], [np.zeros((3, free.shape[1])), np.eye(3)]])
        scores, jacobians = scores @ basis, basis.T @ jacobians @ basis
        step = basis @ _solved(jacobians.sum(axis=0), scores.sum(axis=0))
        step *= 0.6 if step[:2] @ last < -0.3 * last @ last else 1  # Rough ground overshoots.
        last = free @ free.T @ (shift + step[:2]) - shift
        shift, others = shift + last, others + step[2:]
        steps = _solved(jacobians.sum(axis=0) - jacobians, scores.sum(axis=0) - scores)
        covariance = np.cov((steps @ basis.T)[:, :2].T, ddof=0) * len(steps)
        if not free.size or last @ last < 0.1 * (np.trace(covariance) + _RESAMPLING**2):
            break
    # A fit that leaves the patches has not settled. On a smooth dome, a shift passes for a tilt.
    if abs(shift - start).max() > _REACH or np.trace(covariance) > UNFIXED**2:
        return Shift(Movement((0.0, 0.0), limit), UNFIXED**2 * np.eye(2), 0, 0.0)
    covariance = _WIDER**2 * covariance + _RESAMPLING**2 * np.eye(2)
    covariance += UNFIXED**2 * (np.eye(2) - free @ free.T)
    blur = min(-float(others[0]), blocks.sharpness, _MOST_BLUR)
    movement = Movement((float(shift[0]), float(shift[1])), limit, blur=blur * (blur > _LEAST_BLUR))
    return Shift(movement, covariance, free.shape[1], float(others[0]))


def _solved(matrices: Floats, right: Floats) -> Floats:
    """The solution of each system, with 0 for an unknown that does not enter it."""
    ridge = 1e-9 * np.abs(matrices) * np.eye(right.shape[-1]) + 1e-100 * np.eye(right.shape[-1])
    return np.linalg.solve(matrices + ridge, right[..., None])[..., 0].astype(float)


def with_quarters(shift: Shift, patches: list[Patch]) -> Shift:
    """``shift`` with its `Shift.disagreement`, which widens its error."""
    places = np.vstack([np.argwhere(p.stable[::4, ::4]) * 4 + p.box[:2] for p in patches])
    middle, apart = np.median(places if len(places) else [[0, 0]], axis=0), 0.0
    for below, right in product((False, True), repeat=2):
        own = []
        for patch in patches:
            rows, columns = (np.arange(PATCH) + patch.box[k] > middle[k] for k in (0, 1))
            quarter = np.outer(rows == below, columns == right)
            own.append(patch._replace(stable=patch.stable & quarter))
        own = sorted(own, key=lambda patch: -np.count_nonzero(patch.stable))[:_IN_QUARTER]
        own = [patch for patch in own if patch.stable.any()]
        pixels = sum(patch.stable.sum() for patch in own)
        if pixels >= FEWEST and (part := fit_shift(own)).fixed == 2:
            gap = math.dist(part.movement.shift, shift.movement.shift)
            apart = max(apart, gap - 4 * math.sqrt(np.trace(part.covariance)))
    covariance = shift.covariance + apart**2 / 4 * np.eye(2)
    return replace(shift, covariance=covariance, disagreement=apart)


class _Blocks:
    """Squares of the patches, each with a margin of one pixel, and the equations that they give."""

    def __init__(self, patches: list[Patch]) -> None:
        #: How much sharper the raster is, in a way that its own noise does not raise.
        self.sharpness = 0.0
        self.patches, stable = patches, np.array([patch.stable for patch in patches])
        for side in 32, 16, 8:
            shares = _summed(stable.astype(np.float32), side) / side**2
            if np.minimum(2 * shares, 1).sum() >= _ENOUGH_BLOCKS:
                break
        keys = np.random.default_rng(0).exponential(size=shares.shape) / np.maximum(shares, 1e-9)
        chosen = np.argsort(keys, axis=None)[: min(np.count_nonzero(shares), _BLOCKS)]
        self.side, self.at = side, np.unravel_index(chosen, shares.shape)
        self.stable = self._cut(np.pad(stable, ((0, 0), (1, 1), (1, 1))))[:, 1:-1, 1:-1]
        self.reference = self._cut(np.array([patch.reference for patch in patches]))

    def _cut(self, patches: Array) -> Array:
        windows = np.lib.stride_tricks.sliding_window_view(patches, (self.side + 2,) * 2, (1, 2))
        return windows[:, :: self.side, :: self.side][self.at]

    def layers(self, movement: Movement, others: Floats) -> Array:
        """Each pixel's weight times the regressors, the difference less ``others``, and 1."""
        moved = self._cut(np.array([patch.moved(movement) for patch in self.patches]))
        ours, theirs = derivatives(moved), derivatives(self.reference)
        rows, columns = np.indices((1, self.side, self.side), np.float32)[1:]
        curvature, (bend, down, across) = (ours[3] + theirs[3]) / 2, others.tolist()
        difference = ours[0] - theirs[0] - bend * curvature - (down * rows + across * columns)
        difference[~self.stable | _is_level(*theirs[1:])] = np.nan
        difference -= _medians(difference)
        # A pixel beside a blunder has a wild gradient, so the gradients' difference counts too.
        misfit = difference**2 + (ours[1] - theirs[1]) ** 2 + (ours[2] - theirs[2]) ** 2
        scales = _medians(np.where(misfit > 0, misfit, np.nan))
        scales += _medians(scales.reshape(1, -1)) / 4
        scales = np.where(scales > 0, scales, 1)
        weights = 1 / (scales * (1 + np.minimum(misfit / (16 * scales), 1e6) ** 2) ** 2)
        weighted = weights * theirs[3]
        rise = np.nansum(weighted * (difference + bend * curvature))
        self.sharpness = -float(rise / (np.nansum(weighted * theirs[3]) or 1))
        found = np.empty((9, *weights.shape), np.float32)
        layers = *ours[1:3], *theirs[1:3], curvature, rows, columns, difference, 1
        for out, layer in zip(found, layers, strict=True):
            np.multiply(layer, weights, out=out)
        return np.fmax(found, 0) + np.fmin(found, 0)  # Without the NaNs.

    def equations(self, movement: Movement, others: Floats) -> tuple[Floats, Floats, float]:
        """Each block's score and Jacobian, and the error of the Jacobians' sum."""
        sums, products = self.layers(movement, others), []
        while sums.shape[-1] > 1:
            sums = _summed(sums, 2)
            cells = sums.reshape(9, sums.shape[1], -1).swapaxes(0, 1).astype(float)
            scaled = cells[:, :8] / np.sqrt(np.maximum(cells[:, 8:], 1e-100))
            products.append(scaled @ scaled.swapaxes(1, 2))
        octaves = -np.diff(products, axis=0)  # Between cells, within those twice as wide.
        scores = octaves[..., [_OF_RASTER, _OF_REFERENCE], _DIFFERENCE].mean(axis=-2)
        # The Jacobian pairs one raster's gradient with the other's, so that noise adds nothing to
        # it. It would be symmetric but for that noise, which so gives its error.
        crossed = octaves[..., _OF_RASTER, :][..., _OF_REFERENCE]
        agreement = (crossed[..., 0, 0] + crossed[..., 1, 1]).sum(axis=1).clip(0)
        scatter = np.sum(scores[..., :2] ** 2, axis=(1, 2))
        weights = agreement / (scatter + 1e-9 * agreement**2 + 1e-100)
        scores, crossed = np.tensordot(weights, scores, 1), np.tensordot(weights, crossed, 1)
        noise = np.linalg.norm(crossed[:, 0, 1] - crossed[:, 1, 0]) / np.sqrt(2)
        return scores, (crossed + crossed.swapaxes(1, 2)) / 2, float(noise)


def _is_level(down: Array, across: Array, curvature: Array) -> Booleans:
    """Where a surface is exactly level, as water is made in most DEMs."""
    return np.asarray((down == 0) & (across == 0) & (curvature == 0))


def _summed(values: Array, side: int) -> Array:
    """The sums over squares along the last two axes."""
    rows = sum(values[..., start::side, :] for start in range(side))
    return np.asarray(sum(np.asarray(rows)[..., start::side] for start in range(side)))


def _medians(blocks: Array) -> Array:
    """Each block's median, or NaN. This is far quicker than `numpy.nanmedian`."""
    ordered = np.sort(blocks.reshape(len(blocks), -1))
    middle = np.count_nonzero(~np.isnan(ordered), axis=1) // 2
    return np.asarray(ordered[np.arange(len(blocks)), middle][:, None, None])


def nmad(values: Array) -> tuple[float, float]:
    """The median, and the median distance from it, scaled to be the sd of a Gaussian."""
    values = values[~np.isnan(values)]
    middle = np.median(values) if values.size else np.nan
    return float(middle), 1.4826 * float(np.median(abs(values - middle)) if values.size else middle)


class Level:
    """The plane that fits the lattice's values."""

    def __init__(self, lattice: Lattice, shift: Shift, tilt: bool) -> None:
        """Fit robustly to a few points, leave out the ground that has changed, and fit the rest."""
        (top, left, bottom, right), given = lattice.points, lattice.field.values
        rows, columns = lattice.stride * np.mgrid[top:bottom, left:right]
        design = np.array([np.ones(given.shape), tilt * rows, tilt * columns])
        values = given - (shift.curvature + shift.movement.blur) * np.nan_to_num(lattice.curvature)
        # A sea that is 0 in both rasters says nothing of their levels.
        sea = _is_level(*lattice.field[1:3], lattice.curvature) & (lattice.unmoved == 0)
        changed = sea = sea & (np.count_nonzero(~sea & ~np.isnan(values)) >= FEWEST)
        known, values = ~np.isnan(values), np.where(sea, np.nan, values)
        plane = np.array([nmad(values)[0], 0, 0])
        for first in True, False:
            few = np.flatnonzero(known & ~changed)
            few = few[:: 1 + len(few) // _FIRST_POINTS]
            for _ in range(12 if first else 4):
                plane, _, spread = _step(plane, design.reshape(3, -1)[:, few], values.flat[few])
            if first:
                changed = known & (sea | _changed(values - np.tensordot(plane, design, 1), spread))
        kept = np.where(known & ~changed, values, np.inf)
        plane, weights, _ = _step(plane, design.reshape(3, -1), kept.ravel(), spread)
        fitted = np.tensordot(plane, design, 1)
        #: The whole movement: the shift, and the rise that takes this plane off.
        self.movement = replace(shift.movement, plane=tuple((-plane).tolist()))
        #: Each of the plane's three terms is the sum of the values times one of these.
        self.weights = weights.reshape(design.shape)
        #: ``changed`` points were left out, because the ground round them has changed or is sea.
        self.changed, self.residuals = changed, (given - fitted).astype(np.float32)
        means = _local_means(np.where(changed, np.nan, values - fitted), spread)
        #: How far change too slight to be seen may have drawn the level, judged by the skew.
        self.bias = _SKEW * nmad(means)[0]


def _step(
    plane: Floats, design: Floats, values: Floats, spread: float = 0.0
) -> tuple[Floats, Floats, float]:
    """One step of reweighted least squares: the new plane, its weights, and the spread used."""
    residuals = values - plane @ design
    spread = spread or 1.4826 * float(np.median(np.abs(residuals))) or 1e-30
    residuals = residuals.clip(-_TUKEY * spread, _TUKEY * spread)
    weighted = design * (1 - (residuals / (_TUKEY * spread)) ** 2) ** 2
    normal = weighted @ design.T
    sizes = np.sqrt(np.outer(*[np.maximum(np.diag(normal), 1e-100)] * 2))
    weights = np.linalg.pinv(normal / sizes, 1e-12) / sizes @ weighted
    return plane + weights @ residuals, weights, spread


def _local_means(residuals: Floats, spread: float) -> Array:
    """The mean round each point that has a value. One of few points is noisy, and is shrunk."""
    known = ~np.isnan(residuals)
    clipped = np.where(known, residuals.clip(-8 * spread, 8 * spread), 0).astype(np.float32)
    sums, shares = (ndimage.uniform_filter(v, _WINDOW) for v in (clipped, known.astype("f4")))
    return np.where(known, sums / np.sqrt(np.maximum(shares, 1e-3)), np.nan)


def _changed(residuals: Floats, spread: float) -> Booleans:
    """Where the residuals round a point lie far to one side, and the rim of that ground."""
    known, means = ~np.isnan(residuals), _local_means(residuals, spread)
    middle, scatter = nmad(means[known][:: 1 + known.sum() // _FIRST_POINTS])
    far = abs(means - middle) > _CHANGED * max(scatter, spread / _WINDOW)
    wide: Booleans = ndimage.maximum_filter(far, _WINDOW)
    return wide if (wide & known).sum() < known.sum() / 2 else far


class Alignment:
    """The movement that aligns a raster, and what its error adds to that of a sum.

    The fitted plane is a weighted sum B e of the stable ground's errors e. After it is taken off, a
    zone's mean has the error a'e - x'B e, where a holds the zone's weights and x its means of the
    regressors. The error model gives the variance of that.
    """

    def __init__(self, shift: Shift, level: Level, lattice: Lattice, model: ErrorModel) -> None:
        field, stride, gaussians = lattice.field, lattice.stride, model.correlation
        weights, cell = level.weights * model.sd_at(field.slopes), cell_for(lattice.points, _CELLS)
        cells, between, around, nodes = weights, [], [], []
        for axis, (size, spacing) in enumerate(zip(cell, field.pixel, strict=True)):
            firsts = np.arange(0, weights.shape[axis + 1], size)
            cells = np.add.reduceat(cells, firsts, axis + 1)
            profiles = between_cells(gaussians, len(firsts), spacing, size)
            between.append([linalg.toeplitz(profile) for profile in profiles])
            # The grid reaches as far again on either side, where the correlation has died away.
            places = size * np.arange(-len(firsts), 2 * len(firsts) + 1, 1.5, dtype=float)
            lags: Array = abs(places[:, None] - firsts - (size - 1) / 2)
            around.append(gaussians.profiles(lags.ravel(), spacing).reshape(-1, *lags.shape))
            nodes.append(stride * (lattice.points[axis] + places))
        plane, shared = np.zeros((3, 3)), np.zeros((3, *map(len, nodes)), np.float32)
        for k, (width, part) in enumerate(zip(gaussians.widths, gaussians.parts, strict=True)):
            a, b = (cells, between[0][k] @ cells @ between[1][k]) if width else (weights, weights)
            plane += part * np.tensordot(a, b, ((1, 2), (1, 2)))
            if width >= max(np.multiply(cell, field.pixel)):  # The rest share next to nothing.
                shared += part * (around[0][k] @ cells @ around[1][k].T)
        # On ground that slopes one way, an error of the shift goes into the plane too.
        slopes = np.nan_to_num(field[1:3]) * np.reshape(field.pixel, (2, 1, 1)) / stride
        carried = np.vstack([np.tensordot(level.weights, slopes, ((1, 2), (1, 2))), np.eye(2)])
        plane[0, 0] += level.bias**2
        #: Of the plane's three terms, and of the shift in rows and columns.
        self.covariance: Floats = linalg.block_diag(plane, np.zeros((2, 2)))
        self.covariance += carried @ shift.covariance @ carried.T
        #: The covariance of each of those three terms with a pixel's scaled error, on a coarse
        #: grid, and the rows and columns of that grid.
        self.shared, (self.rows, self.columns) = shared, nodes
        self.movement, self.shift = level.movement, shift

    def terms(self, box: Box, weights: Array, noise: Array, gradient: Array, pixel: Pixel) -> Array:
        """What `variances` needs of a sum with ``weights``. The terms of several sums add up.

        ``noise`` is the weights times the sd of each pixel of ``box``.
        """
        rows, columns = np.arange(box.top, box.bottom), np.arange(box.left, box.right)
        plane = weights.sum(), weights.sum(axis=1) @ rows, weights.sum(axis=0) @ columns
        slopes = [-side * np.nansum(weights * g) for side, g in zip(pixel, gradient, strict=True)]
        down = np.interp(rows, self.rows, range(len(self.rows))).round().astype(int)
        across = np.interp(columns, self.columns, range(len(self.columns))).round().astype(int)
        shared = np.sum(self.shared[:, down[:, None], across] * noise, axis=(1, 2))
        return np.array([*plane, *slopes, *shared])

    def variances(self, terms: Floats, measured: Floats) -> tuple[Floats, Floats]:
        """The variance of each sum from measurement, which was ``measured``, and from the fit."""
        means, shared = terms[..., :5], terms[..., 5:]
        fitted = np.einsum("...i,ij,...j", means, self.covariance, means).clip(0)
        # The error that a sum shares with the stable ground cancels. Both parts are lowered alike.
        cancelled = 2 * np.sum(means[..., :3] * shared, axis=-1)
        left = np.maximum(1 - cancelled / np.maximum(measured + fitted, 1e-300), _LEAST_LEFT)
        return left * measured, left * fitted
