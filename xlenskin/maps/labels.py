"""What the maps and the sums have in common as Datasets."""

from typing import Any

import xarray as xr
from astropy import units

from ..core.common import as_number
from ..core.errors import XlenskinError
from ..core.saving import FORMAT_VERSIONS, with_checksums
from ..data import arrays
from ..observations.data import REFERENCE_WIDTH
from ..results.fluxes import Scales, flux_scales

SNR_RANGE = 3, 300


def checked_snr(snr: Any) -> float:
    if not SNR_RANGE[0] <= (number := as_number(snr, "", "snr")) <= SNR_RANGE[1]:
        raise XlenskinError(f"snr is {snr}; give {SNR_RANGE[0]} to {SNR_RANGE[1]}. Less gives sharper maps.")
    return number


def scales_of(fit: xr.Dataset) -> Scales:
    """From the fit's inner brightness times square arcseconds to each flux, luminosity and spectrum."""
    width = REFERENCE_WIDTH if "velocity" in fit.dims else 1.0
    scales = flux_scales(fit, arrays.setup_of(arrays.as_cube(fit["data"])))
    return {
        name: (factor * (1 if "spectrum" in name else width), unit) for name, (factor, unit) in scales.items()
    }


def flux_scale(fit: xr.Dataset) -> tuple[float, str]:
    return scales_of(fit)["flux"]


def per_area(unit: str) -> str:
    parsed = units.Unit(unit, parse_strict="silent")
    return (
        f"{unit} / arcsec2" if isinstance(parsed, units.UnrecognizedUnit) else str(parsed / units.arcsec**2)
    )


def labelled(kind: str, variables: dict[str, Any], coords: dict[str, Any], fit: xr.Dataset) -> xr.Dataset:
    """With the fit's place on the sky, its scale and its warnings."""
    attrs = {"xlenskin_result": kind, "format_version": FORMAT_VERSIONS[kind]}
    attrs |= {name: fit.attrs[name] for name in ("kpc_per_arcsec", "warnings") if name in fit.attrs}
    return with_checksums(xr.Dataset(variables, coords | {"observation": fit["observation"].variable}, attrs))
