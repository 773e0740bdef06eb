"""One panel of a view, painted on matplotlib's axes in the style that the view declares."""

import math
from typing import Any

import holoviews as hv
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from matplotlib.axes import Axes

from ..core.common import Array

TYPE_SIZE, SMALL_TYPE = 8, 7  # points: journals ask for 7 or more, and larger type costs the panels room


def declared(element: Any, group: str) -> dict[str, Any]:
    """Its "plot" or "style" options for matplotlib."""
    return element.opts.get(group, backend="matplotlib", defaults=False).kwargs


def round_numbers(limits: Any, length: float, spacing: float, edge: float) -> tuple[Array, float]:
    """Ticks at least `spacing` apart on an axis of this `length`, both in inches; and their step.

    A share `edge` of the axis stays free at each end.
    """
    low, high = sorted(limits)
    margin, least = min(edge, 0.3) * (high - low), (high - low) * min(spacing / length, 1)
    inner = low + margin, high - margin
    steps = 10.0 ** math.floor(math.log10(least)) * np.array([10, 5, 2, 1, 0.5, 0.2, 0.1])
    for step in steps[np.count_nonzero(steps >= least) - 1 :]:
        if (stops := step * np.arange(math.ceil(inner[0] / step), math.floor(inner[1] / step) + 1)).size:
            break
    return stops if step >= least else stops[[stops.size // 2]], step


def paint_layer(axes: Axes, layer: Any, shrink: float, pen: float) -> None:
    """`shrink` scales lettering that belongs to the drawing, as a corner plot's does; `pen` scales lines."""
    look = declared(layer, "style")
    if isinstance(layer, hv.Image):
        left, bottom, right, top = layer.bounds.lbrt()
        axes.imshow(
            layer.data,
            extent=(left, right, bottom, top),
            origin="upper",
            cmap=look["cmap"],
            clim=declared(layer, "plot")["clim"],
            aspect="auto",
            interpolation="nearest",
        )
        return
    if isinstance(layer, hv.Polygons):
        for outline in layer.split(datatype="array"):
            axes.fill(*outline.T[:2], facecolor=look["facecolor"], linewidth=0)
        return
    columns = [layer.dimension_values(dimension) for dimension in layer.dimensions() if dimension != "tip"]
    label = layer.label or None
    if isinstance(layer, hv.Labels):
        look = look | {"size": min(SMALL_TYPE, shrink * look["size"]), "in_layout": False}
        if axes.images and look["color"] == "black":  # or noise would swallow it
            look["bbox"] = {"facecolor": "white", "alpha": 0.7, "pad": 0.8, "linewidth": 0}
        for x, y, text in zip(*columns, strict=True):
            axes.text(x, y, text, **look)
    elif isinstance(layer, hv.Area):
        axes.fill_between(*columns, facecolor=look["facecolor"], linewidth=0, label=label)
    elif isinstance(layer, hv.Scatter):
        marker = {
            "marker": look["marker"],
            "markersize": 3,
            "markerfacecolor": "white",
            "markeredgewidth": 0.8,
        }
        axes.plot(*columns, linestyle="", color=look["color"], label=label, **marker)
    else:
        axes.plot(*columns, label=label, **look | {"linewidth": pen * look["linewidth"]})


def _sexagesimal(seconds: Array, step: float, marks: str) -> list[str]:
    """The seconds alone, and the larger units too wherever they change."""
    decimals = max(0, math.ceil(-math.log10(step) - 1e-6))
    labels, last = [], None
    for value in seconds:
        minutes, rest = divmod(round(abs(value), decimals), 60)
        larger = f"{'−' * int(value < 0)}{minutes // 60:.0f}{marks[0]}{minutes % 60:02.0f}{marks[1]}"
        labels.append(f"{rest:.{decimals}f}{marks[2]}" + (f"\n{larger}" if larger != last else ""))
        last = larger
    return labels


def mark_sky(axes: Axes, origin: SkyCoord, side: float) -> None:
    """Right ascension and declination on axes that run west and north of `origin`, in arcseconds."""
    per_second = -15 * math.cos(origin.dec.rad)  # arcseconds west, for a second of time
    ra, dec = Angle(origin.ra).hour * 3600, origin.dec.arcsec
    times, step = round_numbers(ra + np.array(axes.get_xlim()) / per_second, side, 0.45, 0.2 / side)
    axes.set_xticks((times[::-1] - ra) * per_second, _sexagesimal(times[::-1] % 86400, step, "ʰᵐˢ"))
    arcs, step = round_numbers(dec + np.array(axes.get_ylim()), side, 0.3, 0.12 / side)
    axes.set_yticks(arcs - dec, _sexagesimal(arcs, step, "°′″"))
