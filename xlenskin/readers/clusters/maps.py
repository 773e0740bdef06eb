"""A model's maps in FITS files. They stay there, and only the part about a cube is read."""

import math
import sys
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning
from scipy import ndimage

from ...core.common import Array
from ...core.errors import XlenskinError
from ...data.sky import with_frame
from ...lens.gridded import EDGE, Gridded
from ..fits_file import StoredImage, read_headers
from .footprint import Footprint

MAX_PIXELS = 4_000_000  # of each map, about the cube
WORST_PLACING = 0.05  # map pixels
OVERVIEW_SIDE = 160  # pixels
DISTORTION = "kappa and gamma"  # stands for the unit, in maps that hold these and no deflections
NOT_COVERED = (
    "The maps in {} do not cover the data, or are NaN there; cut the cube to them (for visibilities, give "
    "mask=), or check both WCS."
)


class Plane(NamedTuple):
    """One map of a file."""

    image: StoredImage
    place: tuple[int, ...]  # along the axes before the sky's
    wcs: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape[-2:]


def _parsed(wcs: str) -> WCS:
    """Anew each time, since threads must not share one."""
    return WCS(fits.Header.fromstring(wcs), fix=False)


@lru_cache(maxsize=256)
def _pixel_sides(wcs: str) -> Array:
    return 3600 * np.linalg.norm(_parsed(wcs).pixel_scale_matrix, axis=0)[::-1]


@lru_cache(maxsize=4)
def _placing(wcs: str, footprint: Footprint) -> tuple[Array, float]:
    """An ensemble's maps share a grid, which is thus placed once."""
    return footprint.affine(np.array(_parsed(wcs).world_to_pixel(footprint.sky))[::-1])


def open_image(path: Any) -> tuple[StoredImage, fits.Header]:
    """The first image of a file."""
    if not isinstance(path, str | Path) and not hasattr(path, "__fspath__"):
        raise XlenskinError(f"{path!r:.80} is no path; give one file for each map, and others in ensemble=.")
    file = read_headers(Path(path).expanduser().resolve())
    for extension in file.extensions:
        if extension.image.ndim >= 2:
            return extension.image, extension.header
    raise XlenskinError(f"{path} holds no image; give one FITS image for each component of the deflection.")


def sky_wcs(header: fits.Header, path: Any) -> str:
    with warnings.catch_warnings(action="ignore", category=FITSFixedWarning):
        wcs = WCS(header, naxis=2)
    if not wcs.has_celestial:
        raise XlenskinError(f"{path} has no sky WCS, so it cannot be placed; add one to its header.")
    # One string for all the maps of a grid, which is then pickled once.
    return sys.intern(with_frame(wcs).to_header(relax=True).tostring(padding=False))


def open_plane(path: Any) -> tuple[Plane, fits.Header]:
    image, header = open_image(path)
    if (count := math.prod(image.shape[:-2])) > 1:
        raise XlenskinError(
            f"{path} holds {count} planes; give one FITS image for each component of the deflection, or use "
            "DeflectionMap.from_glafic."
        )
    return Plane(image, (0,) * (image.ndim - 2), sky_wcs(header, path)), header


