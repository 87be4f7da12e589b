"""Names for the arrays that pass between the layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Always complex128, float64 and int64. NumPy's stubs cannot follow the precision through arithmetic.
Complexes = NDArray[Any]
Reals = NDArray[Any]
Integers = NDArray[Any]


def aligned_zeros(count: int) -> Reals:
    """Zeros that start on a cache line."""
    spare = np.zeros(count + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + count]
