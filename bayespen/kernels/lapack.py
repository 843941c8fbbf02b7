"""SciPy's BLAS and LAPACK, callable from cached numba kernels without the GIL.

Routines are bound by symbol name, not by address, so compiled callers stay valid in the next
process. Matrices are given as an address and a row length. LAPACK reads our row-major lower
triangles as column-major upper ones, hence the "U" throughout.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from bayespen.arrays import Array
from bayespen.kernels.compiler import kernel


def _bind(library: str, name: str, arguments: int) -> Any:
    symbol = f"bayespen_{name}"
    location = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, location)
    return types.ExternalFunction(symbol, types.void(*[types.intp] * arguments))


def _primitive(function: Callable[..., Any]) -> Any:
    return intrinsic(function)


@_primitive
def ref(_context: Any, value: Any) -> Any:
    """Return the address of a copy of ``value`` on the stack: Fortran takes only addresses."""
    stored = types.float64 if isinstance(value, types.Float) else types.int32

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        converted = context.cast(builder, arguments[0], signature.args[0], stored)
        return builder.ptrtoint(cgutils.alloca_once_value(builder, converted), cgutils.intp_t)

    return types.intp(value), generate


@_primitive
def address(_context: Any, array: Any) -> Any:
    """Return the address of an array's first element."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.ptrtoint(data, cgutils.intp_t)

    return types.intp(array), generate


@_primitive
def pointer(_context: Any, location: Any) -> Any:
    """Turn an address into a pointer, of which ``numba.carray`` can make an array."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(location), generate


@_primitive
def flat(_context: Any, array: Any) -> Any:
    """View a contiguous array as a bare pointer, whose indexing has no test for negative indices.

    The caller must keep the array alive, as the caller of a kernel does for its arguments.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@_primitive
def registers(_context: Any) -> Any:
    """Return room for one small block on the stack, which unrolled loops keep in registers."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.float64), size=25)

    return types.CPointer(types.float64)(), generate


@_primitive
def add_product(_context: Any, unit: Any, target: Any, left: Any, right: Any) -> Any:
    """Add the product of two blocks of order ``len(unit)`` to a third, a whole row at a time.

    Each block is a pointer, the place of its first element and its row length. numba leaves such
    short loops scalar, which takes twice as long.
    """
    size = len(unit)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        row, word = ir.VectorType(ir.DoubleType(), size), ir.IntType(32)
        flags, zeros = ("contract",), ir.Constant(ir.VectorType(word, size), None)

        def place(block: int, i: int, j: int = 0) -> Any:
            pointer, first, length = cgutils.unpack_tuple(builder, arguments[block])
            down = builder.mul(length, length.type(i))
            return builder.gep(pointer, [builder.add(builder.add(first, down), first.type(j))])

        def whole(block: int, i: int) -> Any:
            return builder.bitcast(place(block, i), row.as_pointer())

        rights = [builder.load(whole(3, c), align=8, typ=row) for c in range(size)]
        for a in range(size):
            total = builder.load(whole(1, a), align=8, typ=row)
            for c in range(size):
                entry = builder.insert_element(row(None), builder.load(place(2, a, c)), word(0))
                broadcast = builder.shuffle_vector(entry, entry, zeros)
                total = builder.fadd(
                    total, builder.fmul(broadcast, rights[c], flags=flags), flags=flags
                )
            builder.store(total, whole(1, a), align=8)

    return types.void(unit, target, left, right), generate


@_primitive
def prefetch(_context: Any, pointer: Any, index: Any) -> Any:
    """Ask the processor to start loading ``pointer[index]``, without waiting for it."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        word, place = ir.IntType(32), builder.gep(arguments[0], arguments[1:])
        form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        # To read, into every level of the cache for data.
        builder.call(hint, [builder.bitcast(place, cgutils.voidptr_t), word(0), word(3), word(1)])

    return types.void(pointer, index), generate


dgemm = _bind("blas", "dgemm", 13)
dsymm = _bind("blas", "dsymm", 12)
dsyrk = _bind("blas", "dsyrk", 10)
dtrsm = _bind("blas", "dtrsm", 11)
dpotrf = _bind("lapack", "dpotrf", 5)
dpotri = _bind("lapack", "dpotri", 5)
dpotrs = _bind("lapack", "dpotrs", 8)
dsyev = _bind("lapack", "dsyev", 9)
dsyevd = _bind("lapack", "dsyevd", 11)
dtrtri = _bind("lapack", "dtrtri", 6)

LEFT, RIGHT, UPPER, PLAIN, TRANSPOSED, VECTORS = (ord(letter) for letter in "LRUNTV")


@kernel
def factor_in_place(matrix: int, size: int) -> bool:
    """Overwrite a lower triangle with its Cholesky factor; False if not positive definite."""
    status = np.zeros(1, np.int32)
    dpotrf(ref(UPPER), ref(size), matrix, ref(size), address(status))
    return bool(status[0] == 0)


@kernel
def solve_positive(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of positive definite systems; NaN for a matrix that is not."""
    count, size = vectors.shape
    solutions = vectors.copy()
    for b in range(count):
        factor = matrices[b].copy()
        solved = factor_in_place(address(factor), size)
        if solved:
            dpotrs(
                ref(UPPER), ref(size), ref(1), address(factor), ref(size),
                address(solutions) + 8 * b * size, ref(size), ref(0),
            )  # fmt: skip
        if not (solved and factor[0, 0] > 0.0):
            for i in range(size):
                solutions[b, i] = np.nan
    return solutions
