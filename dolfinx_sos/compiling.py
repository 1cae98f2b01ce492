"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, cache on disk, and let other threads run meanwhile."""
    return numba.njit(cache=True, nogil=True, error_model="numpy")(function)


def callable_from_kernels(function: Callable[..., Any]) -> Any:
    """Leave a function as it is for Python, and let kernels call it too."""
    return register_jitable(error_model="numpy")(function)
