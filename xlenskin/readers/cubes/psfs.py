"""The PSF that a user gives for a cube, on that cube's pixels."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...core.common import Array
from ...core.errors import XlenskinError
from ...core.units import is_per_beam
from ...data.arrays import setup_of
from ...data.beams import BEAM_COORDINATES
from ...data.labels import Setup, setup_coordinate, with_setup
from ...data.preparation.parts import only_cube
from ...response.psf import PSF, reoriented, trimmed
from ..notes import Notes
from .psf_files import psf_image

DEEPEST_WING = -0.01  # of the peak: an image that dips lower has sidelobes


def cube_psf(psf: Any, setup: Setup, unit: str, notes: Notes | None = None) -> PSF:
    """From a PSF in the orientation of the cube's file, a radio beam, or the path of an image."""
    from radio_beam import Beam

    if notes is None:
        with Notes() as own:
            return cube_psf(psf, setup, unit, own)
    if isinstance(psf, Beam):
        return PSF.from_beam(psf)
    if isinstance(psf, str | os.PathLike):
        image, oversampling, is_ordered = psf_image(Path(psf).expanduser().resolve(), setup, notes)
        psf = _from_pixels(image, oversampling, unit, notes)
        return _fitted_to(psf, setup) if is_ordered else _turned(_fitted_to(psf, setup), setup)
    if not isinstance(psf, PSF):
        raise XlenskinError(
            f"psf is a {type(psf).__name__}; give a radio_beam.Beam, the path of an image, or a PSF, "
            "such as PSF.gaussian(fwhm) or PSF.from_image(array)."
        )
    if psf.kind == "image" and is_per_beam(unit) and _has_sidelobes(image := np.array(psf.shape["image"])):
        psf = _from_pixels(image, psf.shape["oversampling"], unit, notes)
    return _turned(_fitted_to(psf, setup), setup)


def _has_sidelobes(image: Array) -> bool:
    return bool(image.min() < DEEPEST_WING * image.max())


def _fitted_to(psf: PSF, setup: Setup) -> PSF:
    return trimmed(psf, max(setup.file_shape)) if setup.file_shape else psf


def _turned(psf: PSF, setup: Setup) -> PSF:
    if setup.grid_to_file is None:
        return psf
    along_x, along_y, _ = np.reshape(setup.grid_to_file, (2, 3)).T
    return reoriented(psf, transpose=not along_x[0], flip_y=along_y.sum() < 0, flip_x=along_x.sum() < 0)


def _from_pixels(image: Array, oversampling: int, unit: str, notes: Notes) -> PSF:
    """Data per beam are an interferometer's, so an image of their PSF is the dirty beam."""
    if not is_per_beam(unit):
        if image.min() < 5 * DEEPEST_WING * image.max():
            notes.doubt("The PSF dips well below zero. If it is a dirty beam, give PSF.dirty_beam(image).")
        return PSF.from_image(image, oversampling=oversampling)
    if oversampling != 1:
        raise XlenskinError(
            "The data are per beam, so their PSF is a dirty beam; give it on their own pixels."
        )
    return PSF.dirty_beam(image)


def set_psf(array: xr.DataArray, psf: Any) -> xr.DataArray:
    cube = only_cube(array, "set_psf")
    setup = setup_of(cube)
    own = cube_psf(psf, setup, cube.attrs.get("units", ""))
    labelled = array.drop_vars(list(BEAM_COORDINATES), errors="ignore").assign_coords(
        observation=setup_coordinate(setup)
    )
    return with_setup(labelled, psf=trimmed(own, max(cube.sizes["y"], cube.sizes["x"])))
