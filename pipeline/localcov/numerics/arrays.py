"""The array types of annotations."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Integers32 = NDArray[np.int32]
Booleans = NDArray[np.bool_]
#: Each element is a set of up to 64 things, one to a bit.
BitSets = NDArray[np.uint64]
