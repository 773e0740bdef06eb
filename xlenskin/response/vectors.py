"""Vectors of numbers for the kernels, which the compiler maps onto the processor's own."""

from collections.abc import Iterator, Sequence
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
DOWN, ACROSS = 4, 6  # rows that `row_products` takes on each side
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
    return aligned((count + ACROSS) * stride, dtype).reshape(-1, stride)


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
        triple, _, features = context.codegen().magic_tuple()
        size = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
        self.context, self.builder, self.item = context, builder, dtype.bitwidth // 8
        self.registers = 16 if "x86" in triple and size < 64 else 32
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

    def shuffled(self, one: Any, other: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(one, other, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

    def spread(self, address: Any) -> Any:
        first = self.builder.insert_element(self.vector(None), self.builder.load(address), ir.IntType(32)(0))
        return self.shuffled(first, first, [0] * self.vector.count)

    def plus_product(self, total: Any, one: Any, other: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(one, other, flags=["contract"]), flags=["contract"])

    def totals(self, count: int) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, self.vector(None)) for _ in range(count)]

    def add_product(self, total: Any, one: Any, other: Any) -> None:
        self.builder.store(self.plus_product(self.builder.load(total), one, other), total)

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int) -> Iterator[Any]:
        with cgutils.for_range_slice(self.builder, start, stop, stop.type(step)) as (index, _):
            yield index

    def lane_sums(self, vectors: Sequence[Any]) -> Sequence[Any]:
        """Vectors whose lanes hold each given one's sum in turn. Pairs are folded into one until they do."""
        lanes = width = self.vector.count
        while (width := width // 2) >= 1:
            halves = [[k for k in range(2 * lanes) if k // width % 2 == half] for half in (0, 1)]
            pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
            vectors = [self.builder.fadd(*(self.shuffled(*pair, half) for half in halves)) for pair in pairs]
        return vectors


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
def spread(typing: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset] in every lane."""

    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        write = _Writer(context, builder, array.dtype, LANES)
        return write.spread(write.start(array, *given))

    return _Vector(array.dtype)(array, types.intp), code


@intrinsic
def plus_product(typing: Any, total: Any, one: Any, other: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return _Writer(context, builder, total.dtype, LANES).plus_product(*given)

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
                    factor = write.spread(write.moved(write.moved(own, other), top + n))
                    for total, part in zip(totals[n * abreast :], line, strict=False):
                        write.add_product(total, part, factor)
            corner = write.moved(write.start(out, given[3], to), lane)
            for n, total in enumerate(totals):
                place = write.moved(write.moved(corner, stride, top + n // abreast), n % abreast * lanes)
                write.store(builder.load(total), place)

    return types.void(vectors, factors, offsets, out, types.UniTuple(types.intp, 6)), code


@intrinsic
def row_products(typing: Any, rows: Any, one: Any, other: Any, stride: Any, length: Any, out: Any) -> Any:
    """out[j × DOWN + i] = the product of rows.flat from one + i × stride, and from other + j × stride.

    `length` is a whole number of the cache's lines, and `out` has one line to spare.
    """

    def code(context: Any, builder: Any, signature: Any, given: Any) -> None:
        write, (stride, length) = _Writer(context, builder, rows.dtype), given[3:5]
        one, other = (write.start(rows, given[0], first) for first in given[1:3])
        # The sums and their operands must all fit in the registers.
        across, lanes = ACROSS if write.registers > DOWN * ACROSS else ACROSS // 2, write.vector.count
        for left in range(0, ACROSS, across):
            totals = write.totals(across * DOWN)
            with write.loop(length.type(0), length, lanes) as k:
                columns = (write.moved(write.moved(other, k), stride, left + j) for j in range(across))
                others = [write.load(column) for column in columns]
                for i in range(DOWN):
                    own = write.load(write.moved(write.moved(one, k), stride, i))
                    for total, theirs in zip(totals[i::DOWN], others, strict=True):
                        write.add_product(total, own, theirs)
            for n, sums in enumerate(write.lane_sums([builder.load(total) for total in totals])):
                write.store(sums, write.start(signature.args[5], given[5], left * DOWN + n * lanes))

    return types.void(rows, types.intp, types.intp, types.intp, types.intp, out), code
