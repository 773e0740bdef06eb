"""Position-velocity diagrams."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from scipy import ndimage

from ..core.common import Array
from ..core.errors import XlenskinError
from ..data import arrays
from ..disk.geometry import ring_outline
from ..model.kinematics import curve, rings
from ..model.stored import model_from_json
from ..results.stored import read_fit
from . import sky, style
from .moments import need_channels

SLIT_SAMPLES = 121
REACH = 1.25  # how far curves and slits run, against the radial extent
LEVELS = np.array([0.05, 0.1, 0.2, 0.4, 0.8])  # contours, against the peak
VELOCITY = hv.Dimension("line_velocity", label="Velocity", unit="km/s")


def need_disk(fit: xr.Dataset, view: str) -> None:
    need_channels(fit, view)
    if "radius" not in fit.dims:
        raise XlenskinError(f"{view} needs a disc, but this fit's model has none; use channel_maps().")


def slit(fit: xr.Dataset, offsets: Array, azimuth: float) -> tuple[Array, Array]:
    """Source positions (2, n) at signed radii in the disc's plane, and the model's velocity at each."""
    model, values = model_from_json(fit.attrs["model"]), read_fit(fit).values
    disk, radius = rings(model, values, float(fit["internal_edge"])), np.abs(offsets)
    turn = azimuth + np.pi * (offsets < 0)
    centre = np.array([[values["disk_x"]], [values["disk_y"]]])
    speed = curve(model, "rotation", values, radius) * np.cos(turn) * np.sin(disk.angles(radius)[0])
    positions = centre + ring_outline(disk, radius, turn) / fit.attrs["kpc_per_arcsec"]
    return positions, values["disk_systemic_velocity"] + speed


def _along(cube: Array, plane: sky.Plane, positions: Array) -> Array:
    """(channel, position), interpolated linearly."""
    places = plane.grid.pixel_of(positions)
    return np.array([ndimage.map_coordinates(channel, places, order=1) for channel in cube])


def _even_rows(edges: Array) -> Array:
    """The channel in each row of a picture, whose rows are evenly spaced even if the channels are not."""
    centres = edges.mean(axis=1)
    count = len(edges) * (1 if np.allclose(np.diff(centres), np.diff(centres).mean(), rtol=1e-3) else 8)
    rows = edges.min() + np.ptp(edges) * (np.arange(count) + 0.5) / count
    return np.abs(rows[:, None] - centres).argmin(axis=1)


def position_velocity(fit: xr.Dataset) -> hv.Layout:
    need_disk(fit, "position_velocity")
    plane, edges = sky.source_plane(fit), arrays.channel_edges(fit["data"])
    reach = REACH * float(fit["radial_extent"])
    offsets = reach * ((2 * np.arange(SLIT_SAMPLES) + 1) / SLIT_SAMPLES - 1)
    source, prior = (plane.cut(fit[name]) for name in ("source", "source_prior"))
    scale = style.rising_scale(style.with_unit("Brightness", style.unit_of(fit["source"])), source)
    bounds, panels = (-reach, edges.min(), reach, edges.max()), []
    for name, azimuth in (("Major", 0.0), ("Minor", np.pi / 2)):
        positions, velocity = slit(fit, offsets, azimuth)
        axes = [hv.Dimension(f"{name}_offset", label="Offset in the disc's plane", unit="kpc"), VELOCITY]
        model = sky.contours(
            offsets, edges.mean(axis=1), _along(prior, plane, positions), LEVELS * scale.limits[1]
        )
        layers = [
            style.picture(_along(source, plane, positions)[_even_rows(edges)], bounds, axes, scale),
            style.line(model, "white", label="Model"),
            style.line(
                np.array([offsets, velocity]), style.VERMILION, width=2, dashed=True, label="Rotation"
            ),
        ]
        limits: dict[str, Any] = {"xlim": bounds[::2], "ylim": bounds[1::2]}
        title = f"{name} axis"
        panels.append(style.framed(layers, title, axes, size=(340, 280), **limits))
    return style.arranged(panels, 2, hspace=0.55, fig_inches=4)
