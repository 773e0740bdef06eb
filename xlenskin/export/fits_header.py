"""The FITS header of a cube, an image or a source."""

from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits

from ..core.common import SPEED_OF_LIGHT, Array
from ..core.line_list import ANGSTROM_GIGAHERTZ
from ..data.arrays import channel_edges
from ..data.labels import Setup
from ..data.sky import north_up_wcs, stored_wcs
from ..data.spectral_response import RESPONSE_CARD
from ..readers.spectral_axis import air_to_vacuum
from ..response.psf import restoring_beam

LINEAR = 1e-3  # of a channel: how far from evenly spaced an axis may be
TABLE = "WCS-TAB"
AIR_RANGE = (2e3, 3e4)  # Å


def ascii_text(text: str) -> str:
    """A header holds printable ASCII alone."""
    spelt = text.translate({ord("µ"): "u", ord("μ"): "u", ord("Å"): "Angstrom", ord("α"): "alpha"})
    return "".join(c if " " <= c <= "~" else "?" for c in spelt)


def sky_cards(array: xr.DataArray, setup: Setup) -> fits.Header:
    """For the last two dims: the data's own pixels, or a source's, which run west and north."""
    y, x = (array[dim].values for dim in array.dims[-2:])
    first, step = np.array([x[0], y[0]]), np.array([x[1] - x[0], y[1] - y[0]])
    is_source = array.dims[-1] == "source_x"
    if setup.wcs is None:
        to_sky = np.eye(2) if is_source else np.reshape(setup.grid_to_sky, (2, 2))
        header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0.0, "CRVAL2": 0.0})
        header["COMMENT"] = "The data had no sky coordinates: RA = Dec = 0 is nominal."
        reference, matrix = 1 - first / step, to_sky * step * np.array([[-1], [1]]) / 3600
    else:
        if is_source:
            wcs = north_up_wcs(setup, (step[0], step[1]), (first[0], first[1]))
            origin, size = first, step
        else:
            wcs, origin, size = stored_wcs(setup)
        header = wcs.to_header()
        reference = 1 + (origin + (wcs.wcs.crpix - 1) * size - first) / step
        matrix = wcs.pixel_scale_matrix * step / size
    for keyword in [*header["PC?_?"], "WCSAXES", "RESTFRQ", "RESTWAV", "SPECSYS", "VELREF"]:
        header.remove(keyword, ignore_missing=True)
    # CASA, and so CARTA, takes CDELT for the pixel's size and PC for its rotation.
    sizes = np.copysign(np.hypot(*matrix), matrix.diagonal())
    for i in range(2):
        header.update({f"CRPIX{i + 1}": reference[i], f"CDELT{i + 1}": sizes[i], f"CUNIT{i + 1}": "deg"})
        header.update({f"PC{i + 1}_{j + 1}": matrix[i, j] / sizes[i] + 0.0 for j in range(2)})
    return header


def spectral_cards(cube: xr.DataArray, setup: Setup) -> tuple[fits.Header, fits.BinTableHDU | None]:
    """The kind of axis in which the channels are evenly spaced; failing all, a table."""
    velocity, edges = cube["velocity"].values, channel_edges(cube)
    zero = setup.zero_wavelength
    if zero is None and setup.rest_wavelength and setup.redshift is not None:
        zero = setup.rest_wavelength * (1 + setup.redshift)
    header = fits.Header({"CRPIX3": 1.0, "PC3_3": 1.0})
    if setup.spectral_frame:
        header["SPECSYS"] = ascii_text(setup.spectral_frame)
    if setup.spectral_response:
        header[RESPONSE_CARD] = " ".join(f"{weight:.10g}" for weight in setup.spectral_response)
    points = velocity if velocity.size > 1 else np.array([velocity[0], velocity[0] + np.ptp(edges)])
    unevenness, (kind, unit, values) = min(
        ((_unevenness(axis[0], axis[2]), axis) for axis in _spectral_axes(points, zero)),
        key=lambda pair: pair[0],
    )
    if unevenness < LINEAR:
        span = values[0] * np.log(values[-1] / values[0]) if kind.endswith("-LOG") else values[-1] - values[0]
        header.update(CTYPE3=kind, CUNIT3=unit, CRVAL3=values[0], CDELT3=span / (values.size - 1))
        header.update(_rest_card(kind, zero))
        return header, None
    kind, unit, values = next(
        a for a in _spectral_axes(velocity, zero) if a[0] == ("WAVE-LOG" if zero else "VOPT")
    )
    header.update(CTYPE3=f"{kind[:4]}-TAB", CUNIT3=unit, CRVAL3=1.0, CDELT3=1.0, PS3_0=TABLE, PS3_1="COORDS")
    header.update(_rest_card(kind, zero))
    column = fits.Column(
        "COORDS", f"{values.size}D", unit, dim=f"(1,{values.size})", array=values[None, :, None]
    )
    return header, fits.BinTableHDU.from_columns([column], name=TABLE, ver=1)


