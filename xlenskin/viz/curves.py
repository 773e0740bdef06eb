"""Curves with their bands: rotation, dispersion and visibility amplitude."""

from typing import Any, NamedTuple

import holoviews as hv
import numpy as np
import xarray as xr

from ..core.common import FWHM_PER_SIGMA, Array
from ..core.errors import XlenskinError
from ..data import arrays
from ..posterior.dataset import check_posterior
from ..results.stored import check_fit
from . import style
from .kinematics import REACH, need_disk

RADIUS = hv.Dimension("radius", label="Radius", unit="kpc")
CURVES = {"rotation_velocity": "Rotation velocity", "dispersion": "Dispersion"}
RINGS = {"rotation_velocity": "ring_velocity", "dispersion": "ring_dispersion"}


class Band(NamedTuple):
    label: str
    low: Array
    high: Array
    colour: str


def interval(result: xr.Dataset, name: str) -> tuple[Array, Array]:
    """The ends of a quantity's 68 % interval. A result that stores none has only its symmetric error."""
    if f"{name}_low" in result and f"{name}_high" in result:
        return result[f"{name}_low"].values, result[f"{name}_high"].values
    value, error = result[name].values, result[f"{name}_error"].values
    return value - error, value + error


def told_line(radius: Array, middle: Array, low: Array, high: Array, unit: str, **look: Any) -> hv.Curve:
    """A curve that gives its value and its 68 % interval under the mouse."""
    points = zip(radius, middle, low, high, strict=True)
    tips = [style.tip(("kpc", unit), r, y, (b - a) / 2, low=a, high=b) for r, y, a, b in points]
    return style.hovered(style.line(np.array([radius, middle]), style.DARK_BLUE, **look), tips)


def _fit_bands(fit: xr.Dataset, name: str) -> tuple[Array, list[Band]]:
    value, (low, high) = fit[name].values, interval(fit, name)
    bands = [Band("68 %", low, high, style.MID_BLUE)]
    if name == "dispersion":
        channel = np.diff(arrays.channel_edges(fit["data"])).mean() / (3 * FWHM_PER_SIGMA)
        wider = value - np.hypot(value - low, channel), value + np.hypot(high - value, channel)
        bands.insert(0, Band("68 % with the channel width", *wider, style.PALE_ORANGE))
    return value, bands


def _posterior_bands(posterior: xr.Dataset, name: str) -> tuple[Array, list[Band]]:
    lowest, low, median, high, highest = posterior[name].values
    bands = [Band("95 %", lowest, highest, style.PALE_BLUE), Band("68 %", low, high, style.MID_BLUE)]
    if name == "dispersion":
        wider = posterior["dispersion_with_channel_width"].values
        bands.insert(0, Band("68 % with the channel width", wider[1], wider[3], style.PALE_ORANGE))
    return median, bands


def _rings(result: xr.Dataset, name: str) -> tuple[Array, Array, Array]:
    """Radii, values and errors; none where the result has no measured rings."""
    if name not in result:
        return np.empty(0), np.empty(0), np.empty(0)
    return result["ring_radius"].values, result[name].values, result[f"{name}_error"].values


def curves(result: xr.Dataset) -> hv.Layout:
    sampled, panels = result.attrs.get("xlenskin_result") == "posterior", []
    if sampled:
        check_posterior(result)
        if "radius" not in result.dims:
            raise XlenskinError("curves needs a disc, but this posterior's model has none; use corner().")
    else:
        need_disk(result, "curves")
    radius, extent = result["radius"].values, float(result["radial_extent"])
    # A power law's dispersion may soar at the very centre, which would flatten all the rest.
    counted = (radius > 0.03 * extent) & (radius <= REACH * extent)
    for name, label in CURVES.items():
        middle, bands = (_posterior_bands if sampled else _fit_bands)(result, name)
        rings = _rings(result, RINGS[name])
        top = 1.15 * float(np.nanmax(np.hstack([rings[1], *(band.high[counted] for band in bands)]))) or 1.0
        layers = [style.band(radius, band.low, band.high, band.colour, band.label) for band in bands]
        layers += [
            told_line(radius, middle, *bands[-1][1:3], "km/s", label="Median" if sampled else "Fit"),
            style.line(np.array([[extent] * 2, [0, top]]), "grey", dashed=True, label="Edge of the light"),
        ]
        layers += style.measured(*rings, "Rings", ("kpc", "km/s")) if rings[0].size else []
        axes = [RADIUS, hv.Dimension(name, label=label, unit="km/s")]
        corner = "bottom_right" if np.interp(extent, radius, middle) > top / 2 else "top_right"
        legend: dict[str, Any] = {"show_legend": True, "legend_position": corner}
        panels.append(style.framed(layers, "", axes, xlim=(0, REACH * extent), ylim=(0, top), **legend))
    return style.arranged(panels, 2, hspace=0.25, fig_inches=5)


def amplitudes(fit: xr.Dataset) -> hv.Overlay:
    check_fit(fit)
    if "baseline" not in fit.dims:
        raise XlenskinError(
            "amplitudes needs a fit to visibilities, but this one is to images; use channel_maps()."
        )
    length, data, error, model = (
        fit[name].values for name in ("baseline", "amplitude", "amplitude_error", "model_amplitude")
    )
    units = "kλ", style.unit_of(fit["amplitude"])
    tips = [f"Model: {style.tip(units, *point)}" for point in zip(length, model, strict=True)]
    layers = [
        *style.measured(length, data, error, "Data", units),
        style.hovered(style.line(np.array([length, model]), style.VERMILION, width=2, label="Model"), tips),
    ]
    axes = [
        hv.Dimension("baseline", label="Baseline length", unit=units[0]),
        hv.Dimension("amplitude", label="Amplitude", unit=units[1]),
    ]
    legend: dict[str, Any] = {"show_legend": True, "legend_position": "top_right"}
    return style.framed(layers, "", axes, size=(520, 300), xlim=(0, 1.03 * np.nanmax(length)), **legend)
