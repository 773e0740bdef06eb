"""Between a labelled cube's coordinates, the sky and the pixels of its file."""

import re
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from ..core.common import Array, as_number
from ..core.errors import XlenskinError
from .labels import Setup

FARTHEST_CENTER = 3600  # arcsec from the image


def as_place(given: Any) -> Any:
    """A SkyCoord from text with its units or in sexagesimals, whole or as a pair; anything else as it is."""
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if is_pair and all(isinstance(part, str) and re.search(r"\d[:hd°]|deg", part) for part in given):
        given = " ".join(given)
    if not isinstance(given, str):
        return given
    text = " ".join(given[:200].replace("−", "-").replace(",", " ").split())
    text = re.sub(r"\s*deg(rees?)?", "d", text)
    is_sexagesimal = ":" in text or len(text.split()) == 6
    try:
        return SkyCoord(text, unit=("hourangle", "deg")) if is_sexagesimal else SkyCoord(text)
    except (ValueError, IndexError, OverflowError, units.UnitsError):
        example = '"04h18m39.7s -47d51m52s", "04:18:39.7 -47:51:52" or "64.665d -47.864d"'
        raise XlenskinError(f"{given!r:.80} is no sky position; write it as in {example}.") from None


def with_frame(wcs: WCS) -> WCS:
    """Itself, if its places can be compared with others'."""
    try:
        wcs_to_celestial_frame(wcs)
    except (ValueError, TypeError):
        raise XlenskinError(
            f"The sky frame of axes {list(wcs.wcs.ctype)} is unknown, so no place can be found in it; give "
            "pixels or arrays, or correct CTYPE, RADESYS and EQUINOX."
        ) from None
    return wcs


def center_pixel(center: Any, wcs: WCS, middle: Array, swapped: bool) -> Array:
    if isinstance(center, SkyCoord) and center.isscalar:
        if (distance := with_frame(wcs).pixel_to_world(*middle).separation(center)).arcsec > FARTHEST_CENTER:
            raise XlenskinError(
                f"center lies {distance.deg:.1f}° from the image; check its units (hours or degrees)."
            )
        return np.array(wcs.world_to_pixel(center), dtype=float)
    if isinstance(center, SkyCoord) or not isinstance(center, tuple | list | np.ndarray) or len(center) != 2:
        raise XlenskinError(f"center is {center!r}; give one SkyCoord, or a (column, row) pair of pixels.")
    pixel = np.array([as_number(value, "pix", "A pixel in center") for value in center])
    return pixel[::-1] if swapped else pixel


def stored_wcs(setup: Setup) -> tuple[WCS, Array, Array]:
    """The set-up's WCS, the (x, y) of its first pixel, and the size of its pixels."""
    if setup.wcs is None or setup.wcs_origin is None:
        raise XlenskinError(
            "These data have no sky coordinates; give places in arcseconds or in pixels instead."
        )
    steps = (setup.wcs_step,) * 2 if setup.wcs_step else setup.pixel_size
    return WCS(fits.Header.fromstring(setup.wcs)), np.array(setup.wcs_origin), np.array(steps)


def sky_positions(setup: Setup, x: Any, y: Any) -> SkyCoord:
    wcs, origin, step = stored_wcs(setup)
    return with_frame(wcs).pixel_to_world((x - origin[0]) / step[0], (y - origin[1]) / step[1])


def grid_position(setup: Setup, place: SkyCoord) -> Array:
    """The (x, y) of one place on the sky."""
    wcs, origin, step = stored_wcs(setup)
    return origin + step * center_pixel(place, wcs, -origin / step, swapped=False)


def north_up_wcs(setup: Setup, step: tuple[float, float], first: tuple[float, float]) -> WCS:
    """Pixels of `step` arcseconds that run west and north from the offset `first`, about x = y = 0."""
    stored, origin, size = stored_wcs(setup)
    wcs = WCS(naxis=2)
    axes = [stored.wcs.lng, stored.wcs.lat]
    wcs.wcs.ctype = [f"{stored.wcs.ctype[axis][:4]}-TAN" for axis in axes]
    wcs.wcs.radesys, wcs.wcs.equinox = stored.wcs.radesys, stored.wcs.equinox
    wcs.wcs.crval = stored.wcs_pix2world([-origin / size], 0)[0][axes]
    wcs.wcs.cdelt, wcs.wcs.crpix = np.array(step) * [-1, 1] / 3600, 1 - np.array(first) / step
    return wcs


def file_pixels(setup: Setup, x: Array, y: Array) -> Array:
    """The file's (column, row), counted from zero."""
    if setup.grid_to_file is None:
        raise XlenskinError(
            "This cube came from no file, so it has no pixel coordinates; give an array instead."
        )
    return np.tensordot(np.reshape(setup.grid_to_file, (2, 3)), [x, y, np.ones(x.shape)], 1)


def set_matrix(wcs: WCS, matrix: np.ndarray) -> None:
    """Replace whichever of CD, PC and CROTA the WCS had by this step in world units per pixel."""
    if wcs.wcs.has_cd():
        del wcs.wcs.cd
    if wcs.wcs.has_crota():
        del wcs.wcs.crota
    steps = np.copysign(np.linalg.norm(matrix, axis=1), matrix.diagonal())
    wcs.wcs.pc, wcs.wcs.cdelt = matrix / steps[:, None], steps