def _unevenness(kind: str, values: Array) -> float:
    """In channels, and no less than rounding, so that of two exact kinds the first is taken."""
    spaced = np.log(values) if kind.endswith("-LOG") else values
    even, step = np.linspace(spaced[0], spaced[-1], spaced.size, retstep=True)
    return max(float(np.abs(spaced - even).max() / abs(step)), 1e-8)


def _spectral_axes(velocity: Array, zero: float | None) -> list[tuple[str, str, Array]]:
    stretch = 1 + velocity / SPEED_OF_LIGHT
    optical = ("VOPT", "m/s", 1e3 * velocity)
    if zero is None:
        return [optical, ("VRAD", "m/s", 1e3 * velocity / stretch)]
    vacuum = zero * stretch
    axes = [optical, ("FREQ", "Hz", 1e9 * ANGSTROM_GIGAHERTZ / vacuum), ("WAVE-LOG", "m", 1e-10 * vacuum)]
    if AIR_RANGE[0] < vacuum[0] and vacuum[-1] < AIR_RANGE[1]:
        air = vacuum**2 / air_to_vacuum(vacuum)
        axes.append(("AWAV", "m", 1e-10 * air * vacuum / air_to_vacuum(air)))
    # Radio data are evenly spaced in frequency, and over a narrow band nearly so in wavelength too.
    return axes if vacuum[0] < 10 * AIR_RANGE[1] else [axes[1], axes[0], *axes[2:]]


def _rest_card(kind: str, zero: float | None) -> dict[str, Any]:
    """The line's observed place, so that viewers show velocities in the source's frame."""
    if zero is None:
        return {}
    return {"RESTFRQ": 1e9 * ANGSTROM_GIGAHERTZ / zero} if kind == "FREQ" else {"RESTWAV": 1e-10 * zero}


def beam_cards(setup: Setup) -> dict[str, float]:
    """Of a dirty beam, its main lobe: the beam of Jy/beam."""
    if setup.psf is None or setup.psf.kind not in ("beam", "dirty"):
        return {}
    shape = restoring_beam(setup.psf, np.reshape(setup.grid_to_sky, (2, 2)) * setup.pixel_size).shape
    return {"BMAJ": shape["fwhm"] / 3600, "BMIN": shape["minor_fwhm"] / 3600, "BPA": shape["position_angle"]}


def beams_table(cube: xr.DataArray) -> fits.BinTableHDU:
    """As CASA writes it."""
    count = cube.sizes["velocity"]
    names = [("BMAJ", "beam_major", "arcsec"), ("BMIN", "beam_minor", "arcsec"), ("BPA", "beam_angle", "deg")]
    columns = [fits.Column(name, "E", unit, array=cube[coord].values) for name, coord, unit in names]
    columns += [
        fits.Column("CHAN", "J", array=np.arange(count)),
        fits.Column("POL", "J", array=np.zeros(count)),
    ]
    return fits.BinTableHDU.from_columns(
        columns, fits.Header({"NCHAN": count, "NPOL": 1}), name="BEAMS", ver=1
    )
