"""Smooth fields that are known on a grid of pixels."""

import base64
import io
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from ..core.common import Array, kernel

EDGE = 8  # pixels


@kernel
def _cubic(splines: Array, pixels: Array) -> Array:
    """(n, plane), of B-splines (row, column, plane). scipy would weigh each plane anew."""
    found, weights = np.zeros((pixels.shape[1], splines.shape[2])), np.empty((2, 4))
    for k in range(pixels.shape[1]):
        for axis in range(2):
            t = pixels[axis, k] % 1
            weights[axis, 0], weights[axis, 1] = (1 - t) ** 3, 4 + t * t * (3 * t - 6)
            weights[axis, 2], weights[axis, 3] = 4 - (1 - t) ** 2 * (3 * t + 3), t**3
        for i in range(4):
            for j in range(4):
                own = splines[int(pixels[0, k]) + i - 1, int(pixels[1, k]) + j - 1]
                for plane in range(own.size):
                    found[k, plane] += weights[0, i] * weights[1, j] / 36 * own[plane]
    return found


@dataclass(frozen=True, eq=False)
class Gridded:
    values: Array  # (..., row, column); NaN where unknown
    to_pixel: Array  # 2 x 3: (west, north, 1) to (row, column)

    @classmethod
    def unpacked(cls, text: str, to_pixel: tuple[float, ...]) -> Self:
        values = np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False)
        return cls(values.astype(float), np.reshape(to_pixel, (2, 3)))

    def packed(self) -> tuple[str, tuple[float, ...]]:
        """The values as a .npy file in base64, and `to_pixel`."""
        np.save(buffer := io.BytesIO(), self.values.astype("<f4"))
        return base64.b64encode(buffer.getvalue()).decode(), tuple(self.to_pixel.ravel().tolist())

    @property
    def shape(self) -> Array:
        return np.array(self.values.shape[-2:])

    @property
    def step(self) -> float:
        """The shorter side of a pixel."""
        return float(1 / np.linalg.norm(self.to_pixel[:, :2], 2))

    def pixels(self, points: Array) -> Array:
        return self.to_pixel[:, :2] @ points + self.to_pixel[:, 2:]

    def points(self, pixels: Array | None = None) -> Array:
        """(west, north) of some pixels (2, n), or of all."""
        pixels = np.indices(self.values.shape[-2:]).reshape(2, -1) if pixels is None else pixels
        return np.linalg.solve(self.to_pixel[:, :2], pixels - self.to_pixel[:, 2:])

    @cached_property
    def known(self) -> Array:
        return np.asarray(np.isfinite(self.values).reshape(-1, *self.shape).all(axis=0))

    def knows(self, points: Array, slack: int = 0) -> Array:
        """Whether each point lies on a known pixel, or within `slack` pixels of one."""
        known = ndimage.maximum_filter(self.known, 2 * slack + 1) if slack else self.known
        nearest = np.round(self.pixels(points))
        return ndimage.map_coordinates(known, nearest, order=0, mode="constant", cval=False)

    def filled(self) -> Array:
        """(m, row, column), carried on past the known pixels by reflection, which keeps the slope there."""
        values = self.values.reshape(-1, *self.shape)
        if self.known.all():
            return values
        pixels = np.indices(self.known.shape)
        design = np.array([*pixels, np.ones(self.known.shape)])
        slopes = np.linalg.lstsq(design[:, self.known].T, values[:, self.known].T, rcond=None)[0]
        plane = np.tensordot(slopes.T, design, 1)
        nearest = ndimage.distance_transform_edt(~self.known, return_distances=False, return_indices=True)
        rest = (values - plane)[:, *nearest]
        mirrored = np.clip(2 * nearest - pixels, 0, self.shape[:, None, None] - 1)
        return plane + 2 * rest - rest[:, *mirrored]

    @cached_property
    def _splines(self) -> Array:
        # Carried on in a straight line, the maps do not ring at their edges.
        splines = np.pad(self.filled(), ((0, 0), (EDGE, EDGE), (EDGE, EDGE)), "reflect", reflect_type="odd")
        for axis in (1, 2):
            splines = ndimage.spline_filter1d(splines, axis=axis, mode="mirror")
        return np.ascontiguousarray(np.moveaxis(splines, 0, -1))

    def at(self, points: Array) -> Array:
        """(..., n) at points (2, n), by cubic splines."""
        pixels = np.fmin(np.fmax(self.pixels(points) + EDGE, 1), self.shape[:, None] + 2 * EDGE - 3)
        return _cubic(self._splines, pixels).T.reshape(*self.values.shape[:-2], points.shape[1])

    def slopes(self, points: Array) -> Array:
        """(..., 2, n): the derivatives of `at` westwards and northwards."""
        step = 1e-3 * self.step
        changes = [self.at(points + d[:, None]) - self.at(points - d[:, None]) for d in step * np.eye(2)]
        return np.stack(changes, axis=-2) / (2 * step)


def north_up(low: Array, high: Array, step: float) -> Gridded:
    """An empty grid that spans a box, whose corners are (west, north)."""
    columns, rows = np.ceil((high - low) / step).astype(int) + 1
    to_pixel = np.array([[0, 1, -low[1]], [1, 0, -low[0]]]) / step
    return Gridded(np.zeros((0, rows, columns)), to_pixel)
