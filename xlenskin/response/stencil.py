"""Blurring many sparse images onto the fitted pixels, which is where a fit spends much of its time.

Each image is one small matrix product. A call to BLAS would cost more than its arithmetic, so the products
are made here. A wide field is cut into tiles, each of which deals only with the light that reaches it.
"""

from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from ..core.common import Array, kernel
from .blur import Blur
from .patches import Patches
from .vectors import (
    LANES,
    STACKED,
    aligned,
    aligned_zeros,
    broadcast,
    load,
    multiply_add,
    stacked_sums,
    store,
)

# Rows and columns, at least: smaller tiles would blur the same light too often.
TILE = 3 * STACKED, 2 * LANES
ABREAST = 3  # vectors of a row that are summed at once
ROUNDING = 10  # in units of the precision: a PSF ends where it is this faint against its peak


class Stencil(NamedTuple):
    """A `Blur`'s tables, padded to whole blocks of pixels, and the parts of them that are needed."""

    rows: Array  # (cell row, term, pixel row)
    columns: Array  # (cell column, term, pixel column), with room to read past its end
    blocks: Array  # (n, 4): for each with a fitted pixel, its top row, its vector, and its span of cell rows
    pixels: Array  # the fitted ones, in the padded image
    runs: Array  # (n, 2): where up to LANES neighbours begin, in that image and among the fitted pixels
    tails: Array  # (term,): how much of the PSF lies in each term and those after it


def _in_groups(table: Array, size: int) -> Array:
    """(cell, term, pixel) as (cell, term, group, pixel), padded with zeros."""
    return np.pad(table, ((0, 0), (0, 0), (0, -table.shape[2] % size))).reshape(*table.shape[:2], -1, size)


def _spans(used: Any) -> Array:
    """(n, 2): from the first true place of each row to past its last; empty where it has none."""
    ends = used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)
    return np.column_stack(ends) * used.any(axis=1)[:, None]


def _stencil(rows: Array, columns: Array, region: Array, tails: Array, dtype: type[np.floating]) -> Stencil:
    rows, columns = _in_groups(rows, STACKED), _in_groups(columns, LANES)
    fitted = np.zeros((rows[0, 0].size, columns[0, 0].size), bool)
    fitted[: region.shape[0], : region.shape[1]] = region
    down, across = np.nonzero(fitted.reshape(rows.shape[2], STACKED, -1, LANES).any(axis=(1, 3)))
    pixels = np.flatnonzero(fitted)
    places = np.arange(pixels.size)
    begins = (np.diff(pixels, prepend=-2) > 1) | (pixels % fitted.shape[1] == 0)
    run_start = np.maximum.accumulate(places * begins)
    firsts = places[(places - run_start) % LANES == 0]
    room = aligned(columns.size + ABREAST * LANES, dtype)
    room[columns.size :], room[: columns.size] = 0, columns.ravel()
    return Stencil(
        rows=rows.reshape(*rows.shape[:2], -1).astype(dtype, order="C"),
        columns=room[: columns.size].reshape(*columns.shape[:2], -1),
        blocks=np.column_stack([down * STACKED, across, _spans(rows.any(axis=(1, 3)).T)[down]]),
        pixels=pixels,
        runs=np.column_stack([pixels[firsts], firsts]),
        tails=tails,
    )


class Tile(NamedTuple):
    """A box of the fitted pixels."""

    outputs: slice  # where they lie among all
    stencil: Stencil
    corner: tuple[int, int]  # the row and the column of the first cell that reaches them

    def of_patches(self, patches: Patches, out: Array) -> Array:
        """Write each image that reaches it to a row of `out`; return those images' numbers."""
        # The kernel writes by address, so nothing else would notice a wrong array.
        assert out.flags.c_contiguous and out.dtype == patches.light.dtype == self.stencil.rows.dtype
        assert out.shape[0] >= patches.images and out.shape[1] >= self.stencil.pixels.size + LANES
        return _convolve(patches, self.stencil, *self.corner, out)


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
    sizes = np.prod([np.abs(table).sum(axis=2).max(axis=0) for table in tables], axis=0)
    tails = np.cumsum(sizes[::-1])[::-1] / sizes.sum()
    for box in _boxes(region):
        parts = [table[:, :, span] for table, span in zip(tables, box, strict=True)]
        (top, bottom), (left, right) = (_spans(part.any(axis=(1, 2))[None])[0].tolist() for part in parts)
        stencil = _stencil(parts[0][top:bottom], parts[1][left:right], region[box], tails, dtype)
        found.append(Tile(slice(first, first := first + stencil.pixels.size), stencil, (top, left)))
    return found


