"""From the fit's inner brightness to fluxes and luminosities."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from astropy import constants, units

from ..core.common import SPEED_OF_LIGHT, XlenskinWarning
from ..core.units import brightness, unit_doubts
from ..data import arrays
from ..data.labels import Setup
from ..response.psf import beam_area

LUMINOSITY_UNITS = {"line_luminosity": "solLum", "line_luminosity_prime": "K km pc2 / s"}
NEARBY = 50.0  # Mpc: farther off, a luminosity needs the true redshift, whose (1 + z)⁴ passes 5 %
Scales = dict[str, tuple[float, str]]  # what each inner number is multiplied by, and its unit then


def _summed_unit(text: str, setup: Setup) -> tuple[float, Any]:
    """What turns the data's unit times square arcseconds into a flux density, and the unit of that."""
    for message in unit_doubts(text):
        warnings.warn(message, XlenskinWarning, stacklevel=6)
    flux, area, _ = brightness(text) or (units.UnrecognizedUnit(text), units.pix, None)
    to_sky = np.reshape(setup.grid_to_sky, (2, 2)) * setup.pixel_size
    if area.is_equivalent(units.sr):
        return float((units.arcsec**2).to(area)), flux
    is_beam = area == units.beam
    return 1 / (
        beam_area(arrays.required_psf(setup), to_sky) if is_beam else abs(np.linalg.det(to_sky))
    ), flux


def _wavelength(setup: Setup) -> float:
    """Of zero velocity, in Å; zero if it is not known."""
    return setup.zero_wavelength or (setup.rest_wavelength or 0) * (1 + (setup.redshift or 0))


def flux_scales(fit: xr.Dataset, setup: Setup) -> Scales:
    """A luminosity needs a disc, for its distance, and a unit that is a flux density."""
    factor, unit = _summed_unit(fit["data"].attrs.get("units", ""), setup)
    named = {"": "data units", "km / s": "data units km/s"}.get(str(unit), str(unit))  # if the file gave none
    density = (factor * float(fit["internal_flux_scale"]), named)
    flux = (density[0], f"{named} km/s") if "velocity" in fit.dims else density
    scales = {"spectrum": density, "lensed_spectrum": density, "flux": flux}
    if not ("velocity" in fit.dims and _wavelength(setup) and unit.is_equivalent(("W / m3", "Jy"))):
        return scales
    wavelength = _wavelength(setup) * units.AA
    per_angstrom = (density[0] * unit).to("erg / (s cm2 AA)", units.spectral_density(wavelength))
    energy = per_angstrom * wavelength / SPEED_OF_LIGHT
    if unit.is_equivalent("W / m3"):
        scales["flux"] = float(energy.value), "erg / (s cm2)"
    is_dimming_known = setup.redshift or (setup.distance or 0) < NEARBY
    if "kpc_per_arcsec" in fit.attrs and setup.redshift is not None and is_dimming_known:
        stretch = 1 + setup.redshift
        distance = stretch**2 * fit.attrs["kpc_per_arcsec"] * units.kpc / units.arcsec.to("rad")
        power = 4 * np.pi * distance**2 * energy
        prime = power * (wavelength / stretch) ** 3 / (8 * np.pi * constants.k_B)
        for (name, text), luminosity in zip(LUMINOSITY_UNITS.items(), (power, prime), strict=True):
            scales[name] = float(luminosity.to_value(text)), text
    return scales
