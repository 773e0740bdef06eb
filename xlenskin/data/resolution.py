"""Whether a stated PSF and resolving power can belong to the data at all. If not, a unit is mostly wrong."""

import numpy as np
import xarray as xr

from ..core.common import SPEED_OF_LIGHT
from ..core.errors import XlenskinError
from .arrays import channel_edges, required_psf
from .labels import Setup
from .sharpness import core_width

WIDEST_HALO = 10  # fields: the seeing's halo may well overfill the field of adaptive optics
NARROWEST_PSF = 0.05  # pixels
NARROWEST_BEAM = 0.3  # pixels: a radio image samples its beam at points, and would miss it


def _check_psf(cube: xr.DataArray, setup: Setup) -> None:
    psf, pixel = required_psf(setup), min(setup.pixel_size)
    field = max(cube.sizes["x"] * setup.pixel_size[0], cube.sizes["y"] * setup.pixel_size[1])
    widths = {name: value for name, value in psf.shape.items() if name.endswith("fwhm")}
    if psf.kind == "image":
        widths = {"FWHM": pixel * core_width(np.array(psf.shape["image"])) / psf.shape["oversampling"]}
    what, remedy = "PSF", "Give its widths in arcseconds, or with their unit, as in '300 mas'."
    if psf.kind == "image":
        remedy = "Check its pixel size, as in PSF.from_image(image, oversampling=3)."
    elif psf.kind == "beam":
        what, remedy = (
            "beam",
            "Give the PSF, or correct BMAJ and BMIN: degrees in a header, arcseconds in a BEAMS table.",
        )
    for name, width in widths.items():
        stated = f"The {what}'s {name} is {width:.3g}″"
        if width > field * (WIDEST_HALO if name == "halo_fwhm" else 1):
            raise XlenskinError(f"{stated}, wider than the whole field of {field:.3g}″. {remedy}")
        if width < pixel * (NARROWEST_BEAM if psf.kind == "beam" else NARROWEST_PSF) and psf.kind != "image":
            raise XlenskinError(f"{stated}, far below a pixel of {pixel:.3g}″. {remedy}")


def check_resolution(cube: xr.DataArray, setup: Setup) -> None:
    """For a cube, or an image with one channel, that is about to be fitted."""
    _check_psf(cube, setup)
    band = float(np.ptp(channel_edges(cube)))
    if (power := setup.resolving_power) and cube.sizes["velocity"] > 1 and SPEED_OF_LIGHT / power > band:
        raise XlenskinError(
            f"The resolving power is {power:g}, which makes every line {SPEED_OF_LIGHT / power:,.0f} km/s "
            f"wide: more than the whole band of {band:,.0f} km/s. Give R = λ/Δλ, such as 3400, or keep more "
            "channels."
        )
