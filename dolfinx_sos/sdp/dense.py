"""Dense Cholesky steps for compiled code: LAPACK for doubles, plain loops in extended precision.

A panel is the first p columns of a front with p + u rows, stored column by column. Its update is
the remaining u by u lower triangle, stored likewise.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload

from dolfinx_sos.compiling import kernel
from dolfinx_sos.sdp.packs import LANES, positive, root, scalars, windows

Array = np.ndarray


def _fortran(library: str, name: str) -> Any:
    """SciPy's routine, for kernels. It is linked by name, since an address cannot be cached."""
    symbol = f"dolfinx_sos_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    @intrinsic
    def call(typing: Any, *arguments: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointers = []
            values = cgutils.unpack_tuple(builder, args[0])
            for kind, value in zip(signature.args[0], values, strict=True):
                if isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, value).data
                elif isinstance(kind, types.Integer):
                    narrow = context.cast(builder, value, kind, types.int32)
                    pointer = cgutils.alloca_once_value(builder, narrow)
                else:
                    pointer = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(
                cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers
            )
            return context.get_dummy_value()

        return types.none(types.StarArgTuple.from_types(arguments)), lower

    return call


_potrf = _fortran("lapack", "dpotrf")
_trsm, _syrk, _gemm = (_fortran("blas", name) for name in ("dtrsm", "dsyrk", "dgemm"))
_LOWER, _RIGHT, _PLAIN, _TRANSPOSED = (ord(letter) for letter in "LRNT")
_BLOCK = 32


def eliminate(panel: Array, update: Array, p: int, u: int) -> bool:
    """Factor the panel and subtract its square from the update. False unless definite."""
    raise NotImplementedError("Only kernels can call this.")


@overload(eliminate)
def _choose(panel: Any, update: Any, p: Any, u: Any) -> Any:
    chosen = _eliminate_doubles if panel.dtype == types.float64 else _eliminate_extended

    def call(panel: Any, update: Any, p: Any, u: Any) -> bool:
        return chosen(panel, update, p, u)

    return call


@kernel
def _eliminate_doubles(panel: Array, update: Array, p: int, u: int) -> bool:
    f, info = p + u, np.zeros(1, np.int32)
    _potrf(_LOWER, p, panel, f, info)
    if info[0]:
        return False
    if u:
        _trsm(_RIGHT, _LOWER, _TRANSPOSED, _PLAIN, u, p, 1.0, panel, f, panel[p:], f)
        _syrk(_LOWER, _PLAIN, u, p, -1.0, panel[p:], f, 1.0, update, u)
    return True


@kernel
def _eliminate_extended(panel: Array, update: Array, p: int, u: int) -> bool:
    f = p + u
    column = scalars(panel, 0, f)
    for j in range(f):
        target, start = (panel, j * f + j) if j < p else (update, (j - p) * (u + 1))
        for k in range(min(j, p)):
            subtract_multiple(target, start, column[k, j], panel, k * f + j, f - j)
        if j < p:
            if not positive(column[j, j]):
                return False
            inverse = 1.0 / root(column[j, j])
            for i in range(j, f):
                column[j, i] *= inverse
    return True


@kernel
def subtract_multiple(y: Array, to: int, factor: Any, x: Array, start: int, count: int) -> None:
    """y[to : to + count] -= factor * x[start : start + count]."""
    whole = count - count % LANES
    target, source = windows(y, to, 0), windows(x, start, 0)
    for i in range(0, whole, LANES):
        target[i] -= factor * source[i]
    for i in range(whole, count):
        scalars(y, to, 0)[i] -= factor * scalars(x, start, 0)[i]
