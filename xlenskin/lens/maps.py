"""A fixed field of deflections on a grid, as cluster models are published."""

import base64
import io
from dataclasses import field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from ..core.common import Array, Values
from ..core.errors import XlenskinError
from ..core.parameters import positive
from .base import Deflector
from .keywords import Profile

EDGE = 8  # pixels


class GriddedDeflector(Deflector, base=True):
    """What `DeflectionMap` is once its files have been read."""

    scale: Any = positive("", (0.2, 2.0), default=1.0, start=1.0)
    _maps: str = field(default="", repr=False)  # (west, north) deflections, as a .npy file in base64
    _to_pixel: tuple[float, ...] = field(default=(), repr=False)  # 2 x 3: (west, north, 1) to (row, column)

    _whole_lens = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._maps:
            raise XlenskinError("A DeflectionMap needs its maps; make it with DeflectionMap.from_fits.")

    @cached_property
    def _splines(self) -> list[Array]:
        maps = np.load(io.BytesIO(base64.b64decode(self._maps)), allow_pickle=False).astype(float)
        # Carried on in a straight line, the maps do not ring at their edges.
        padded = np.pad(maps, ((0, 0), (EDGE, EDGE), (EDGE, EDGE)), mode="reflect", reflect_type="odd")
        return [ndimage.spline_filter(part, mode="mirror") for part in padded]

    def _axes(self) -> tuple[Array, Array]:
        """West and north of a grid that spans the maps and is as fine."""
        to_pixel, (rows, columns) = (
            np.reshape(self._to_pixel, (2, 3)),
            np.array(self._splines[0].shape) - 2 * EDGE,
        )
        corners = np.linalg.solve(
            to_pixel[:, :2], np.array([[0, 0, rows, rows], [0, columns, 0, columns]]) - to_pixel[:, 2:]
        )
        west, north = (np.arange(c.min(), c.max(), 1 / np.linalg.norm(to_pixel[:, :2], 2)) for c in corners)
        return west, north

    def deflection(self, west: Array, north: Array, *, scale: float) -> tuple[Array, Array]:
        at = np.reshape(self._to_pixel, (2, 3)) @ np.array([west, north, np.ones(west.shape)]) + EDGE
        at = at.clip(0, np.array(self._splines[0].shape)[:, None] - 1)
        first, second = (
            ndimage.map_coordinates(s, at, mode="mirror", prefilter=False) for s in self._splines
        )
        return scale * first, scale * second

    def _to_lenstronomy(self, fields: Values, sign: int) -> Profile:
        west, north = self._axes()
        x = np.sort(sign * west)
        points = np.reshape(np.meshgrid(sign * x, north), (2, -1))
        f_x, f_y = np.reshape(self._bend(points, fields), (2, north.size, x.size))
        return "INTERPOL", {"grid_interp_x": x, "grid_interp_y": north, "f_x": sign * f_x, "f_y": f_y}
