"""Fill the layers of one block of a series.

A filled pixel is its date's level, plus its prediction from the other dates, plus the kriged
residual of the known pixels round it. Its variance is the kriging variance times three factors: for
which dates the pixel has, for how well it is predicted on those, and for how noisy its date is
nearby. The constants were chosen with those of `covariance`.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import ndimage

from localcov.methods.fill.kernels.means import expanded, reduced
from localcov.methods.fill.kernels.quadtree import SQUARE
from localcov.methods.fill.scene import Frame, Prediction, Scene, Seeds
from localcov.methods.fill.series.covariance import LAYERS_MARGIN, predict_layers
from localcov.methods.fill.series.model import RANGES, SeriesModel, Variogram, doubt, without_rim
from localcov.numerics import Array, Booleans, Floats, Floats32
from localcov.numerics.linalg import matrix_sqrt

#: A date's own pixels count up to this far beyond a pixel's square.
REACH = 48
#: The halo exceeds the reach by this much.
MARGIN = LAYERS_MARGIN + SQUARE - 1
#: The factors on the variance are 1 before the data are seen, with the weight of this many dates,
#: and of this share of the pixels nearby.
PRIOR_DATES, PRIOR_SHARE = 10.0, 0.1
#: Residuals are smaller where the model was fitted than in gaps. This factor makes up for that.
INFLATION = 1.15
#: Each term of a variogram is simulated as a sum of this many waves.
_WAVES = 24


def whole_squares(pixels: int) -> int:
    return -(-pixels // SQUARE) * SQUARE


class SeriesFiller:
    """Fills the core of a scene's layers. A pixel that no layer has is filled up to ``reach``.

    Without a ``model``, one is fitted to the scene itself.
    """

    def __init__(self, scene: Scene, reach: int, log: bool, model: SeriesModel | None) -> None:
        self.scene, self.frame = scene, Frame(scene, SQUARE)
        self.reach, self.log, layers = reach, log, scene.all_layers()
        every = range(len(layers.bands))
        self.model = model or SeriesModel(list(map(self._values, every)), layers)
        self.predicted, self.variances, _ = predict_layers(
            self._scaled, len(every), lambda band, *_: self.model.covariances[band]
        )
        squares, counts = np.full((2, *self.predicted.shape[1:]), PRIOR_DATES, np.float32)
        for index in range(len(scene.values)):
            own = self.model.residuals[index].terms.sum() / self.model.variances[index]
            scores = self._residuals(index) ** 2 / (self.variances[index] * np.float32(own))
            counts += (known := ~np.isnan(scores))
            squares += np.where(known, np.minimum(scores, 100), 0)
        #: The pixels that any layer has, and their squared residuals over those expected.
        self.seen, self.noisiness = counts > PRIOR_DATES, squares / counts

    def _values(self, index: int) -> Array:
        return self.frame.padded(self.scene.usable(index, self.log))

    def _scaled(self, index: int) -> Floats32:
        return self.model.scaling.applied(index, self._values(index))

    def _residuals(self, index: int) -> Floats32:
        return self._scaled(index) - self.predicted[index]

    def fill(self, index: int, asked: Booleans, seeds: Seeds) -> tuple[Booleans, Prediction]:
        """The core's ``asked`` pixels in layer ``index`` that are within reach, and their fill."""
        model, wanted = self.model, np.zeros_like(self.seen)
        wanted[self.frame.core] = asked & model.learnt[index]
        variogram, shift = model.residuals[index], np.float32(model.shifts[index])
        residuals = without_rim(self._residuals(index), self.seen, model.rims[index])
        predicted = self.predicted[index]
        unseen, extra = wanted & ~self.seen, np.zeros(wanted.shape, np.float32)
        if unseen.any():
            around = np.where(self.seen, predicted, np.nan)
            reach = whole_squares(self.reach)
            found = model.predictions[index].krige(around, unseen, reach, fade=False)
            predicted[unseen], extra[unseen] = found[:2]
            wanted[unseen] = found[2] <= self.reach
        kriged, variance, _ = variogram.krige(residuals - shift, wanted, REACH)
        doubts, overcast = self._doubts(residuals - shift, wanted)
        date_doubt = model.doubts[index] * overcast
        variance = np.maximum(variance, date_doubt * variogram.level)
        mean = predicted[wanted] + shift + (1 - doubts) * kriged
        ratio = np.where(self.seen, self.variances[index], model.variances[index])[wanted]
        factor = self._local_factor(residuals, variogram, wanted)
        factor = INFLATION * factor * ratio / model.variances[index]
        level = np.minimum(variogram.level, variance)
        total = level + factor * (variance - level) + extra[wanted] + doubts * kriged**2 / 2
        sd, known = model.scaling.sds[index], ~np.isnan(residuals)
        errors = (sd * np.sqrt(total) * own for own in self._errors(index, known, wanted, seeds))
        mean = model.scaling.means[index] + sd * mean.astype(float)
        filled = Prediction(mean, sd**2 * total.astype(float), errors, doubts + date_doubt > 0)
        return wanted[self.frame.core], filled

    def _local_factor(self, residuals: Floats32, variogram: Variogram, wanted: Booleans) -> Floats:
        """The factor for each pixel's own noisiness, and for that of the date nearby."""
        expected = 2 * (variogram.terms[0] - variogram.terms[1:] @ np.expm1(-1 / RANGES**2))
        scores = np.full(residuals.shape, np.nan, np.float32)
        scores[1:, 1:] = (residuals[1:, 1:] - residuals[:-1, 1:]) ** 2
        scores[1:, 1:] += (residuals[1:, 1:] - residuals[1:, :-1]) ** 2
        known = ~np.isnan(scores)
        scores = reduced(np.where(known, scores / self.noisiness, 0), 8) / (2 * expected)
        nearby = (scores + PRIOR_SHARE) / (reduced(known, 8) + PRIOR_SHARE)
        return expanded(nearby, 8)[wanted] * self.noisiness[wanted]

    def _doubts(self, residuals: Floats32, wanted: Booleans) -> list[Floats]:
        """The `doubt` about the known pixels in 5 × 5 squares: as it is, and at its most."""
        known = ~np.isnan(residuals)

        def sums(values: Array) -> Floats:
            cells = values.reshape(len(values) // SQUARE, SQUARE, -1).sum(axis=1, dtype=np.float32)
            cells = cells.reshape(len(cells), -1, SQUARE).sum(axis=2, dtype=float)
            return ndimage.correlate(cells, np.ones((5, 5)), mode="constant")

        count = sums(known)
        offsets = np.abs(sums(np.where(known, residuals, 0))) / np.maximum(count, 1)
        cloud = 1 - count / np.maximum(sums(self.seen), 1)
        both = (doubt(cloud, off) for off in (offsets / self.model.usual_offset, np.inf))
        return [expanded(own, SQUARE)[wanted] if own.any() else np.zeros(1) for own in both]

    @cached_property
    def _roots(self) -> list[Floats]:
        """Square roots of the correlations between layers: of their errors, and their levels'."""
        given = self.model.covariances[0].errors, self.model.level_errors
        both = (matrix + 1e-12 * np.eye(len(matrix)) for matrix in given)
        return [matrix_sqrt(m / np.sqrt(np.abs(np.outer(np.diag(m), np.diag(m))))) for m in both]

    def _errors(self, index: int, known: Booleans, gaps: Booleans, seeds: Seeds) -> Iterator[Array]:
        """For each seed, errors of variance 1: those of kriging a simulated residual."""
        variogram = self.model.residuals[index]._replace(ellipse=np.array([1.0, 0, 1]))
        (top, left), (height, width) = self.frame.origin, known.shape
        rows, columns = top + np.arange(height), left + np.arange(width)
        for seed in seeds:
            random, (errors, levels) = np.random.default_rng(seed), self._roots
            frequencies = random.standard_normal((2, 1 + len(RANGES), _WAVES))
            frequencies *= 2**0.5 / np.append(0.01, RANGES)[:, None]
            sizes = errors[index] @ random.standard_normal((len(errors), 2 * frequencies[0].size))
            sizes = sizes.view(complex) * np.repeat(np.sqrt(variogram.terms / _WAVES), _WAVES)
            down = (np.exp(1j * np.outer(rows, frequencies[0])) * sizes).astype(np.complex64)
            across = np.exp(-1j * np.outer(columns, frequencies[1])).astype(np.complex64)
            field = down.view(np.float32) @ across.view(np.float32).T
            field += variogram.level**0.5 * (levels[index] @ random.standard_normal(len(levels)))
            kriged, variance, _ = variogram.krige(np.where(known, field, np.nan), gaps, REACH)
            yield (field[gaps] - kriged) / np.sqrt(variance)
