"""From light in cells to the numbers that are compared with the data, whose noise is independent.

`Blurring` gives the fitted pixels. `Whitening` serves correlated noise and visibilities.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..core.common import Array, kernel
from .blur import Blur
from .dirty import at_lags, cell_tables
from .patches import Patches, in_parts
from .stencil import Tile, by_tile, tiles
from .vectors import blank_rows

STRETCH = 400  # outputs handled together, so that the rows in use stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Blurring:
    tiles: list[Tile]
    cell_columns: int

    @property
    def size(self) -> int:
        return self.tiles[-1].outputs.stop

    @property
    def dtype(self) -> np.dtype:
        return self.tiles[0].stencil.rows.dtype

    def of_cells(self, cells: Array, light: Array, tile: Any = None) -> Array:
        """The images (n, size) of light (n, cell) in some cells, in rising order; or those on one tile."""
        patches = Patches.on_cells(cells, self.cell_columns, light.astype(self.dtype, copy=False))
        return images_of([tile] if tile else self.tiles, patches)


class Whitening(NamedTuple):
    """W = L⁻¹ D B. B images the cells on some pixels, D weights those, and L Lᵀ is their correlation.

    Every cell reaches every output.
    """

    matrix: Array  # (cell, output): Wᵀ
    cell_columns: int
    # B, and (L⁻¹ D)ᵀ for its outputs, where B is a plain blur. Whole images are made sooner in those steps.
    steps: tuple[Blurring, Array] | None = None

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def tiles(self) -> "Tiles":
        ends = np.linspace(0, self.size, 2 * max(self.size // (2 * STRETCH), 1) + 1).astype(int).tolist()
        return [Stretch(slice(*pair), self) for pair in pairwise(ends) if pair[1] > pair[0]]

    def of_cells(self, cells: Array, light: Array, tile: Any = None) -> Array:
        outputs = tile.outputs if tile else slice(None)
        if self.steps:
            return self.steps[0].of_cells(cells, light) @ self.steps[1][:, outputs]
        # The dark cells between are multiplied too, which costs less than a copy of the matrix.
        spread = np.zeros((len(light), cells[-1] + 1 - cells[0]), self.dtype)
        spread[:, cells - cells[0]] = light
        return spread @ self.matrix[cells[0] : cells[-1] + 1, outputs]


class Stretch(NamedTuple):
    """Some of its outputs, which serve as a tile."""

    outputs: slice
    whole: Whitening

    def of_patches(self, patches: Patches, out: Array) -> Array:
        return _whitened(patches, *self.whole[:2], self.outputs.start, self.outputs.stop, out)


Response = Blurring | Whitening
Tiles = Sequence[Tile | Stretch]


def images_of(tiles: Tiles, patches: Patches) -> Array:
    """(image, output), on neighbouring tiles."""
    first, dtype = tiles[0].outputs.start, patches.light.dtype
    images = np.zeros((patches.images, tiles[-1].outputs.stop - first), dtype)
    for tile in tiles:
        low, high = tile.outputs.start - first, tile.outputs.stop - first
        lit = tile.of_patches(patches, rows := blank_rows(patches.images, high - low, dtype))
        images[lit, low:high] = rows[: lit.size, : high - low]
    return images


def vertex_images(response: Response, vertex: Array, weight: Array, cell: Array, tolerance: Array) -> Array:
    """(vertex, output), where ray r puts weight[r, k] of vertex[r, k] into cell[r]."""
    level = np.ones((1, len(vertex)), response.dtype)
    parts = in_parts(vertex, weight, cell, response.cell_columns, level, tolerance)
    images = np.zeros((tolerance.size, response.size), response.dtype)
    images[parts.owner] = parts.spectra * images_of(response.tiles, parts.patches)
    return images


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


def whitening(response: Array, inverse: Array) -> Whitening:
    """`response` (row, column, sample) is overwritten. `inverse` is (L⁻¹ D)ᵀ."""
    for row in response:
        row[:] = row @ inverse
    return Whitening(response.reshape(-1, len(inverse)), response.shape[1])


def in_steps(blur: Blur, samples: Array, shape: tuple[int, ...], inverse: Array) -> tuple[Blurring, Array]:
    """A `Whitening`'s, for `samples` (2, n) in a box of that `shape`."""
    number = np.full(shape, -1)
    number[*samples] = np.arange(len(inverse))
    blurring = Blurring(tiles(blur, number >= 0, inverse.dtype.type), len(blur.columns))
    return blurring, inverse[by_tile(number[None], number >= 0)[0]]


@kernel
def _whitened(patches: Patches, matrix: Array, cell_columns: int, low: int, high: int, out: Array) -> Array:
    start, row, column, first, light, tolerance = patches
    cell, amount = np.zeros(row.size + 4, np.intp), np.zeros(row.size + 4, matrix.dtype)
    lit, count, past = np.empty(tolerance.size, np.int64), 0, 0
    for n in range(start.size - 1):
        for m in range(first[n], first[n + 1]):
            found = 0
            for e in range(start[n], start[n + 1]):
                cell[found], amount[found] = np.intp(row[e]) * cell_columns + column[e], light[past]
                found, past = found + (light[past] != 0), past + 1
            if not found or tolerance[m] >= 1:
                continue
            total = out[count, : high - low]
            for e in range(found, found + 4):
                amount[e] = 0
            for k in range(total.size):
                total[k] = 0
            for e in range(0, found, 4):  # four rows at a time spare loads and stores of the total
                a, b, c, d = amount[e], amount[e + 1], amount[e + 2], amount[e + 3]
                p, q = matrix[cell[e], low:high], matrix[cell[e + 1], low:high]
                r, s = matrix[cell[e + 2], low:high], matrix[cell[e + 3], low:high]
                for k in range(total.size):
                    total[k] += a * p[k] + b * q[k] + c * r[k] + d * s[k]
            lit[count], count = m, count + 1
    return lit[:count]
