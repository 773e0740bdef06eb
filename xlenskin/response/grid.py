"""A rectangle of pixels on the sky, and the sub-pixel cells that rays pass through."""

from typing import NamedTuple

import numpy as np

from ..core.common import Array


class Grid(NamedTuple):
    shape: tuple[int, int]  # rows, columns
    origin: Array  # (west, north) of the first pixel's centre
    pixel_to_sky: Array  # a step in (column, row) to arcseconds (west, north)

    @property
    def pixel_size(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.pixel_to_sky))))

    def sky(self, row: Array, column: Array) -> Array:
        return self.origin[:, None] + self.pixel_to_sky @ np.array([column, row], dtype=float)

    def points(self) -> Array:
        """Every pixel's centre, (2, n), row by row."""
        return self.sky(*np.indices(self.shape).reshape(2, -1))

    def pixel_of(self, position: Array) -> Array:
        """The row and column of a sky position (2,), or of several (2, n)."""
        return np.linalg.solve(self.pixel_to_sky, (position.T - self.origin).T)[::-1]

    def cropped(self, rows: slice, columns: slice) -> "Grid":
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        return Grid(
            shape, self.sky(np.array([rows.start]), np.array([columns.start]))[:, 0], self.pixel_to_sky
        )

    def cells(self, subsampling: int, margin: int) -> "Grid":
        """The grid widened by `margin` pixels, with each pixel cut into `subsampling`² cells."""
        first = np.array([0.5 / subsampling - 0.5 - margin])
        rows, columns = ((n + 2 * margin) * subsampling for n in self.shape)
        return Grid((rows, columns), self.sky(first, first)[:, 0], self.pixel_to_sky / subsampling)


class Rays(NamedTuple):
    """Rays in the order of their cells."""

    points: Array  # (2, n) on the sky
    cell: Array  # flat index in the grid of cells
    area: Array  # the share of its cell that each stands for


def cast_rays(cells: Grid, per_side: Array) -> Rays:
    """`per_side`² rays through each cell; none where it is zero."""
    counts = per_side.ravel().astype(np.int64) ** 2
    cell = np.repeat(np.arange(counts.size), counts)
    side = per_side.ravel()[cell]
    within = np.divmod(np.arange(cell.size) - (np.cumsum(counts) - counts)[cell], side)
    row, column = np.divmod(cell, cells.shape[1]) + (np.array(within) + 0.5) / side - 0.5
    return Rays(cells.sky(row, column), cell, 1 / counts[cell])
