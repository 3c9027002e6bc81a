"""The chart of a clicked place."""

import numpy as np
import pytest

import localcov
from localcov.view.dashboard.details import Spot
from localcov.view.opening import scene_of
from tests.methods.spectral.gridded.matern_truth import draw, placed, side_by_side


@pytest.mark.parametrize(
    "kept", [["nu", "nu_se"], ["nu", "variance", "range", "nugget"], ["flags"]]
)
def test_a_result_that_lacks_parameters_gives_the_same_chart(kept):
    raster = placed(side_by_side(draw(3, 1, 10, ratio=3, angle=30)))
    maps = localcov.spectral(raster, anisotropy=True, footprint="area").compute()

    def model(result):
        spot = Spot(scene_of(result, raster), float(maps.x[2]), float(maps.y[0]), {})
        return spot.charts()["Local periodogram"].make(spot).parts[0].y

    np.testing.assert_allclose(model(maps[kept]), model(maps), rtol=1e-3)
