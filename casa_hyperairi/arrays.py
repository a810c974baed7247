"""Names for the array types of the engine. Images are indexed [x, y], as in CASA."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Image: TypeAlias = NDArray[np.float32]
"""Shape (nx, ny)."""

Cube: TypeAlias = NDArray[np.float32]
"""Shape (planes, nx, ny), in order of rising frequency."""

Mask: TypeAlias = NDArray[np.bool_]
Vector: TypeAlias = NDArray[np.float64]