@dataclass(frozen=True)
class Maps:
    """The deflections along the x and y axes of one grid, or else κ and |γ|."""

    planes: tuple[Plane, Plane]
    unit: str  # "arcsec", "pixel" or DISTORTION

    count = 1

    def __post_init__(self) -> None:
        first, second = self.planes
        if min(first.shape) < 4:
            raise XlenskinError(f"{self.name} have only {first.shape} pixels; give at least 4 x 4.")
        miss = 0.0
        if first.wcs != second.wcs:
            corners = np.indices((2, 2)).reshape(2, -1) * np.array(first.shape)[::-1, None]
            sky = _parsed(first.wcs).pixel_to_world(*corners)
            miss = np.abs(_parsed(second.wcs).world_to_pixel(sky) - corners).max()
        if first.shape != second.shape or not miss < WORST_PLACING:
            raise XlenskinError(f"{self.name} are on different grids; give two maps of one model.")

    @property
    def name(self) -> str:
        return " and ".join(dict.fromkeys(str(plane.image.path) for plane in self.planes))

    @property
    def deflects(self) -> bool:
        return self.unit != DISTORTION

    @property
    def _steps(self) -> Array:
        """The sides of a pixel in arcseconds, down a column and along a row."""
        return _pixel_sides(self.planes[0].wcs)

    @property
    def step(self) -> float:
        return float(self._steps.max())

    def _read(self, starts: Array, stops: Array, stride: int = 1) -> Array:
        """(2, row, column), with NaN where blank or off the maps. Deflections are in rows and columns."""
        axes = [np.arange(start, stop, stride) for start, stop in zip(starts, stops, strict=True)]
        on_map = [(axis >= 0) & (axis < size) for axis, size in zip(axes, self.planes[0].shape, strict=True)]
        values = np.full((2, *map(len, axes)), np.nan)
        if all(map(np.any, on_map)):
            box = [
                slice(axis[on][0], axis[on][-1] + 1, stride) for axis, on in zip(axes, on_map, strict=True)
            ]
            for part, (image, place, _) in zip(values, self.planes, strict=True):
                part[np.ix_(*on_map)] = image[(*(slice(k, k + 1) for k in place), *box)]
        if (zero := (values == 0).all(axis=0)).any():  # a rotated model's corners
            values[:, ndimage.binary_opening(zero, np.ones((2, 2)))] = np.nan
        values[~np.isfinite(values)] = np.nan
        if not self.deflects:
            return values
        return values[::-1] / (self._steps[:, None, None] if self.unit == "arcsec" else 1)

    def cut(self, footprint: Footprint, reach: float, step: float = 0.0) -> Gridded:
        """(1, 2, row, column) to `reach` arcseconds past the field, on pixels no wider than `step`."""
        affine, miss = _placing(self.planes[0].wcs, footprint)
        outline = affine[:, :2] @ footprint.outline + affine[:, 2:]
        low, high, shape = outline.min(axis=1), outline.max(axis=1), np.array(self.planes[0].shape)
        if np.isnan(miss) or np.any(high < 0) or np.any(low > shape):
            raise XlenskinError(NOT_COVERED.format(self.name))
        if miss > WORST_PLACING:
            raise XlenskinError(f"The WCS of {self.name} is distorted over the cube; check both headers.")
        stride = max(1, int(step / self.step))
        room = reach / self._steps + 4 * stride
        starts, stops = np.floor(low - room).astype(int), np.ceil(high + room).astype(int) + 1
        if (count := np.prod(stops - starts) // stride**2) > MAX_PIXELS:
            raise XlenskinError(
                f"The maps have {count:,} pixels about the cube, past the limit of {MAX_PIXELS:,}; cut the "
                "arc out of the cube first."
            )
        values = self._read(starts, stops, stride)
        if self.deflects:
            values = np.tensordot(np.linalg.inv(affine[:, :2]), values, 1)
        found = Gridded(values[None], (affine - np.outer(starts, [0, 0, 1])) / stride)
        if not found.known.all():
            missing = ~found.knows(footprint.pixels, slack=int(step > 0))
            if missing.all() or (missing.any() and footprint.used[missing].any()):
                raise XlenskinError(NOT_COVERED.format(self.name))
        return found

    def distortions(self, sky: SkyCoord) -> Array:
        """κ and |γ| as (1, 2, n), with NaN off the maps."""
        pixels = np.nan_to_num(_parsed(self.planes[0].wcs).world_to_pixel(sky), nan=-1.0)[::-1]
        on_map = np.all((pixels >= -0.5) & (pixels <= np.array(self.planes[0].shape)[:, None] - 0.5), axis=0)
        found = np.full((2, len(sky)), np.nan)
        # In tiles, so that a catalogue costs no more than the maps, and one position next to nothing.
        tiles = np.where(on_map, [1, 1j] @ (pixels // 256), np.nan)
        for tile in np.unique(tiles[on_map]):
            near = pixels[:, chosen := tiles == tile]
            starts, stops = near.min(axis=1).astype(int) - EDGE, near.max(axis=1).astype(int) + EDGE + 2
            grid = Gridded(self._read(starts, stops), np.column_stack([np.eye(2), -starts]))
            if grid.known.any():
                values = invariants(grid.slopes(near)) if self.deflects else grid.at(near)
                found[:, chosen] = np.where(grid.knows(near), values, np.nan)
        return found[None]

    @property
    def _coarse_stride(self) -> int:
        return max(1, min(max(self.planes[0].shape) // OVERVIEW_SIDE, min(self.planes[0].shape) // 4))

    def coarse(self) -> Array:
        """The whole maps, thinned."""
        return self._read(np.zeros(2, int), np.array(self.planes[0].shape), self._coarse_stride)

    def overview(self) -> tuple[Array, float]:
        """∂α_i/∂θ_j as (i, j, n) along the x and y axes over the whole map, and the area of each point."""
        values, steps = self.coarse() * self._steps[:, None, None], self._coarse_stride * self._steps
        slopes = np.stack(np.gradient(values, *steps, axis=(1, 2)), axis=1)[::-1, ::-1]
        if not (known := np.isfinite(slopes).all(axis=(0, 1))).any():
            raise XlenskinError(f"{self.name} hold nothing but zeros or NaN; give the model's deflections.")
        return slopes[..., known], float(steps.prod())


def invariants(slopes: Array) -> Array:
    """κ and |γ| as (..., 2, n), from ∂α_i/∂θ_j as (..., i, j, n) along any two axes."""
    (a, b), (c, d) = np.moveaxis(slopes, (-3, -2), (0, 1))
    return np.stack([(a + d) / 2, np.sqrt(np.maximum((a - d) ** 2 / 4 + b * c, 0))], axis=-2)
