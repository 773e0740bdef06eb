"""The products of many long rows with one another, added into a matrix.

BLAS would first repack the rows, and its result would still have to be scattered, which together take over
twice as long. Here they are multiplied where they lie.
"""

import numpy as np

from ..core.common import Array, in_kernels, kernel
from ..response.vectors import CACHE_LINE

DOWN, ACROSS = 4, 3  # rows multiplied at once: their sums and operands fill sixteen registers
PASS_BYTES = 4096  # of each row at a time, so that those in use stay in the processor's nearest cache
PANEL_BYTES = 250_000  # half of the next one


@in_kernels
def _row_products(rows: Array, top: int, left: int, low: int, high: int, out: Array) -> None:
    """out[i, j] = rows[top + i, low:high] · rows[left + j, low:high]. Named sums stay in registers."""
    a, b = rows[top, low:high], rows[top + 1, low:high]
    c, d = rows[top + 2, low:high], rows[top + 3, low:high]
    x, y, z = rows[left, low:high], rows[left + 1, low:high], rows[left + 2, low:high]
    ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = rows.dtype.type(0)
    for k in range(a.size):
        ax, ay, az = ax + a[k] * x[k], ay + a[k] * y[k], az + a[k] * z[k]
        bx, by, bz = bx + b[k] * x[k], by + b[k] * y[k], bz + b[k] * z[k]
        cx, cy, cz = cx + c[k] * x[k], cy + c[k] * y[k], cz + c[k] * z[k]
        dx, dy, dz = dx + d[k] * x[k], dy + d[k] * y[k], dz + d[k] * z[k]
    out[0, 0], out[0, 1], out[0, 2], out[1, 0], out[1, 1], out[1, 2] = ax, ay, az, bx, by, bz
    out[2, 0], out[2, 1], out[2, 2], out[3, 0], out[3, 1], out[3, 2] = cx, cy, cz, dx, dy, dz


@kernel
def add_products(rows: Array, length: int, down: Array, across: Array, known: int, total: Array) -> None:
    """Add rows[i, :length] · rows[j, :length] to total[down[i], across[j]], for j ≥ i.

    The last `known` rows are not multiplied by one another. What follows the rows' ends is overwritten.
    """
    count, lanes = across.size, CACHE_LINE // rows.itemsize
    lines, out = -(-length // lanes), np.empty((DOWN, ACROSS), rows.dtype)
    for i in range(count + DOWN):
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
                    _row_products(rows, top, left, low, high, out)
                    for i in range(top, min(top + DOWN, count - known)):
                        for j in range(max(left, i), min(left + ACROSS, count)):
                            total[down[i], across[np.uintp(j)]] += out[np.uintp(i - top), np.uintp(j - left)]


@in_kernels
def _combine(images: Array, amounts: Array, weight: Array, out: Array) -> None:
    """out = weight × the sum of the images, each times its amount."""
    for k in range(weight.size):
        out[k] = 0
    for m in range(amounts.size):
        amount, image = amounts[m], images[m]
        for k in range(weight.size):
            out[k] += amount * image[k]
    for k in range(weight.size):
        out[k] *= weight[k]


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
    weight = np.empty(size, rows.dtype)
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
                _combine(images[first:end], amounts[i, first:end], weight, rows[used])
                down[used] = across[used] = owner[first]
                used += 1
        for n in range(1 + probes.shape[1]):
            row, image = rows[used], probes[i, n - 1, low:high] if n else residuals[i, low:high]
            for k in range(size):
                row[k] = image[k]
            down[used] = across[used] = at + n
            used += 1
        add_products(rows, size, down, across[:used], known, total)
