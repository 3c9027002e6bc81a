"""A large patch is kriged at the nodes of a lattice, and interpolated between them.

``nodes[row, column]`` is a node's place among the targets. Row and column 1 are the patch's corner.
"""

from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.jit import inline, kernel, uint64

#: A patch has this many steps along its side. Deep in a gap it has fewer, which are up to the depth
#: over `_DEPTH_PER_STEP` long.
NODES, _DEPTH_PER_STEP = 16, 4


@inline
def stride_for(side: int, depth: int) -> int:
    stride = side // NODES
    while 2 * stride * _DEPTH_PER_STEP <= min(depth, side):
        stride *= 2
    return stride


@kernel
def list_nodes(
    targets: Floats,
    wanted: int,
    corner: Integers,
    stride: int,
    nodes: Integers,
    points: Floats,
    end: int,
) -> int:
    """Number the nodes round the targets, add them to ``points`` at ``end``, and return its end."""
    first, last, before = (0, 4, (-1, -1)) if stride > 1 else (1, 2, (-1, -1))
    nodes.fill(-1)
    for t in range(wanted):
        cell = int((targets[0, t] - corner[0]) / stride), int((targets[1, t] - corner[1]) / stride)
        for i in range(cell[0] + first, cell[0] + (last if cell != before else 0)):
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
def linear(found: Floats, row: int, nodes: Integers, y: float, x: float) -> float:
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
def cubic(found: Floats, row: int, nodes: Integers, y: float, x: float) -> float:
    """As `linear`, whose error would be more than that of kriging on a very smooth surface."""
    i, j = int(y), int(x)
    if y == i and x == j:
        return _at(found, row, nodes, i, j)
    total, rows, columns = 0.0, _lagrange(y - i), _lagrange(x - j)
    for down in range(4):
        for across in range(4):
            total += (
                rows[down] * columns[across] * _at(found, row, nodes, i + down - 1, j + across - 1)
            )
    return total
