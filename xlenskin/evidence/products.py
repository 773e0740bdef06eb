"""The products of many long rows with one another, added into a matrix.

BLAS would first repack the rows, which for a hundred or two takes a third of its time, and its result would
still have to be scattered. Here they are multiplied where they lie.
"""

import numpy as np

from ..core.common import Array, in_kernels, kernel
from ..response.vectors import (
    ACROSS,
    CACHE_LINE,
    DOWN,
    LANES,
    load,
    plus_product,
    row_products,
    spread,
    store,
)

PASS_BYTES = 4096  # of each row at a time, so that those in use stay in the processor's nearest cache
PANEL_BYTES = 250_000  # half of the next one


@kernel
def add_products(rows: Array, length: int, down: Array, across: Array, known: int, total: Array) -> None:
    """Add rows[i, :length] · rows[j, :length] to total[down[i], across[j]], for j ≥ i.

    The last `known` rows are not multiplied by one another. What follows the rows' ends is overwritten.
    """
    count, stride, lanes = across.size, rows.shape[1], CACHE_LINE // rows.itemsize
    lines, out = -(-length // lanes), np.empty(DOWN * ACROSS + lanes, rows.dtype)
    for i in range(count + ACROSS):
        for k in range(length if i < count else 0, lines * lanes):
            rows[i, k] = 0
    passes = -(-lines * CACHE_LINE // PASS_BYTES)
    for part in range(passes):
        low, high = lines * part // passes * lanes, lines * (part + 1) // passes * lanes
        # A panel of rows stays in the cache, while those before it pass and `total` is written row by row.
        panel = max(PANEL_BYTES // ((high - low) * rows.itemsize * ACROSS), 1) * ACROSS
        for first in range(0, count, panel):
            end = min(first + panel, count)
            for top in range(0, min(end, count - known), DOWN):
                for left in range(max(first, top // ACROSS * ACROSS), end, ACROSS):
                    row_products(rows, top * stride + low, left * stride + low, stride, high - low, out)
                    for i in range(top, min(top + DOWN, count - known)):
                        for j in range(max(left, i), min(left + ACROSS, count)):
                            total[down[i], across[np.uintp(j)]] += out[np.uintp((j - left) * DOWN + i - top)]


@in_kernels
def _combine(
    images: Array, used: tuple[int, int], amounts: Array, weight: Array, rows: Array, to: int
) -> None:
    """rows[to] = weight × a sum of images, each times its amount. `used` is their span."""
    (first, end), stride, zero = used, images.shape[1], spread(weight, weight.size - 1)
    for x in range(0, weight.size - 2 * LANES, 2 * LANES):
        a = b = zero
        for m in range(first, end):
            amount = spread(amounts, m)
            a = plus_product(a, amount, load(images, m * stride + x))
            b = plus_product(b, amount, load(images, m * stride + x + LANES))
        store(rows, to * rows.shape[1] + x, plus_product(zero, a, load(weight, x)))
        store(rows, to * rows.shape[1] + x + LANES, plus_product(zero, b, load(weight, x + LANES)))


@kernel
def add_channels(
    parts: tuple[Array, Array, Array],
    given: tuple[Array, Array, Array, Array, Array],
    outputs: tuple[int, int],
    places: tuple[int, int, int],
    rows: Array,
    total: Array,
) -> None:
    """Add the products of each channel's whitened images on one tile.

    `parts` holds the fields of `TileImages`. `given` holds each channel's weights, residuals, blind patterns
    and probes, and δ's modes, of which the tile has `outputs`. `places` is that of the residual, which the
    probes follow; how many of those are `known`; and that of the blind patterns, which the modes follow.

    Those two kinds differ from channel to channel, so each channel has rows of its own for them in `total`.
    """
    (images, owner, amounts), (weights, residuals, blind, probes, modes) = parts, given
    (low, high), (at, known, width) = outputs, places
    size, leading = high - low, blind.shape[1] + len(modes)
    down, across = np.empty(len(rows), np.uint32), np.empty(len(rows), np.uint32)
    weight = np.zeros((-(-size // (2 * LANES)) + 1) * 2 * LANES, rows.dtype)
    for i in range(len(weights)):
        own = weights[i, low:high]
        for k in range(size):
            weight[k] = own[k]
        for n in range(leading):
            row, down[n], across[n] = rows[n], width + i * leading + n, width + n
            if n < blind.shape[1]:
                pattern = blind[i, n, low:high]
                for k in range(size):
                    row[k] = pattern[k]
            else:
                mode = modes[n - blind.shape[1], low:high]
                for k in range(size):
                    row[k] = mode[k] * weight[k]
        used, end = leading, 0
        while end < owner.size:
            first, lit = end, False
            while end < owner.size and owner[end] == owner[first]:
                lit, end = lit or amounts[i, end] != 0, end + 1
            if lit:
                _combine(images, (first, end), amounts[i], weight, rows, used)
                down[used] = across[used] = owner[first]
                used += 1
        for n in range(1 + probes.shape[1]):
            row, image = rows[used], probes[i, n - 1, low:high] if n else residuals[i, low:high]
            for k in range(size):
                row[k] = image[k]
            down[used] = across[used] = at + n
            used += 1
        add_products(rows, size, down, across[:used], known, total)
