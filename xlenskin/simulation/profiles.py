"""Brightness maps to simulate. Brightness is per pixel and summed over velocity: the cube's unit × km/s."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import interpolate, special

from ..core.common import FWHM_PER_SIGMA, Array, as_number, as_positive
from ..core.errors import XlenskinError


@dataclass(frozen=True, kw_only=True)
class Clump:
    """A round Gaussian clump.

    Parameters
    ----------
    x, y : kpc
        West and north of the disc's centre, on the sky.
    fwhm : kpc
    peak
        Its brightness against the centre of the profile that holds it.

    Examples
    --------
    >>> light = xl.Sersic(half_light_radius=2, clumps=[xl.Clump(x=1.2, y=-0.6, fwhm=1, peak=0.4)])
    """

    x: Any
    y: Any
    fwhm: Any
    peak: Any = 1.0

    def __post_init__(self) -> None:
        vars(self).update(
            x=as_number(self.x, "kpc", "Clump's x"),
            y=as_number(self.y, "kpc", "Clump's y"),
            fwhm=as_positive(self.fwhm, "kpc", "Clump's fwhm"),
            peak=as_positive(self.peak, "", "Clump's peak"),
        )


@dataclass(frozen=True, kw_only=True)
class Sersic:
    """A Sérsic profile in the disc's plane, exponential by default, with optional clumps.

    Parameters
    ----------
    half_light_radius : kpc
    index
        1 is exponential.
    peak
        The brightness at the centre, in the cube's unit times km/s.
    clumps : list of Clump

    Examples
    --------
    >>> light = xl.Sersic(half_light_radius=2.4, index=1.5)
    """

    half_light_radius: Any
    index: Any = 1.0
    peak: Any = 1.0
    clumps: tuple[Clump, ...] = ()

    def __post_init__(self) -> None:
        if not all(isinstance(clump, Clump) for clump in self.clumps):
            raise XlenskinError("Sersic's clumps must be a list of xlenskin.Clump(x=, y=, fwhm=, peak=).")
        vars(self).update(
            half_light_radius=as_positive(self.half_light_radius, "kpc", "Sersic's half_light_radius"),
            index=as_positive(self.index, "", "Sersic's index"),
            peak=as_positive(self.peak, "", "Sersic's peak"),
            clumps=tuple(self.clumps),
        )


class BrightnessMap(NamedTuple):
    """Light on the rings, by radius in kpc, and light on the sky, by source position in arcseconds."""

    on_rings: Callable[[Array], Array] | None = None
    on_sky: Callable[[Array, Array], Array] | None = None
    own: tuple[float, ...] = ()  # the flux of each outflow and companion, in brightness × kpc²


def _sersic_map(profile: Sersic, centre: tuple[float, float], kpc_per_arcsec: float) -> BrightnessMap:
    steepness = special.gammaincinv(2 * profile.index, 0.5)

    def on_rings(radius: Array) -> Array:
        return profile.peak * np.exp(-steepness * (radius / profile.half_light_radius) ** (1 / profile.index))

    def on_sky(x: Array, y: Array) -> Array:
        west, north, total = (
            (x - centre[0]) * kpc_per_arcsec,
            (y - centre[1]) * kpc_per_arcsec,
            np.zeros(x.shape),
        )
        for clump in profile.clumps:
            distance2 = (west - clump.x) ** 2 + (north - clump.y) ** 2
            total += profile.peak * clump.peak * np.exp(-distance2 / (2 * (clump.fwhm / FWHM_PER_SIGMA) ** 2))
        return total

    return BrightnessMap(on_rings, on_sky)


def _image_map(image: xr.DataArray) -> BrightnessMap:
    image = image.rename({dim: str(dim).removeprefix("source_") for dim in image.dims})
    if set(image.dims) != {"y", "x"} or not {"y", "x"} <= set(image.coords):
        raise XlenskinError(
            f"The brightness image has dims {image.dims}; give (y, x), with coordinates in arcseconds."
        )
    image = image.transpose("y", "x").fillna(0).astype(float)
    axes = image["y"].values, image["x"].values
    lookup = interpolate.RegularGridInterpolator(axes, image.values, bounds_error=False, fill_value=0.0)
    return BrightnessMap(on_sky=lambda x, y: lookup((y, x)))


def brightness_map(given: Any, centre: tuple[float, float], kpc_per_arcsec: float) -> BrightnessMap:
    if isinstance(given, Sersic):
        return _sersic_map(given, centre, kpc_per_arcsec)
    if isinstance(given, xr.DataArray):
        return _image_map(given)
    if callable(given):
        arguments = inspect.signature(given).parameters.values()
        required = [
            a for a in arguments if a.default is a.empty and a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)
        ]
        if len(required) in (1, 2):
            return BrightnessMap(on_rings=given) if len(required) == 1 else BrightnessMap(on_sky=given)
    raise XlenskinError(
        f"brightness is a {type(given).__name__}; give a xlenskin.Sersic, a DataArray with x and y in "
        "arcseconds, a function of radius (kpc), or a function of x and y (arcseconds)."
    )
