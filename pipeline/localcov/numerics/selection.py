"""Order statistics for kernels, without allocating an array."""

from typing import Any

from numpy.typing import NDArray

from localcov.numerics.jit import kernel


@kernel
def quantile(numbers: NDArray[Any], count: int, share: float) -> float:
    """A quantile of the first ``count`` numbers (0 if none) by quickselect, which reorders them."""
    rank, low, high = int(share * count), 0, count - 1
    while low < high:
        pivot, i, j = numbers[rank], low, high
        while i <= j:
            while numbers[i] < pivot:
                i += 1
            while numbers[j] > pivot:
                j -= 1
            if i <= j:
                numbers[i], numbers[j] = numbers[j], numbers[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return numbers[rank] if count else 0.0
