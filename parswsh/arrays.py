"""Names for the arrays that pass between the layers."""

import numpy as np
from numpy.typing import NDArray

Complexes = NDArray[np.complex128]
Reals = NDArray[np.float64]
Integers = NDArray[np.int64]


def aligned_zeros(count: int) -> Reals:
    """Zeros that start on a cache line."""
    spare = np.zeros(count + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + count]
