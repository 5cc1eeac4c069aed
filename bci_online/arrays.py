"""The array types in use, and buffers that suit vector instructions."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Samples: TypeAlias = NDArray[Any]
"""Time by channel, in the sender's own number type and units."""

_CACHE_LINE = 64


def aligned(values: Floats) -> Floats:
    """A float64 copy that starts on a cache line, so that wide loads do not straddle two."""
    spare = np.zeros(values.size + _CACHE_LINE // 8)
    first = -spare.ctypes.data % _CACHE_LINE // 8
    copy = spare[first : first + values.size].reshape(values.shape)
    copy[...] = values
    return copy
