"""The mass decomposition, and Toomre's Q against radius."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from ..core.errors import XlenskinError
from . import style
from .curves import RADIUS, interval, told_line
from .kinematics import REACH

PARTS = {
    "disk": ("Disc", style.VERMILION),
    "bulge": ("Bulge", style.PURPLE),
    "stars": ("Stars", style.ORANGE),
    "gas": ("Gas", style.GREEN),
    "black_hole": ("Black hole", "black"),
    "halo": ("Halo", "#555555"),
}
HIGHEST_Q = 10.0  # Q soars where the gas thins out, which would flatten the part that matters


def _panel(numbers: xr.Dataset, name: str, labels: tuple[str, str], others: list[Any], most: float) -> Any:
    radius, extent = numbers["radius"].values, float(numbers["radial_extent"])
    value, (low, high), unit = numbers[name].values, interval(numbers, name), numbers[name].attrs["units"]
    top = min(1.5 * float(np.nanmax(value[(radius > 0.03 * extent) & (radius <= extent)], initial=1.0)), most)
    layers = [
        style.band(radius, low.clip(0, 2 * top), high.clip(0, 2 * top), style.PALE_BLUE, "68 %"),
        told_line(
            radius, np.where(value < 1e3 * top, value, np.nan), low, high, unit, width=2, label=labels[1]
        ),
        *others,
        style.line(np.array([[extent] * 2, [0, top]]), "grey", dashed=True),
    ]
    axes = [RADIUS, hv.Dimension(name, label=labels[0], unit=unit or None)]
    legend: dict[str, Any] = {"show_legend": True, "legend_position": "top_left", "legend_cols": 3}
    return style.framed(layers, "", axes, xlim=(0, REACH * extent), ylim=(0, top), **legend)


def masses(numbers: xr.Dataset) -> hv.Layout:
    if numbers.attrs.get("xlenskin_result") != "derived" or "radial_extent" not in numbers:
        raise XlenskinError("masses draws what cube.lenskin.derive(fit) returns for a disc; call it on that.")
    radius, parts = numbers["radius"].values, []
    for name in numbers["component"].values if "component" in numbers.dims else ():
        (label, colour), speed = PARTS[str(name)], numbers["component_velocity"].sel(component=name).values
        parts.append(style.line(np.array([radius, speed])[:, 1:], colour, width=1.5, label=label))
    panels = [_panel(numbers, "circular_velocity", ("Circular velocity", "Measured"), parts, np.inf)]
    if "toomre_q" in numbers:
        limit = style.line(np.array([radius[[0, -1]], [1, 1]]), style.VERMILION, dashed=True, label="Q = 1")
        panels.append(_panel(numbers, "toomre_q", ("Toomre's Q", "Q"), [limit], HIGHEST_Q))
    return style.arranged(panels, 2, hspace=0.25, fig_inches=5)
