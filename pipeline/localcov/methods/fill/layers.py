"""Fill a block's layers by kriging in space, each with the others and any rasters as guides."""

from collections.abc import Sequence

import numpy as np

from localcov.methods.fill import outliers
from localcov.methods.fill.fit import REGION
from localcov.methods.fill.guides import GuideBuilder
from localcov.methods.fill.patches import PatchKriging, Seeds
from localcov.methods.fill.scene import Frame, Prediction, Scene
from localcov.numerics.arrays import Booleans


class LayerFiller:
    """Fills the ``core`` of a scene's layers, up to ``reach`` pixels from their own data."""

    def __init__(self, scene: Scene, core: Sequence[slice], reach: int, log: bool) -> None:
        self.scene, self.frame = scene, Frame.of(scene, core, REGION)
        self.reach, self.log, self.builder = reach, log, None
        if len(scene.values) > 1 or scene.guides:
            stack = [self.frame.padded(scene.usable(i, log)) for i in range(len(scene.values))]
            self.builder = GuideBuilder(stack, scene.layers.positions, len(scene.guides))

    def fill(
        self, index: int, asked: Booleans, seeds: Sequence[tuple[int, ...]]
    ) -> tuple[Booleans, Prediction]:
        """The core's pixels in layer ``index`` that are within reach, and the fill of those asked.

        That is NaN where there are too few neighbours.
        """
        scene, frame, guides = self.scene, self.frame, None
        values = frame.padded(scene.usable(index, self.log)).astype(float, copy=False)
        if self.builder:
            rasters = [  # A guide's slopes need a pixel beyond the raster's edge.
                (
                    np.pad(own[index % len(own)], frame.padding, "reflect", reflect_type="odd"),
                    frame.padded(sd[index % len(sd)]),
                )
                for own, sd in scene.guides
            ]
            guides, spikes = self.builder.for_layer(index, rasters)
        else:
            spikes = outliers.blunders(values)
        outside = frame.padded(scene.outside[index % len(scene.outside)], True)
        ignored = outside | spikes & ~np.isnan(values)
        gaps = PatchKriging(values, frame.origin, frame.core, self.reach, ignored)
        reached, noise = gaps.within_reach, Seeds(seeds, range(len(scene.values)), index)
        return reached, Prediction(*gaps.fill(asked & reached, noise, guides))