@kernel
def _convolve(patches: Patches, tables: Stencil, first_row: int, first_column: int, out: Array) -> Array:
    start, row, column, first, light, tolerance = patches
    rows, columns, blocks, _, runs, tails = tables
    (cell_rows, all_terms, height), (cell_columns, _, width) = rows.shape, columns.shape
    along = aligned_zeros(cell_rows * all_terms * width + ABREAST * LANES, rows.dtype)
    image = aligned_zeros(height * width + LANES, rows.dtype)
    zero, room = broadcast(image, 0), row.size + 1
    near, sources, amounts = np.empty(room, np.uint32), np.empty(room, np.uint32), np.empty(room, rows.dtype)
    lit_rows, offsets = np.empty(cell_rows + 2, np.intp), np.empty((cell_rows * all_terms, 2), np.intp)
    lit, count, ends = np.empty(tolerance.size, np.int64), 0, np.empty(cell_rows + 2, np.uintp)
    past, lowest, highest, ends[0] = np.intp(0), cell_rows, 0, 0
    for block in range(len(blocks)):
        lowest, highest = min(lowest, blocks[block, 2]), max(highest, blocks[block, 3])
    for n in range(start.size - 1):
        # Sums take the place of branches, which the processor could not foresee.
        reached = np.uintp(0)
        for e in range(start[n], start[n + 1]):
            near[reached], i, j = e, row[e] - first_row, column[e] - first_column
            reached += np.uintp((i >= lowest) & (i < highest) & (j >= 0) & (j < cell_columns))
        for m in range(first[n], first[n + 1]):
            before, past = past - np.intp(start[n]), past + np.intp(start[n + 1] - start[n])
            found, used, last_row = np.uintp(0), np.uintp(0), -1
            for k in range(reached if tolerance[m] < 1 else np.uintp(0)):
                amounts[found], sources[found] = light[np.uintp(before + near[k])], near[k]
                found += np.uintp(light[np.uintp(before + near[k])] != 0)
            if not found:
                continue
            for k in range(found):
                e = sources[k]
                i, sources[k] = row[e] - first_row, (column[e] - first_column) * all_terms * width
                used += np.uintp(i != last_row)
                lit_rows[used], ends[used], last_row = i, k + 1, i
            terms = 1
            while terms < all_terms and tails[terms] > tolerance[m]:
                terms += 1

            # Each lit row of cells is blurred along itself. What spills past its end, the next overwrites.
            stride = terms * width
            for u in range(np.intp(used)):
                for x in range(0, stride, ABREAST * LANES):
                    a = b = c = zero
                    for k in range(ends[u], ends[u + 1]):
                        factor, source = broadcast(amounts, np.intp(k)), np.intp(sources[k]) + x
                        a = multiply_add(a, factor, load(columns, source))
                        b = multiply_add(b, factor, load(columns, source + LANES))
                        c = multiply_add(c, factor, load(columns, source + 2 * LANES))
                    store(along, u * stride + x, a)
                    store(along, u * stride + x + LANES, b)
                    store(along, u * stride + x + 2 * LANES, c)
                for term in range(terms):
                    offsets[u * terms + term, 0] = u * stride + term * width
                    offsets[u * terms + term, 1] = (lit_rows[u + 1] * all_terms + term) * height

            for block in range(len(blocks)):
                top, left, low, high = blocks[block, 0], blocks[block, 1] * LANES, 0, np.intp(used)
                while low < high and lit_rows[low + 1] < blocks[block, 2]:
                    low += 1
                while low < high and lit_rows[high] >= blocks[block, 3]:
                    high -= 1
                steps = low * terms, high * terms, left, top, top * width + left, width
                stacked_sums(along, rows, offsets, image, steps)

            # A short run writes past its end, and the next one overwrites that.
            for run in range(len(runs)):
                store(out, count * out.shape[1] + runs[run, 1], load(image, runs[run, 0]))
            lit[count], count = m, count + 1
    return lit[:count]
