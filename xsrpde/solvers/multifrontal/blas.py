"""SciPy's BLAS and LAPACK, for compiled code to call.

Each routine is linked by name, because numba cannot cache code that holds an address. Arguments are
Fortran's, and a matrix is given as `(array, index of its first entry)`.
"""

from typing import Any, cast

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

LOWER = np.uint8(ord("L"))
LEFT = np.uint8(ord("L"))
RIGHT = np.uint8(ord("R"))
PLAIN = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))
NOT_UNIT = np.uint8(ord("N"))  # a triangle's diagonal is stored

_POINTER = ir.IntType(8).as_pointer()


def _address(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Fortran takes every argument by its address."""
    if isinstance(kind, types.BaseTuple):
        array_kind, _ = cast(Any, kind)
        array, index = cgutils.unpack_tuple(builder, value)
        data = context.make_array(array_kind)(context, builder, array).data
        return builder.bitcast(builder.gep(data, [index]), _POINTER)
    if isinstance(kind, types.Integer) and kind != types.uint8:
        value = context.cast(builder, value, kind, types.intc)
    return builder.bitcast(cgutils.alloca_once_value(builder, value), _POINTER)


def _routine(library: str, name: str) -> Any:
    symbol = f"xsrpde_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        arguments = zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True)
        addresses = [_address(context, builder, kind, value) for kind, value in arguments]
        prototype = ir.FunctionType(ir.VoidType(), [_POINTER] * len(addresses))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), addresses)
        return context.get_dummy_value()

    @intrinsic
    def routine(_: Any, *kinds: Any) -> Any:
        return types.void(types.StarArgTuple.from_types(kinds)), generate

    return routine


gemm = _routine("blas", "dgemm")
symm = _routine("blas", "dsymm")
syrk = _routine("blas", "dsyrk")
trmm = _routine("blas", "dtrmm")
trsm = _routine("blas", "dtrsm")
potrf = _routine("lapack", "dpotrf")
trtri = _routine("lapack", "dtrtri")
