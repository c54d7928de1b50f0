"""Names for the kinds of array that all folders pass around. Shapes are written as (axis, axis) in docstrings."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # of NumPy, CuPy or JAX
Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int32]  # as a kernel reads them
Positions: TypeAlias = NDArray[np.intp]  # as NumPy indexes with them
