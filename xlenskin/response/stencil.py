"""Blurring many sparse images onto the fitted pixels, which is where a fit spends much of its time.

Each image is one small matrix product. A call to BLAS would cost more than its arithmetic, so the products
are made here. A wide field is cut into tiles, each of which deals only with the light that reaches it.
"""

from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from ..core.common import Array, kernel
from .blur import Blur, Patches
from .vectors import CACHE_LINE, LANES, STACKED, aligned, load, plus_product, spread, stacked_sums, store

# Rows and columns, at least: smaller tiles would blur the same light too often.
TILE = 3 * STACKED, 2 * LANES
ABREAST = 5  # vectors of a row that are summed at once
ROUNDING = 10  # in units of the precision: a PSF ends where it is this faint against its peak


class Stencil(NamedTuple):
    """A `Blur`'s tables, padded to whole blocks of pixels, and the parts of them that are needed."""

    rows: Array  # (cell row, term, pixel row)
    columns: Array  # (cell column, vector of pixel columns, term, lane), with room to read past its end
    blocks: Array  # (n, 4): for each with a fitted pixel, its top row, its vector, and its span of cell rows
    pixels: Array  # the fitted ones, in the padded image
    runs: Array  # (n, 2): where up to LANES neighbours begin, in that image and among the fitted pixels


def _in_groups(table: Array, size: int) -> Array:
    """(cell, term, pixel) as (cell, term, group, pixel), padded with zeros."""
    return np.pad(table, ((0, 0), (0, 0), (0, -table.shape[2] % size))).reshape(*table.shape[:2], -1, size)


def _spans(used: Any) -> Array:
    """(n, 2): from the first true place of each row to past its last; empty where it has none."""
    ends = used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)
    return np.column_stack(ends) * used.any(axis=1)[:, None]


def _stencil(rows: Array, columns: Array, region: Array, dtype: type[np.floating]) -> Stencil:
    rows, columns = _in_groups(rows, STACKED), _in_groups(columns, LANES)
    fitted = np.zeros((rows[0, 0].size, columns[0, 0].size), bool)
    fitted[: region.shape[0], : region.shape[1]] = region
    down, across = np.nonzero(fitted.reshape(rows.shape[2], STACKED, -1, LANES).any(axis=(1, 3)))
    pixels = np.flatnonzero(fitted)
    places = np.arange(pixels.size)
    run_start = np.maximum.accumulate(places * (np.diff(pixels, prepend=-2) > 1))
    firsts = places[(places - run_start) % LANES == 0]
    room = aligned(columns.size + ABREAST * LANES, dtype)
    room[columns.size :], by_vector = 0, room[: columns.size].reshape(columns.swapaxes(1, 2).shape)
    by_vector[:] = columns.swapaxes(1, 2)
    return Stencil(
        rows=rows.reshape(*rows.shape[:2], -1).astype(dtype, order="C"),
        columns=by_vector,
        blocks=np.column_stack([down * STACKED, across, _spans(rows.any(axis=(1, 3)).T)[down]]),
        pixels=pixels,
        runs=np.column_stack([pixels[firsts], firsts]),
    )


class Tile(NamedTuple):
    """A box of the fitted pixels."""

    outputs: slice  # where they lie among all
    stencil: Stencil
    corner: tuple[int, int]  # the row and the column of the first cell that reaches them

    def own(self, patches: Patches) -> Patches:
        """The entries that reach it, as `of_patches` takes them."""
        return Patches(*_within(patches, *self.corner, len(self.stencil.rows), len(self.stencil.columns)))

    def of_patches(self, patches: Patches, factor: Array, scale: Array, out: Array) -> Array:
        """Write each lit patch's image, times `scale`, to a row of `out`; return those patches' numbers."""
        # The kernel writes by address, so nothing else would notice a wrong array.
        assert out.flags.c_contiguous and scale.flags.c_contiguous
        assert out.dtype == scale.dtype == self.stencil.rows.dtype
        assert out.shape[1] >= scale.size == self.stencil.pixels.size
        return blur_patches(patches, factor, self.stencil, scale, out)


def _boxes(region: Array) -> list[tuple[slice, ...]]:
    cuts = [[*range(0, max(n - side, 0) + 1, side), n] for n, side in zip(region.shape, TILE, strict=True)]
    boxes = product(*([slice(*ends) for ends in pairwise(axis)] for axis in cuts))
    return [box for box in boxes if region[box].any()]


def by_tile(images: Array, region: Array) -> Array:
    """The fitted pixels (n, pixel) of some images, in the order of the tiles' outputs."""
    return np.ascontiguousarray(np.hstack([images[:, *box][:, region[box]] for box in _boxes(region)]))


def tiles(blur: Blur, region: Array, dtype: type[np.floating]) -> list[Tile]:
    """`region` (row, column) marks the fitted pixels."""
    tables, found, first = [], [], 0
    for own, other in ((blur.rows, blur.columns), (blur.columns, blur.rows)):
        size = np.abs(own) * np.abs(other).max(axis=(0, 2))[:, None]
        tables.append(own * (size > ROUNDING * np.finfo(dtype).eps * size.max()))
    for box in _boxes(region):
        parts = [table[:, :, span] for table, span in zip(tables, box, strict=True)]
        (top, bottom), (left, right) = (_spans(part.any(axis=(1, 2))[None])[0].tolist() for part in parts)
        stencil = _stencil(parts[0][top:bottom], parts[1][left:right], region[box], dtype)
        found.append(Tile(slice(first, first := first + stencil.pixels.size), stencil, (top, left)))
    return found


