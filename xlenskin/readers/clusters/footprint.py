"""Where an observation lies on the sky."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from astropy.coordinates import SkyCoord

from ...core.common import SPEED_OF_LIGHT, Array
from ...core.errors import XlenskinError
from ...data import arrays
from ...data.labels import Setup, is_visibilities, read_setup
from ...data.sky import sky_positions
from ...data.visibility_chunks import as_visibilities

MARGIN, WIDEST_MARGIN = 0.6, 1.0  # how far a model is kept past each side of the field, against its width
# With its margins, the field of visibilities is as wide as the one in which their emission is sought.
BEAMS_ACROSS, NARROWEST_FIELD = 45, 8.0  # the second in arcseconds
ARCSEC_PER_RADIAN = 180 * 3600 / math.pi


@dataclass(frozen=True, eq=False)
class Footprint:
    setup: Setup
    x: Array  # the pixels' centres, in arcseconds
    y: Array
    cube: xr.DataArray | None = None
    margin: float = MARGIN

    @property
    def pixel(self) -> float:
        return float(min(self.x[1] - self.x[0], self.y[1] - self.y[0]))

    @property
    def width(self) -> float:
        return float(np.ptp(self.outline, axis=1).max())

    @property
    def _to_sky(self) -> Array:
        return np.reshape(self.setup.grid_to_sky, (2, 2))

    def _lattice(self, count: int) -> Array:
        axes = (np.linspace(axis[0], axis[-1], count) for axis in (self.x, self.y))
        return np.reshape(np.meshgrid(*axes), (2, -1))

    @cached_property
    def outline(self) -> Array:
        """(west, north) of 5 x 5 points that span the field."""
        return self._to_sky @ self._lattice(5)

    @cached_property
    def sky(self) -> SkyCoord:
        """The same points."""
        if self.setup.wcs is None or self.setup.wcs_origin is None:
            raise XlenskinError(
                "These data have no sky WCS, so a cluster's model cannot be placed on them; open a file that "
                "has one."
            )
        return sky_positions(self.setup, *self._lattice(5))

    def affine(self, coordinates: Array) -> tuple[Array, float]:
        """The 2 x 3 map from (west, north, 1) to the `coordinates` (2, 25) of `sky`, and its worst miss."""
        design = np.vstack([self.outline, np.ones(self.outline.shape[1])])
        affine = np.linalg.lstsq(design.T, np.nan_to_num(coordinates).T, rcond=None)[0].T
        return affine, float(np.abs(affine @ design - coordinates).max())

    def contains(self, points: Array, slack: float = 0.0) -> Array:
        x, y = np.linalg.solve(self._to_sky, points)
        return np.hypot(x - x.clip(*self.x[[0, -1]]), y - y.clip(*self.y[[0, -1]])) <= slack

    @cached_property
    def pixels(self) -> Array:
        """(west, north) of every pixel."""
        return self._to_sky @ np.reshape(np.meshgrid(self.x, self.y), (2, -1))

    @cached_property
    def used(self) -> Array:
        """Whether each pixel holds data. This reads the cube. A template of zeros is used whole."""
        if self.cube is None:
            return np.ones(self.pixels.shape[1], bool)
        usable = np.isfinite(self.cube) & self.cube.coords.get("mask", xr.DataArray(True)).astype(bool)
        found = (usable & (self.cube != 0)).any("velocity").values
        return (found if found.any() else usable.any("velocity").values).ravel()


def _of_visibilities(vis: xr.DataArray, mask: Any) -> Footprint:
    setup, metres = read_setup(vis) or Setup(), 1e3 * SPEED_OF_LIGHT / float(vis["frequency"].mean())
    baseline = math.sqrt(float((vis["u"] ** 2 + vis["v"] ** 2).mean()) / 2)
    beam = 0.375 * ARCSEC_PER_RADIAN * metres / baseline  # the FWHM, were the coverage Gaussian
    side = max(NARROWEST_FIELD, BEAMS_ACROSS * beam)
    if setup.dish_diameter:
        side = min(side, 2 * ARCSEC_PER_RADIAN * metres / setup.dish_diameter)
    ends = np.outer([side, side], [-0.5, 0.5])
    if isinstance(mask, xr.DataArray) and set(mask.dims) == {"x", "y"} <= set(mask.coords) and mask.any():
        kept = [mask[dim].values[mask.any(other).values] for dim, other in ("xy", "yx")]
        ends = np.array([(axis.min() - beam, axis.max() + beam) for axis in kept])
    x, y = (np.linspace(low, high, min(math.ceil(4 * (high - low) / beam) + 1, 512)) for low, high in ends)
    return Footprint(setup, x, y)


def footprint_of(labelled: xr.DataArray, mask: Any = None, others: Sequence[xr.DataArray] = ()) -> Footprint:
    """Visibilities have no edge, so `mask` says where their arcs are. The margin takes in `others`."""
    if is_visibilities(labelled):
        own = _of_visibilities(as_visibilities(labelled), mask)
    else:
        cube = arrays.as_cube(labelled)
        own = Footprint(arrays.setup_of(cube), cube["x"].values, cube["y"].values, cube)
    margin = MARGIN
    for other in map(footprint_of, others):
        if own.setup.wcs and other.setup.wcs:
            reach = own.sky[12].separation(other.sky).arcsec.max() / own.width - 0.5
            margin = max(margin, min(reach, WIDEST_MARGIN))
    return Footprint(own.setup, own.x, own.y, own.cube, margin)
