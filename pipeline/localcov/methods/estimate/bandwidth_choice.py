"""The bandwidth with the least estimated squared bias plus variance of alpha.

A pilot fit with a small window is noisy but nearly unbiased. The mean squared difference from it,
less the part that the two fits' standard errors explain, estimates a bandwidth's squared bias.
Adding the variance gives Mallows' criterion.
"""

from collections.abc import Callable, Sequence

import numpy as np

from localcov.errors import LocalcovError
from localcov.numerics.arrays import Floats
from localcov.numerics.increments import weights

_CANDIDATES = np.array([factor * 2**power for power in range(1, 12) for factor in (3, 4)])
#: The largest bandwidth that is tried, for 1, 2 and 3 dimensions, and the side of a patch. Both
#: are limits on the cost.
_LARGEST = (4096, 96, 16)
PATCH_SIDES = (131072, 768, 96)


def choose_bandwidth(
    patches: Sequence[Floats],
    fit: Callable[[Floats, int, int], tuple[Floats, Floats]],
    smallest: int,
    interpolated: bool,
) -> int:
    """``fit(patch, bandwidth, stride)`` gives alpha and its standard error.

    ``interpolated`` says that these are interpolated between nodes, which widens the window.
    """
    if not patches:
        raise LocalcovError(
            "found no varying data to choose a bandwidth from: give one, such as 16"
        )
    ndim, side = patches[0].ndim, min(patches[0].shape)
    least = max(smallest, (48, 6, 3)[ndim - 1])
    candidates = _CANDIDATES[least <= _CANDIDATES].tolist() or [smallest]
    pilot = candidates[0]
    candidates = [b for b in candidates if b <= max(min(_LARGEST[ndim - 1], side / 4), pilot)]
    stride = max(pilot // 2, 1)
    inner = (slice(candidates[-1] // stride, -(candidates[-1] // stride)),) * ndim
    if side < 4 * candidates[-1]:
        return int(pilot)
    fits = np.concatenate(
        [
            [[found[inner].ravel() for found in fit(patch, b, stride)] for b in candidates]
            for patch in patches
        ],
        axis=-1,
    )
    alpha, error = np.moveaxis(fits[..., np.isfinite(fits).all(axis=(0, 1))], 1, 0)
    if alpha.size == 0:
        raise LocalcovError("found too few data to choose a bandwidth from: give one, such as 16")
    shared = np.array([_correlation(b, pilot, interpolated) ** ndim for b in candidates])
    risk = ((alpha - alpha[0]) ** 2).mean(axis=1) + 2 * shared * (error * error[0]).mean(axis=1)
    return int(candidates[np.argmin(risk)])


def _correlation(wide: int, narrow: int, interpolated: bool) -> float:
    """Along one axis, the correlation of the noise in fits with two bandwidths."""
    windows = []
    for bandwidth in (wide, narrow):
        taps = weights.epanechnikov(bandwidth)
        if interpolated:
            taps = np.convolve(taps, np.bartlett(2 * (bandwidth // 2) + 1))
        windows.append(np.pad(taps, 2 * wide - len(taps) // 2) / np.linalg.norm(taps))
    return float(windows[0] @ windows[1])
