"""From a header as pipelines write it to a WCS of two sky axes and a spectral one."""

import warnings

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from ...core.errors import XlenskinError
from ...data.sky import set_matrix
from .header_repair import repaired
from .request import Request


def parsed_wcs(header: fits.Header, tables: fits.HDUList, request: Request, origin: str) -> WCS:
    """The header's WCS, with all its axes."""
    with np.errstate(all="ignore"):  # what overflows is refused by name
        header = repaired(header, request, origin)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # reports of harmless repairs to dates and units
            wcs = WCS(header, tables)
            wcs.wcs.set()
    except (ValueError, KeyError, MemoryError) as error:  # wcslib reports some bad headers as MemoryError
        reason = " ".join(str(error).split())
        raise XlenskinError(
            f"The WCS of {origin} is not valid ({reason}); correct it with header=."
        ) from None
    if not wcs.has_celestial:
        raise XlenskinError(
            f"{origin} has no sky coordinates in {list(wcs.wcs.ctype)}; correct them with header=."
        )
    return wcs


def plane_of_extra_axis(wcs: WCS, axis: int, length: int, origin: str) -> int:
    """The index to take along a WCS axis that is neither on the sky nor spectral."""
    if length == 1:
        return 0
    if (kind := wcs.wcs.ctype[axis]) != "STOKES":
        raise XlenskinError(
            f"Axis {axis + 1} of {origin} has {length} planes of type {kind!r}, which is not spectral or "
            f"Stokes; if it is the spectrum, set CTYPE{axis + 1} with header= to WAVE, AWAV, FREQ, VRAD, "
            "VOPT or VELO, or give each channel's place as spectral_axis=."
        )
    (codes,) = wcs.sub([axis + 1]).wcs_pix2world(np.arange(length), 0)
    if not (is_intensity := np.isclose(codes, 1)).any():
        raise XlenskinError(f"{origin} has no Stokes I among its polarisations; give a total-intensity cube.")
    return int(is_intensity.argmax())


def cube_wcs(wcs: WCS, axes: list[int], origin: str) -> WCS:
    """The WCS of these axes alone. An image gains a spectral axis: one channel of 1 km/s, at zero."""
    try:
        kept = wcs.sub([axis + 1 for axis in axes] + [0] * (3 - len(axes)))
        kept.sub([kept.wcs.lng + 1, kept.wcs.lat + 1])
    except ValueError:
        raise XlenskinError(
            f"The WCS of {origin} mixes its sky axes with another; resample it onto a regular cube."
        ) from None
    if len(axes) == 2:
        matrix = np.diag([1.0, 1.0, 1000.0])
        matrix[:2, :2] = wcs.sub([axis + 1 for axis in axes]).pixel_scale_matrix
        set_matrix(kept, matrix)
        kept.wcs.ctype[2], kept.wcs.cunit[2], kept.wcs.crpix[2] = "VOPT", "m/s", 1
        kept.wcs.set()
    return kept
