"""The decorator of all kernels, and arrays whose block size the compiler knows.

A block size n travels as a tuple of n zeros. Its length is part of its type, so Numba compiles each
kernel once per size, unrolls the loops over a block and keeps small arrays in registers.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

type Size = tuple[int, ...]


class BlockCsr(NamedTuple):
    """A sparse matrix of dense blocks, stored by rows. Unsigned indices spare a test for sign."""

    starts: NDArray
    columns: NDArray
    values: NDArray
    height: Size
    width: Size


def size_of(n: int) -> Size:
    return (0,) * n


def _compiler(*fastmath: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that compiles on first use, and keeps the result on disk if it can."""
    options: dict[str, Any] = {"fastmath": set(fastmath), "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # No folder is writable.
            return numba.njit(**options)(function)

    return decorate


kernel = _compiler("contract", "nsz")
# Reordering lets long sums use vector instructions. It slows the short sums of sparse rows.
summing_kernel = _compiler("contract", "nsz", "reassoc")


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    strides = [context.get_constant(types.intp, kind.dtype.bitwidth // 8)]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()


def _small_array(typing_context: Any, sizes: Any) -> Any:
    """Return an uninitialised array on the stack, with one axis for each size in a tuple."""
    extents = [len(size) for size in sizes]
    kind = types.Array(types.float64, len(extents), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = cgutils.alloca_once(builder, context.get_data_type(kind.dtype), size=prod(extents))
        shape = [context.get_constant(types.intp, extent) for extent in extents]
        return _view(context, builder, kind, data, shape)

    return kind(sizes), generate


def _in_blocks(typing_context: Any, array: Any, sizes: Any) -> Any:
    """View a contiguous argument of a kernel as a list of blocks of the given sizes."""
    if array.layout != "C":
        return None
    extents = [len(size) for size in sizes]
    kind = types.Array(array.dtype, 1 + len(extents), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        count = builder.udiv(source.nitems, context.get_constant(types.intp, prod(extents)))
        shape = [context.get_constant(types.intp, extent) for extent in extents]
        return _view(context, builder, kind, source.data, [count, *shape])

    return kind(array, sizes), generate


small_array: Callable[..., NDArray] = intrinsic(_small_array)
in_blocks: Callable[..., NDArray] = intrinsic(_in_blocks)
