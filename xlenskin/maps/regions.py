"""A region of the source as a user gives it, and as weights on the mesh's triangles."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import interpolate, spatial

from ..core.common import Array
from ..core.errors import XlenskinError
from ..results.photometry import Aperture
from .measurement import Measurement
from .mesh import depth_in_fit

Region = Callable[[Array], Array]  # the share, from 0 to 1, that it takes at source positions (2, n)
SPLIT = 4  # of a triangle's side, and of the spacing of the rays that sum the lensed flux
FORMS = "a mask on source_y and source_x, a function of x and y, or a polygon's corners [(x, y), …]"


def _in_polygon(corners: Array, points: Array) -> Array:
    """By the even-odd rule."""
    inside, (x, y) = np.zeros(points.shape[1], bool), points
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, 1, axis=0), strict=True):
        inside ^= ((y0 > y) != (y1 > y)) & (((x - x0) * (y1 - y0) < (x1 - x0) * (y - y0)) == (y1 > y0))
    return inside


def _of_mask(name: str, mask: xr.DataArray) -> Region:
    dims = ("source_x", "source_y")
    if set(mask.dims) != set(dims) or not set(dims) <= set(mask.coords) or min(mask.shape) < 2:
        raise XlenskinError(
            f"Region {name!r} has dims {mask.dims}; give a mask on the maps' source_y and source_x, with "
            "their coordinates."
        )
    # A blank border, so that the outer pixels keep their outer halves.
    mask = mask.sortby(list(dims)).transpose(*dims).fillna(0).astype(float)
    axes = [np.pad(mask[dim].values, 1, "reflect", reflect_type="odd") for dim in dims]
    nearest = interpolate.RegularGridInterpolator(axes, np.pad(mask.values, 1), "nearest", False, 0.0)
    return lambda points: nearest(points.T)


def read_region(name: str, given: Any) -> Region:
    if isinstance(given, xr.DataArray):
        return _of_mask(name, given)
    if callable(given):
        return lambda points: np.broadcast_to(given(*points), points[0].shape)
    try:
        corners = np.asarray(given, float)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.shape[1:] != (2,) or len(corners) < 3 or not np.isfinite(corners).all():
        raise XlenskinError(f"Region {name!r} is {given!r:.60}; give {FORMS}, in arcseconds.")
    return partial(_in_polygon, corners)


def _shares(name: str, region: Region, points: Array) -> Array:
    shares = np.asarray(region(points), float)
    if not np.all((shares >= 0) & (shares <= 1)):
        raise XlenskinError(
            f"Region {name!r} has values outside 0 to 1; give True and False, or such shares."
        )
    return shares


def region_areas(source: Measurement, regions: dict[str, Region]) -> Array:
    """(2, region, triangle): the square arcseconds that each takes in the source, and in all its images."""
    fine, problem, values = source.inversion.fine, source.problem, source.source.values
    steps = (np.arange(SPLIT) + 0.5) / SPLIT
    # A lattice on each triangle's parallelogram, with the far half folded back.
    a, b = np.reshape(np.meshgrid(steps - 0.5 / SPLIT / 3, steps + 0.5 / SPLIT / 6), (2, -1))
    a, b = np.where(a + b > 1, [1 - a, 1 - b], [a, b])
    within = np.einsum("ck,tcx->xtk", [a, b, 1 - a - b], fine.mesh.points[fine.mesh.triangles]).reshape(2, -1)

    aperture = Aperture.of(problem, values, 0.0)
    shifts = np.sqrt(aperture.ray_area) * np.reshape(np.meshgrid(steps - 0.5, steps - 0.5), (2, 1, -1))
    landed = problem.basis.trace(values, (aperture.rays[:, :, None] + shifts).reshape(2, -1))
    triangle = spatial.KDTree(fine.centroids.T).query(landed.T)[1]

    lit = (depth_in_fit(problem, values, within) < 1).reshape(-1, SPLIT**2)
    found = np.empty((2, len(regions), fine.triangle_areas.size))
    for k, (name, region) in enumerate(regions.items()):
        found[0, k] = (
            np.mean(lit * _shares(name, region, within).reshape(lit.shape), axis=1) * fine.triangle_areas
        )
        found[1, k] = (
            np.bincount(triangle, _shares(name, region, landed), found.shape[2])
            * aperture.ray_area
            / SPLIT**2
        )
        if not found[:, k].any(axis=1).all():
            (left, bottom), (right, top) = landed.min(axis=1), landed.max(axis=1)
            raise XlenskinError(
                f"Region {name!r} holds none of the source, which spans x = {left:.3g}″ to {right:.3g}″ and "
                f"y = {bottom:.3g}″ to {top:.3g}″; move it, or make it larger."
            )
    return found
