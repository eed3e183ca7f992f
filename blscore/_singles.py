"""Matrix products in single precision."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]


def product(left: NDArray[Any], right: Singles) -> Singles:
    """Of finite arrays, either of which may be a vector.

    With AVX-512, OpenBLAS 0.3.31 multiplies five columns by a vector in registers whose spare lanes
    hold whatever was on the stack. The result is right, but those lanes can flag it as invalid.
    """
    with np.errstate(invalid="ignore"):
        return left @ right
