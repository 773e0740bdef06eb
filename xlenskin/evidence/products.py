"""The products of many long rows with one another, added into a matrix.

BLAS would first repack the rows, which for a hundred or two takes a third of its time, and its result would
still have to be scattered. Here they are multiplied where they lie.
"""

from typing import Any

import numpy as np

from ..core.common import Array, kernel
from ..response.vectors import ACROSS, CACHE_LINE, DOWN, aligned, row_products

PASS_BYTES = 4096  # of each row at a time, so that all of them stay in the processor's cache


def blank_rows(count: int, length: int, dtype: Any) -> Array:
    """Room for `count` rows of at least `length`, as `add_products` needs it."""
    item = np.dtype(dtype).itemsize
    # An odd number of the cache's lines keeps neighbouring rows from contending for the same places in it.
    stride = (-(-length * item // CACHE_LINE) | 1) * CACHE_LINE // item
    return aligned((count + ACROSS) * stride, dtype).reshape(-1, stride)


@kernel
def add_products(rows: Array, length: int, places: Array, known: int, total: Array) -> None:
    """Add rows[i, :length] · rows[j, :length] to total[places[i], places[j]], for j ≥ i.

    The last `known` rows are not multiplied by one another. What follows the rows' ends is overwritten.
    """
    count, stride, lanes = places.size, rows.shape[1], CACHE_LINE // rows.itemsize
    lines, out = -(-length // lanes), np.empty(DOWN * ACROSS + lanes, rows.dtype)
    for i in range(count + ACROSS):
        for k in range(length if i < count else 0, lines * lanes):
            rows[i, k] = 0
    passes = -(-lines * CACHE_LINE // PASS_BYTES)
    for part in range(passes):
        low, high = lines * part // passes * lanes, lines * (part + 1) // passes * lanes
        for left in range(0, count, ACROSS):
            for top in range(0, min(left + ACROSS, count - known), DOWN):
                row_products(rows, top * stride + low, left * stride + low, stride, high - low, out)
                for i in range(top, min(top + DOWN, count - known)):
                    for j in range(max(left, i), min(left + ACROSS, count)):
                        total[places[i], places[j]] += out[(j - left) * DOWN + i - top]
