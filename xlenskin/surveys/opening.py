"""A galaxy's cube and its image of the stars, from the cells of its row. Both stay lazy."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from astropy import units
from astropy.coordinates import SkyCoord

from ..core.common import XlenskinWarning, as_number, as_positive
from ..core.errors import XlenskinError
from ..data.labels import Setup, is_visibilities, read_setup
from ..data.sky import as_place, sky_positions
from ..readers.cubes.open import open_cube
from ..readers.cubes.saved import is_saved
from ..response.psf import PSF
from .catalogue import Cells
from .columns import OPENING

STARS_FIELD = 2.0  # the part of an image that is kept, against the cube's field
# Moffat's, as in MUSE's deep fields (Bacon et al. 2017). A Gaussian would swell every size.
SEEING_BETA = 2.8


def position(cells: Cells) -> SkyCoord | None:
    """Where a cut-out is centred, if the row asks for one there. Plain numbers are degrees."""
    if "cutout_size" not in cells or not {"ra", "dec"} & cells.keys():
        return None
    ra, dec = cells.get("ra"), cells.get("dec")
    if isinstance(ra, str) and isinstance(dec, str):
        return as_place(f"{ra} {dec}")
    if isinstance(ra, units.Quantity) and ra.unit == units.hour:
        ra = ra.value * units.hourangle
    if abs(north := as_number(dec, "deg", "dec")) > 90:
        raise XlenskinError(f"dec is {dec}; give degrees from −90 to 90.")
    return SkyCoord(as_number(ra, "deg", "ra"), north, unit="deg")


def _argument(name: str, cell: Any) -> Any:
    if name == "hdu" and isinstance(cell, str | float) and re.fullmatch(r"\d+(\.0)?", str(cell)):
        return int(float(cell))
    if name == "psf" and isinstance(cell, int | float | units.Quantity) and not hasattr(cell, "major"):
        return PSF.gaussian(cell)
    return cell


def _with_seeing(array: xr.DataArray, seeing: Any) -> xr.DataArray:
    """The PSF keeps its form, and takes this FWHM. An image or a beam was measured, and stays."""
    psf = (read_setup(array) or Setup()).psf or PSF.moffat(1.0, beta=SEEING_BETA)
    if seeing is None or psf.kind not in ("gaussian", "moffat", "core_halo"):
        return array
    fwhm, shape = as_positive(seeing, "arcsec", "seeing"), dict(psf.shape)
    if "minor_fwhm" in shape:
        shape["minor_fwhm"] = shape["minor_fwhm"] / shape["fwhm"] * fwhm
    shape["core_fwhm" if psf.kind == "core_halo" else "fwhm"] = fwhm
    return array.lenskin.set_psf(getattr(PSF, psf.kind)(**shape))


def _opened(source: Any, cells: Cells, origin: SkyCoord | None) -> xr.DataArray:
    arguments = {name: _argument(name, cells[name]) for name in OPENING if name in cells}
    if origin is not None and not is_saved(source):
        arguments["center"] = origin
    if arguments or not isinstance(source, xr.DataArray):
        source = open_cube(source, **arguments)
    return _with_seeing(source, cells.get("seeing"))


def cube_of(cells: Cells, prepare: Callable[[xr.DataArray], xr.DataArray] | None) -> xr.DataArray:
    if "file" not in cells:
        raise XlenskinError("The row names no file; fill that cell in, or give a default.")
    cube = _opened(cells["file"], cells, place := position(cells))
    if "cutout_size" in cells:
        cube = cube.lenskin.cutout(size=cells["cutout_size"], center=place)
    if prepare is not None and not isinstance(cube := prepare(cube), xr.DataArray):
        raise XlenskinError(f"prepare returned a {type(cube).__name__}; let it return the cube.")
    return cube


def stars_of(cells: Cells, cube: xr.DataArray) -> xr.DataArray | None:
    """The image may be a mosaic of the whole cluster."""
    if "stars" not in cells:
        return None
    own = {name.removeprefix("stars_"): cell for name, cell in cells.items() if name.startswith("stars_")}
    image = _opened(cells["stars"], own, None)
    gas, stars = (read_setup(array) or Setup() for array in (cube, image))
    if stars.psf is None:
        raise XlenskinError("The image of the stars has no PSF; give stars_psf, as a FWHM or as a file.")
    if gas.wcs is None or stars.wcs is None or is_visibilities(cube) or is_visibilities(image):
        return image
    x, y = cube["x"].values, cube["y"].values
    middle, size = sky_positions(gas, x.mean(), y.mean()), STARS_FIELD * max(np.ptp(x), np.ptp(y))
    image = _opened(cells["stars"], own, middle)
    with warnings.catch_warnings(action="ignore", category=XlenskinWarning):  # it may well be smaller
        return image.lenskin.cutout(size=size, center=middle)
