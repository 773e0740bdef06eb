"""SIMD vectors for the blurring kernel, written as LLVM instructions.

Its loops are too short for numba to vectorise. With BLAS it takes twice as long, and a whole fit 15 % longer.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from ..core.common import Array, in_kernels

LANES = 16  # numbers in a vector
CACHE_LINE = 64  # bytes
SPARE_ROWS = 4  # that the products may run past the last one
STACKED = 12  # vectors that `stacked_sums` gives
intrinsic: Any = extending.intrinsic  # its annotations count the first argument, which no caller gives


def aligned(size: int, dtype: Any) -> Array:
    """Room for so many numbers, from the start of a line of the processor's cache."""
    room = np.empty(size + LANES, dtype)
    return room[-room.ctypes.data % CACHE_LINE // room.itemsize :][:size]


def blank_rows(count: int, length: int, dtype: Any) -> Array:
    """Room for `count` rows of `length`, and for the kernels to run past the last row and each one's end."""
    item = np.dtype(dtype).itemsize
    # An odd number of the cache's lines keeps neighbouring rows from contending for the same places in it.
    stride = (-(-(length + 2 * LANES) * item // CACHE_LINE) | 1) * CACHE_LINE // item
    return aligned((count + SPARE_ROWS) * stride, dtype).reshape(-1, stride)


@in_kernels
def aligned_zeros(size: Any, dtype: Any) -> Array:
    """As `aligned`, in a kernel."""
    room = np.zeros(size + LANES, dtype)
    first = (CACHE_LINE - np.intp(room.ctypes.data) % CACHE_LINE) % CACHE_LINE // room.itemsize
    return room[first : first + size]


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"{LANES} of {dtype}")


@extending.register_model(_Vector)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, models: Any, kind: _Vector) -> None:
        super().__init__(models, kind, ir.VectorType(models.lookup(kind.dtype).get_value_type(), LANES))


class _Writer:
    """Writes the instructions for vectors of one type: of `lanes` numbers, or else of one register."""

    def __init__(self, context: Any, builder: Any, dtype: Any, lanes: int = 0) -> None:
        features = context.codegen().magic_tuple()[2]
        size = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
        self.context, self.builder, self.item = context, builder, dtype.bitwidth // 8
        self.vector = ir.VectorType(context.get_value_type(dtype), lanes or size // self.item)

    def start(self, kind: Any, array: Any, offset: Any = 0) -> Any:
        return self.moved(self.context.make_array(kind)(self.context, self.builder, array).data, offset)

    def moved(self, address: Any, step: Any, times: int = 1) -> Any:
        step = cgutils.intp_t(step) if isinstance(step, int) else step
        return self.builder.gep(address, [self.builder.mul(step, step.type(times))])

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, self.vector.as_pointer()), align=self.item)

    def store(self, vector: Any, address: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(address, self.vector.as_pointer()), self.item)

    def broadcast(self, address: Any) -> Any:
        first = self.builder.insert_element(self.vector(None), self.builder.load(address), ir.IntType(32)(0))
        return self.builder.shuffle_vector(
            first, first, ir.VectorType(ir.IntType(32), self.vector.count)(None)
        )

    def multiply_add(self, total: Any, one: Any, other: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(one, other, flags=["contract"]), flags=["contract"])

    def totals(self, count: int) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, self.vector(None)) for _ in range(count)]

    def add_product(self, total: Any, one: Any, other: Any) -> None:
        self.builder.store(self.multiply_add(self.builder.load(total), one, other), total)

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int) -> Iterator[Any]:
        with cgutils.for_range_slice(self.builder, start, stop, stop.type(step)) as (index, _):
            yield index


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset : offset + LANES]. Here and below, the bounds are not checked."""

    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        write = _Writer(context, builder, array.dtype, LANES)
        return write.load(write.start(array, *given))

    return _Vector(array.dtype)(array, types.intp), code


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, given: Any) -> None:
        write = _Writer(context, builder, array.dtype, LANES)
        write.store(given[2], write.start(array, *given[:2]))

    return types.void(array, types.intp, _Vector(array.dtype)), code


@intrinsic
def broadcast(typing: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset] in every lane."""

    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        write = _Writer(context, builder, array.dtype, LANES)
        return write.broadcast(write.start(array, *given))

    return _Vector(array.dtype)(array, types.intp), code


@intrinsic
def multiply_add(typing: Any, total: Any, one: Any, other: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _Writer(context, builder, total.dtype, LANES).multiply_add(*given)

    return total(total, total, total), code


@intrinsic
def stacked_sums(typing: Any, vectors: Any, factors: Any, offsets: Any, out: Any, steps: Any) -> Any:
    """Write STACKED vectors to `out`. The nth sums, over pairs of `offsets`, a vector times the nth factor.

    `steps` holds the first pair and the end, what to add to each pair, and the offset and stride in `out`.
    """

    def code(context: Any, builder: Any, signature: Any, given: Any) -> None:
        write = _Writer(context, builder, vectors.dtype)
        low, high, first_vector, first_factor, to, stride = cgutils.unpack_tuple(builder, given[4])
        pairs, own = write.start(offsets, given[2]), write.start(factors, given[1], first_factor)
        # Narrow registers take two at a time and half of the rows, which needs the fewest loads.
        lanes = write.vector.count
        abreast = min(LANES // lanes, 2)
        for lane, top in product(range(0, LANES, abreast * lanes), range(0, STACKED, STACKED // abreast)):
            lines = write.moved(write.start(vectors, given[0], first_vector), lane)
            totals = write.totals(STACKED)
            with write.loop(low, high, 1) as k:
                one, other = (builder.load(write.moved(write.moved(pairs, k, 2), n)) for n in (0, 1))
                line = [write.load(write.moved(write.moved(lines, one), j * lanes)) for j in range(abreast)]
                for n in range(STACKED // abreast):
                    factor = write.broadcast(write.moved(write.moved(own, other), top + n))
                    for total, part in zip(totals[n * abreast :], line, strict=False):
                        write.add_product(total, part, factor)
            corner = write.moved(write.start(out, given[3], to), lane)
            for n, total in enumerate(totals):
                place = write.moved(write.moved(corner, stride, top + n // abreast), n % abreast * lanes)
                write.store(builder.load(total), place)

    return types.void(vectors, factors, offsets, out, types.UniTuple(types.intp, 6)), code
