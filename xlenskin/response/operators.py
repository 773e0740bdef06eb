"""From light in cells to the numbers that are compared with the data, whose noise is independent.

`Blurring` gives the fitted pixels. `Whitening` serves correlated noise and visibilities.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.common import Array, kernel
from .blur import Blur, Patches
from .dirty import at_lags, cell_tables
from .stencil import Tile, blur_cells

STRETCH = 256  # outputs handled together, so that the rows in use stay in the processor's cache

Tiles = Sequence["Tile | Whitening"]


class Blurring(NamedTuple):
    tiles: list[Tile]
    cell_columns: int

    @property
    def size(self) -> int:
        return self.tiles[-1].outputs.stop

    @property
    def dtype(self) -> np.dtype:
        return self.tiles[0].stencil.rows.dtype

    def of_cells(self, cells: Array, light: Array) -> Array:
        """The images (n, size) of light (n, cell) in some cells, which are in rising order."""
        whole = (0, cells.size), np.arange(cells.size), *np.divmod(cells, self.cell_columns)
        patch = Patches._make([*(np.asarray(part, np.uint32) for part in whole), np.ones(cells.size)])
        images, light = np.zeros((len(light), self.size), self.dtype), np.ascontiguousarray(light, float)
        for tile in self.tiles:
            blur_cells(tile.own(patch), light, tile.stencil, images, tile.outputs.start)
        return images


class Whitening(NamedTuple):
    """W = L⁻¹ D B. B images the cells on some pixels, D weights those, and L Lᵀ is their correlation.

    Every cell reaches every output, so it is its own one tile.
    """

    matrix: Array  # (cell, output): Wᵀ
    cell_columns: int

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def tiles(self) -> Tiles:
        return [self]

    @property
    def outputs(self) -> slice:
        return slice(0, self.size)

    def own(self, patches: Patches) -> Patches:
        return patches

    def of_patches(self, patches: Patches, factor: Array, scale: Array, out: Array) -> Array:
        return _whiten_patches(patches, factor, self.matrix, self.cell_columns, scale, out)

    def of_cells(self, cells: Array, light: Array) -> Array:
        return light.astype(self.dtype) @ self.matrix[cells]


Response = Blurring | Whitening


def sampled_blur(blur: Blur, samples: Array, dtype: type[np.floating]) -> Array:
    """(row, column, sample): what each cell gives to each sampled pixel through the PSF."""
    rows, columns = blur.rows[:, :, samples[0]].astype(dtype), blur.columns[:, :, samples[1]].astype(dtype)
    return np.einsum("irs,jrs->ijs", rows, columns, order="C")


def sampled_dirty_beam(beam: Array, blur: Blur, samples: Array, dtype: type[np.floating]) -> Array:
    """The same through a dirty beam, on `blur`'s cells."""
    step, response = blur.subsampling, np.empty((*blur.cells.shape, samples.shape[1]), dtype)
    rows, columns = (
        at - (np.arange(n // step) - blur.margin)[:, None]
        for at, n in zip(samples, blur.cells.shape, strict=True)
    )
    for i, j, table in cell_tables(beam, step):
        response[i::step, j::step] = at_lags(table.astype(dtype), rows[:, None], columns)
    return response


def whitening(response: Array, root: Array, depth: Array) -> Whitening:
    """`response` (row, column, sample) is overwritten."""
    inverse = linalg.solve_triangular(root, np.diag(depth), lower=True).T.astype(response.dtype)
    for row in response:
        row[:] = row @ inverse
    return Whitening(response.reshape(-1, depth.size), response.shape[1])


@kernel
def _merged(patches: Patches, factor: Array, cell_columns: int, amount: Array) -> tuple[Array, Array, Array]:
    """The lit patches' numbers, where each one's entries start, and the entries' cells; fills `amount`."""
    start, emitter, row, column, weight = patches
    lit, first = np.empty(start.size - 1, np.int64), np.zeros(start.size, np.int64)
    cell, count, used = np.empty(weight.size, np.int64), 0, 0
    for n in range(start.size - 1):
        for e in range(start[n], start[n + 1]):
            light, here = weight[e] * factor[emitter[e]], np.int64(row[e]) * cell_columns + column[e]
            if used > first[count] and cell[used - 1] == here:
                amount[used - 1] += light
            elif light != 0:
                cell[used], amount[used], used = here, light, used + 1
        if used > first[count]:
            lit[count], first[count + 1], count = n, used, count + 1
    return lit[:count], first, cell


@kernel
def _whiten_patches(
    patches: Patches, factor: Array, matrix: Array, cell_columns: int, scale: Array, out: Array
) -> Array:
    amount = np.empty(patches.weight.size, matrix.dtype)
    lit, first, cell = _merged(patches, factor, cell_columns, amount)
    buffer = np.empty(STRETCH, matrix.dtype)
    for low in range(0, scale.size, STRETCH):
        high = min(low + STRETCH, scale.size)
        total = buffer[: high - low]
        for n in range(lit.size):
            total[:] = 0
            e, end = first[n], first[n + 1]
            while e + 4 <= end:  # four rows at a time spare loads and stores of the total
                a, b, c, d = amount[e], amount[e + 1], amount[e + 2], amount[e + 3]
                p, q = matrix[cell[e], low:high], matrix[cell[e + 1], low:high]
                r, s = matrix[cell[e + 2], low:high], matrix[cell[e + 3], low:high]
                for k in range(total.size):
                    total[k] += a * p[k] + b * q[k] + c * r[k] + d * s[k]
                e += 4
            for last in range(e, end):
                a, p = amount[last], matrix[cell[last], low:high]
                for k in range(total.size):
                    total[k] += a * p[k]
            target, by = out[n, low:high], scale[low:high]
            for k in range(total.size):
                target[k] = total[k] * by[k]
    return lit
