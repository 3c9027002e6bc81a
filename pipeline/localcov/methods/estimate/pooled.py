"""The pooled increment estimator at one lag, as the engine runs it."""

from functools import partial
from typing import Any

from numpy.typing import NDArray

from localcov.methods.estimate.variables import outputs
from localcov.numerics.increments.pooled import HIGHEST_ORDER, Piece, fit_maps, halo
from localcov.numerics.increments.settings import Settings
from localcov.rasters.estimator import Block, Estimator


def describe(settings: Settings, stride: int, units: str) -> Estimator:
    return Estimator(
        "estimate",
        partial(_estimate_block, settings),
        tuple(outputs(settings, units, HIGHEST_ORDER)),
        halo=halo(settings.bandwidth, settings.order, settings.lag),
        stride=stride,
        whole_pixels=6144**2,
        scratch_bytes=8 * settings.log + 256 / settings.bandwidth**2,
    )


def _estimate_block(settings: Settings, block: Block) -> dict[str, NDArray[Any]]:
    assert block.grid is not None
    maps = fit_maps(
        settings, Piece(block.values, block.origin, block.cells, block.grid, block.layer)
    )
    flags = maps.pop("flags")
    return {"flags": flags} | {name: map_[: flags.size] for name, map_ in maps.items()}
