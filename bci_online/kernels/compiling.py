"""How the kernels on the hot path are compiled."""

from functools import partial

from numba import njit

FASTMATH = {"contract", "reassoc", "nsz", "arcp"}
"""Lets sums vectorise. No flag here assumes finite numbers, so checks for NaN survive."""

lean = partial(njit, cache=True, nogil=True, error_model="numpy", _nrt=False)
"""For kernels that allocate nothing.

Without numba's runtime, arrays are not reference-counted. That saves an allocation for each
argument and two atomic operations for each slice, which cost more than a row's arithmetic.
"""
