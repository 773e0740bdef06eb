"""The cube's pixels on the sky: reordered so that x rises to the west and y to the north."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.units import Quantity
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from ...core.common import Array
from ...core.errors import XlenskinError
from ...data.sky import center_pixel, set_matrix
from ..notes import Notes

BASELINE = 3 / 3600  # degrees: short against the sky's curvature, long against rounding
SMALLEST_PIXEL = 1e-7  # arcsec
FLATTEST_PIXEL = 1e-3  # the sine of the angle between its sides
DIGITS = 9  # what that baseline measures


@dataclass(frozen=True)
class SkyGrid:
    """The reordered grid, and the way there: transpose, then flip."""

    transpose: bool
    flip_y: bool
    flip_x: bool
    y: Array
    x: Array
    pixel_size: tuple[float, float]
    grid_to_sky: tuple[float, ...]
    wcs: str
    file_shape: tuple[int, ...]
    grid_to_file: tuple[float, ...]

    @property
    def reordered_wcs(self) -> WCS:
        return WCS(fits.Header.fromstring(self.wcs))

    def reordered(self, cube: Any) -> Any:
        cube = cube.transpose(0, 2, 1) if self.transpose else cube
        return cube[:, :: -1 if self.flip_y else 1, :: -1 if self.flip_x else 1]


def sky_grid(wcs: WCS, shape: tuple[int, ...], center: Any, swapped: bool, notes: Notes) -> SkyGrid:
    """The grid of an image of `shape`. `swapped` says that its rows were the file's columns."""
    lengths = np.array(shape[::-1])  # like every pair here, in the order (column, row)
    middle = (lengths - 1) / 2
    steps = _pixel_to_sky(wcs, middle)
    origin = middle if center is None else _origin(center, wcs, middle, swapped, notes)
    sizes = np.hypot(*steps)
    if not sizes.min() > SMALLEST_PIXEL or abs(np.linalg.det(steps / sizes)) < FLATTEST_PIXEL:
        raise XlenskinError("The WCS gives the pixels no area; correct CDELT, CD or PC with header=.")
    directions = np.round(steps / sizes, DIGITS)
    transpose = bool(np.abs(directions[::-1]).trace() > np.abs(directions).trace())
    order = [1, 0] if transpose else [0, 1]
    signs = np.where(directions[:, order].diagonal() < 0, -1, 1)
    width, height = (float(f"{size:.{DIGITS}g}") for size in sizes[order])
    x, y = (
        np.sort(sign * size * (np.arange(length) - zero)) + 0.0  # adding zero turns -0.0 into 0.0
        for sign, size, length, zero in zip(
            signs, (width, height), lengths[order], origin[order], strict=True
        )
    )
    to_file = np.zeros((2, 3))
    to_file[order, [0, 1]], to_file[:, 2] = signs / np.array([width, height]), origin
    return SkyGrid(
        transpose=transpose,
        flip_y=bool(signs[1] < 0),
        flip_x=bool(signs[0] < 0),
        y=y,
        x=x,
        pixel_size=(width, height),
        grid_to_sky=tuple((directions[:, order] * signs + 0.0).ravel().tolist()),
        wcs=_reordered_header(wcs, lengths, order, signs),
        file_shape=tuple(shape[::-1] if swapped else shape),
        grid_to_file=tuple((to_file[::-1] if swapped else to_file).ravel().tolist()),
    )


def _origin(center: Any, wcs: WCS, middle: Array, swapped: bool, notes: Notes) -> Array:
    """Two plain numbers are a pixel; but no pixel's numbers are, by chance, the image's place in degrees."""

    def is_inside(pixel: Array) -> bool:
        return bool((np.abs(pixel - middle) <= middle + 0.5).all())

    is_pair = (
        isinstance(center, tuple | list | Quantity) and getattr(center, "ndim", 1) == 1 and len(center) == 2
    )
    if is_pair and all(isinstance(part, Quantity) and part.unit in ("deg", "hourangle") for part in center):
        center = SkyCoord(*center)
    pixel = center_pixel(center, wcs, middle, swapped)
    if isinstance(center, SkyCoord):
        return pixel
    longitude, latitude = pair = pixel[::-1] if swapped else pixel
    as_degrees = np.array(wcs.world_to_pixel_values(longitude, latitude))
    if abs(latitude) <= 90 and is_inside(as_degrees) and pair.any():
        is_pixel = is_inside(pixel) and not (pair % 1).any()
        notes.doubt(
            f"center is ({longitude:g}, {latitude:g}), which is taken as "
            + (
                "a pixel, though as degrees it lies on the image too. "
                if is_pixel
                else "degrees on the sky. "
            )
            + "Give a place on the sky as a SkyCoord."
        )
        return pixel if is_pixel else as_degrees
    if not is_inside(pixel):
        notes.doubt(
            f"center is taken as the pixel ({pair[0]:g}, {pair[1]:g}), which lies outside the image. Give a "
            "place on the sky as a SkyCoord."
        )
    return pixel


def _pixel_to_sky(wcs: WCS, pixel: Array) -> Array:
    """Arcseconds (west, north) per step in (column, row). Off the tangent point, north is not the CD's."""
    reach = BASELINE / proj_plane_pixel_scales(wcs)
    points = pixel + np.vstack([np.zeros(2), np.diag(reach), -np.diag(reach)])
    longitude, latitude = wcs.wcs_pix2world(points, 0).T
    if not np.isfinite([longitude, latitude]).all():
        raise XlenskinError("The WCS puts the image off the sky; correct CRPIX, CDELT or CUNIT with header=.")
    places = SkyCoord(longitude, latitude, unit="deg")
    east, north = places[0].spherical_offsets_to(places[1:])
    offsets = np.array([-east.arcsec, north.arcsec])
    return (offsets[:, :2] - offsets[:, 2:]) / (2 * reach)


def _reordered_header(wcs: WCS, lengths: Array, order: list[int], signs: Array) -> str:
    reordered, reference = wcs.deepcopy(), wcs.wcs.crpix[order]
    set_matrix(reordered, wcs.pixel_scale_matrix[:, order] * signs)
    reordered.wcs.crpix = np.where(signs < 0, lengths[order] + 1 - reference, reference)
    return reordered.to_header().tostring(padding=False)