@kernel
def _within(patches: Patches, top: int, left: int, rows: int, columns: int) -> tuple[Array, ...]:
    start, emitter, row, column, weight = patches
    own, kept, count = np.zeros(start.size, np.uint32), np.empty(weight.size + 1, np.uint32), 0
    for n in range(start.size - 1):
        for e in range(start[n], start[n + 1]):
            kept[count] = e
            count += (
                (top <= row[e]) & (row[e] < top + rows) & (left <= column[e]) & (column[e] < left + columns)
            )
        own[n + 1] = count
    places, amounts = np.empty((3, count), np.uint32), np.empty(count)
    for k in range(count):
        e = kept[k]
        places[0, k], places[1, k], places[2, k] = emitter[e], row[e] - top, column[e] - left
        amounts[k] = weight[e]
    return own, places[0], places[1], places[2], amounts


@kernel
def _zeros(size: int, like: Array) -> Array:
    room = np.zeros(size + LANES, like.dtype)
    return room[(CACHE_LINE - np.intp(room.ctypes.data) % CACHE_LINE) % CACHE_LINE // room.itemsize :]


@kernel
def blur_patches(patches: Patches, factor: Array, tables: Stencil, scale: Array, out: Array) -> Array:
    """Blur each patch, its entries scaled by `factor`, and write `scale` times the fitted pixels to `out`.

    Patches with no light take no row of `out`. Returns the numbers of those that do.
    """
    start, emitter, row, column, weight = patches
    rows, columns, blocks, pixels, runs = tables
    (cell_rows, terms, height), width = rows.shape, columns.shape[1] * LANES
    stride, size, zero = terms * width, pixels.size, spread(np.zeros(1, rows.dtype), 0)
    along, image = _zeros(cell_rows * stride + ABREAST * LANES, rows), _zeros(height * width + LANES, rows)
    entries, amounts = np.empty(weight.size + 1, np.uint32), np.empty(weight.size + 1, rows.dtype)
    lit_rows, offsets = np.empty(cell_rows + 1, np.intp), np.empty((cell_rows * terms, 2), np.intp)
    lit, count, ends = np.empty(start.size - 1, np.int64), 0, np.zeros(cell_rows + 1, np.uintp)
    for n in range(start.size - 1):
        # Sums take the place of branches, which the processor could not foresee.
        found = np.uintp(0)
        for e in range(start[n], start[n + 1]):
            light = weight[e] * factor[emitter[e]]
            entries[found], amounts[found] = e, light
            found += np.uintp(light != 0)
        if not found:
            continue

        # Each lit row of cells is blurred along itself. What spills past its end, the next row overwrites.
        used, last_row = np.uintp(0), np.intp(-1)
        for k in range(found):
            i = np.intp(row[entries[k]])
            used += np.uintp(i != last_row)
            lit_rows[used], ends[used] = i, k + 1
            last_row = i
        for u in range(np.intp(used)):
            for x in range(0, stride, ABREAST * LANES):
                a = b = c = d = f = zero
                for k in range(ends[u], ends[u + 1]):
                    amount, source = spread(amounts, np.intp(k)), np.intp(column[entries[k]]) * stride + x
                    a = plus_product(a, amount, load(columns, source))
                    b = plus_product(b, amount, load(columns, source + LANES))
                    c = plus_product(c, amount, load(columns, source + 2 * LANES))
                    d = plus_product(d, amount, load(columns, source + 3 * LANES))
                    f = plus_product(f, amount, load(columns, source + 4 * LANES))
                for j, total in enumerate((a, b, c, d, f)):
                    store(along, u * stride + x + j * LANES, total)
            for term in range(terms):
                offsets[u * terms + term, 0] = u * stride + term * LANES
                offsets[u * terms + term, 1] = (lit_rows[u + 1] * terms + term) * height

        for block in range(len(blocks)):
            top, vector, low, high = blocks[block, 0], blocks[block, 1], 0, np.intp(used)
            while low < high and lit_rows[low + 1] < blocks[block, 2]:
                low += 1
            while low < high and lit_rows[high] >= blocks[block, 3]:
                high -= 1
            steps = (
                low * terms,
                high * terms,
                vector * terms * LANES,
                top,
                top * width + vector * LANES,
                width,
            )
            stacked_sums(along, rows, offsets, image, steps)

        # A short run writes past its end, and the next one overwrites that.
        for run in range(len(runs)):
            source, to = runs[run, 0], runs[run, 1]
            if to + LANES > size:
                for p in range(to, size):
                    out[count, p] = image[pixels[p]] * scale[p]
                break
            store(out, count * out.shape[1] + to, plus_product(zero, load(image, source), load(scale, to)))
        lit[count], count = n, count + 1
    return lit[:count]


@kernel
def blur_cells(cells: Patches, light: Array, tables: Stencil, out: Array, first: int) -> None:
    """The same for one patch, with each row of `light` as its factors. It fills `out` from column `first`."""
    size = tables.pixels.size
    ones, image = np.ones(size, out.dtype), np.empty((1, size), out.dtype)
    for k in range(len(light)):
        if blur_patches(cells, light[k], tables, ones, image).size:
            own = out[k, first : first + size]
            for p in range(size):
                own[p] = image[0, p]
