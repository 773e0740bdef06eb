"""The source's own spectrum beside the lensed one, and the magnification across the line."""

import holoviews as hv
import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.errors import XlenskinError
from . import style
from .curves import interval

VELOCITY = hv.Dimension("velocity", label="Velocity", unit="km/s")


def _steps(velocity: Array, values: Array) -> Array:
    """(2, n): each channel level from edge to edge."""
    padded = np.pad(velocity, 1, "reflect", reflect_type="odd")
    return np.array([((padded[1:] + padded[:-1]) / 2).repeat(2)[1:-1], values.repeat(2)])


def _spectrum(numbers: xr.Dataset, limits: tuple[float, float]) -> hv.Overlay:
    velocity = numbers["velocity"].values
    own = numbers["spectrum"].values
    ends = interval(numbers, "spectrum")
    label, power = style.with_power(style.with_unit("Flux density", style.unit_of(numbers["spectrum"])), own)
    scaled = numbers["lensed_spectrum"].values / float(numbers["magnification"])
    own, scaled, low, high = (_steps(velocity, part / 10.0**power) for part in (own, scaled, *ends))
    layers = [
        style.band(own[0], low[1], high[1], style.PALE_BLUE, "68 %"),
        style.line(own, style.DARK_BLUE, width=2, label="De-lensed"),
        style.line(scaled, style.VERMILION, width=1.5, dashed=True, label="Lensed / mean μ"),
    ]
    heights = min(low[1].min(), 0), 1.35 * max(high[1].max(), scaled[1].max())
    axes = [VELOCITY, hv.Dimension("spectrum", label=label)]
    return style.framed(
        layers, "", axes, xlim=limits, ylim=heights, show_legend=True, legend_position="top_right"
    )


def _magnification(numbers: xr.Dataset, limits: tuple[float, float]) -> hv.Overlay:
    """Each channel's error is against the whole line's, since the lens's own is common to them."""
    velocity = numbers["velocity"].values
    value = numbers["channel_magnification"].values
    mean = float(numbers["magnification"])
    error = numbers["channel_magnification_error"].values
    if "relative_magnification" in numbers:  # earlier releases did not save it
        error = mean * numbers["relative_magnification_error"].values
    shown = np.isfinite(value)
    low, high = (np.full(2, end) for end in interval(numbers, "magnification"))
    layers = [
        style.band(np.array(limits), low, high, style.PALE_ORANGE, "Whole line, 68 %"),
        style.line(np.array([limits, [mean, mean]]), style.VERMILION, dashed=True),
        *style.measured(velocity[shown], value[shown], error[shown], "Channels", ("km/s", "")),
    ]
    axes = [VELOCITY, hv.Dimension("magnification", label="Magnification μ")]
    top = np.max(value[shown], initial=high[0])
    return style.framed(
        layers, "", axes, xlim=limits, ylim=(0, 1.4 * top), show_legend=True, legend_position="top_right"
    )


def spectrum(numbers: xr.Dataset) -> hv.Layout:
    if numbers.attrs.get("xlenskin_result") != "derived" or "spectrum" not in numbers:
        raise XlenskinError(
            "spectrum draws what cube.lenskin.derive(fit) returns for a cube; call it on that."
        )
    edges = _steps(numbers["velocity"].values, numbers["spectrum"].values)[0]
    limits = float(edges.min()), float(edges.max())
    return style.arranged(
        [_spectrum(numbers, limits), _magnification(numbers, limits)], 2, hspace=0.25, fig_inches=5
    )
