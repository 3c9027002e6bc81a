"""Order statistics for kernels, without allocating an array."""

from localcov.numerics import Array
from localcov.numerics.jit import kernel, uint64


@kernel
def quantile(numbers: Array, count: int, share: float) -> float:
    """A quantile of the first ``count`` numbers (0 if none) by quickselect, which reorders them."""
    rank, low, high = int(share * count), 0, count
    while high - low > 1:
        pivot, below = numbers[rank], low
        # It swaps whatever a comparison gives, as a branch on that would often be mispredicted.
        for i in range(uint64(low), uint64(high)):
            number = numbers[i]
            numbers[i], numbers[uint64(below)] = numbers[uint64(below)], number
            below += number < pivot
        if rank < below:
            high = below
            continue
        if below == low:  # The pivot is the least. All that equal it are put first.
            for i in range(uint64(low), uint64(high)):
                number = numbers[i]
                numbers[i], numbers[uint64(below)] = numbers[uint64(below)], number
                below += not number > pivot
            if rank < below:
                return pivot
        low = below
    return numbers[rank] if count else 0.0
