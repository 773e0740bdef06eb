"""CASA images, in the spectral frame in which CASA shows them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from ...core.errors import XlenskinError
from ..doppler import CONVERTIBLE, to_lsrk
from ..notes import Notes

FRAMES = {"TOPO": "TOPOCENT", "GEO": "GEOCENTR", "BARY": "BARYCENT"}
MJD_ZERO = 2400000.5


def read_casa(path: Path) -> tuple[Any, dict[str, Any]]:
    """The image as a SpectralCube, and casacore's record of its spectral coordinate."""
    from casa_formats_io import getdesc
    from spectral_cube import SpectralCube

    if (path / "ANTENNA").is_dir():
        raise XlenskinError(f"{path} holds visibilities, not an image; use open_visibilities.")
    if not (path / "table.dat").exists():
        raise XlenskinError(f"{path} is a folder but not a CASA image; give a FITS file or a CASA image.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # it announces that it takes Stokes I
            cube = SpectralCube.read(str(path), format="casa_image")
        coordinates = getdesc(str(path))["_keywords_"]["coords"]
    except Exception as error:  # the table parser raises whatever it first trips on
        raise XlenskinError(
            f"{path} cannot be read as a CASA image cube ({error!r}); write it as FITS with exportfits."
        ) from error
    return cube, next((v for name, v in coordinates.items() if name.startswith("spectral")), {})


def reframed(wcs: WCS, record: dict[str, Any], notes: Notes) -> WCS:
    """imreframe moves no channel: it sets the conversion layer of casacore's SpectralCoordinate."""
    steps = np.diff(record.get("tabular", {}).get("worldvalues", [0, 1]))
    if steps.size and np.abs(np.cumsum(steps - steps[0])).max() > 0.1 * abs(steps[0]):
        notes.doubt(
            "The image's channels are unevenly spaced, but are read as if all were like the first. Give "
            "their frequencies as spectral_axis=."
        )
    layer = record.get("conversion", {})
    names = record.get("system"), layer.get("system", record.get("system"))
    native, shown = (FRAMES.get(str(name), str(name)) for name in names)
    if native == shown:
        return wcs
    day = layer.get("epoch", {}).get("m0", {}).get("value", 0)
    known = CONVERTIBLE if day > 0 else ("LSRK", "BARYCENT")
    if not {native, shown} <= set(known) or wcs.wcs.ctype[wcs.wcs.spec] != "FREQ":
        notes.doubt(
            f"CASA shows this image in the frame {shown}, but it is read in its own, {native}. Give the "
            "redshift in that frame, or write the image with exportfits."
        )
        return wcs
    place = wcs.celestial.pixel_to_world(*(wcs.celestial.wcs.crpix - 1)).icrs
    before, after = (
        to_lsrk(frame, (place.ra.deg, place.dec.deg), MJD_ZERO + day) for frame in (native, shown)
    )
    wcs = wcs.deepcopy()
    wcs.wcs.crval[wcs.wcs.spec] *= before / after
    wcs.wcs.cdelt[wcs.wcs.spec] *= before / after
    wcs.wcs.specsys = shown
    wcs.wcs.set()
    notes.record("Frame", f"converted from {native}, as imreframe set it")
    return wcs
