"""Cutting out a field and a velocity range, and setting the PSF."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from astropy.coordinates import SkyCoord

from ...core.common import Array, XlenskinWarning, as_number, as_positive
from ...core.errors import XlenskinError
from ..arrays import setup_of
from ..beams import BEAM_COORDINATES, median_psf
from ..labels import Setup, with_setup
from ..sky import as_place, grid_position
from .parts import as_index, channels_in, only_cube, ordered


def cutout(array: xr.DataArray, size: Any, center: Any, velocity: Any) -> xr.DataArray:
    if size is None and (center is not None or velocity is None):
        raise XlenskinError(
            "Give size= in arcseconds (with center=, if need be), velocity= in km/s, or both."
        )
    if velocity is not None:
        array = ordered(array)
        array = array.isel(velocity=as_index(channels_in(array, velocity, "velocity")))
        if "beam_major" in array.coords:
            array = with_setup(array, psf=median_psf(np.column_stack([array[k] for k in BEAM_COORDINATES])))
    if size is None:
        return array
    cube = only_cube(array, "cutout(size=...)")
    setup = setup_of(cube)
    sides = [as_positive(side, "arcsec", "size") for side in _pair(size, "size", may_be_one=True)]
    middle = _middle(center, setup)
    window, is_cut = {}, False
    for dim, at, side, step in zip("xy", middle, sides, setup.pixel_size, strict=True):
        labels = cube[dim].values
        if np.count_nonzero(inside := np.abs(labels - at) <= side / 2 + 1e-6 * step) < 4:
            raise XlenskinError(
                f"The cutout spans {dim} = {at - side / 2:.4g}″ to {at + side / 2:.4g}″ and the cube "
                f"{labels[0]:.4g}″ to {labels[-1]:.4g}″, which leaves under 4 pixels; check size and center."
            )
        window[dim] = as_index(inside)
        is_cut |= at - side / 2 < labels[0] - step or at + side / 2 > labels[-1] + step
    if is_cut:
        warnings.warn(
            "The cutout reaches past the cube's edge, and ends there.", XlenskinWarning, stacklevel=3
        )
    return cube.isel(window)


def _pair(value: Any, name: str, *, may_be_one: bool = False) -> list[Any]:
    is_sequence = isinstance(value, tuple | list) or np.ndim(value) > 0
    if may_be_one and not is_sequence:
        return [value, value]
    if not is_sequence or len(value) != 2:
        other = "one number" if may_be_one else "a SkyCoord"
        raise XlenskinError(f"{name} is {value!r}; give {other}, or a pair (x, y), in arcseconds.")
    return list(value)


def _middle(center: Any, setup: Setup) -> Array:
    """In the coordinates of the grid, from a place on the sky."""
    if isinstance(center := as_place(center), SkyCoord) and center.isscalar:
        return grid_position(setup, center)
    offset = (
        [0.0, 0.0] if center is None else [as_number(v, "arcsec", "center") for v in _pair(center, "center")]
    )
    return np.linalg.solve(np.reshape(setup.grid_to_sky, (2, 2)), offset)
