"""Channel maps of a bare cube."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from scipy import ndimage

from ..core.common import Array, as_number
from ..core.errors import XlenskinError
from ..data import arrays
from ..data.labels import is_visibilities
from . import sky, style
from .channels import nearest_channel, velocity_label, with_slider

VEIL = ["#ffffff00", "#ffffff70"]
SAMPLED_VOXELS = 20_000_000  # the most that is read to set the colour scale
SIGNIFICANT = 3.0  # in units of the noise


def _sampled_channels(cube: xr.DataArray) -> Array:
    """All channels of a small cube. Of a large one, some spread evenly and some about zero velocity."""
    velocities = cube["velocity"].values
    count = max(SAMPLED_VOXELS // (cube.sizes["y"] * cube.sizes["x"]), 2)
    if count >= velocities.size:
        return np.arange(velocities.size)
    spread = np.linspace(0, velocities.size - 1, min(count // 2, 8) + 2)[1:-1].astype(int)
    return np.union1d(spread, np.argsort(np.abs(velocities))[: count // 2])


def usable(cube: xr.DataArray) -> xr.DataArray:
    return cube["mask"].astype(bool).broadcast_like(cube) if "mask" in cube.coords else cube.notnull()


def line_channels(cube: xr.DataArray) -> slice:
    """The run of channels whose sum shows the most emission above the continuum. It reads the whole cube."""
    whole = cube.compute()
    kept, values = usable(whole).values, np.nan_to_num(whole.values, posinf=0, neginf=0)
    noise = arrays.voxel_coordinate(whole, "noise") if "noise" in whole.coords else np.std(values)
    excess = (values - np.median(values, axis=0)) / np.where(noise > 0, noise, np.inf)
    # Clipped, so that a cosmic ray counts for little; smoothed, so that faint arcs count for more.
    excess = np.where(kept, excess.clip(-SIGNIFICANT, SIGNIFICANT), 0).astype(np.float32)
    excess = 3 * ndimage.uniform_filter(excess, (1, 3, 3), mode="constant")[:, ::2, ::2]
    sums, scores = np.cumsum(np.pad(excess, ((1, 0), (0, 0), (0, 0))), axis=0), {}
    for width in (width for width in (1, 2, 3, 5, 8, 12, 18, 27) if width <= len(cube)):
        ratio = (sums[width:] - sums[:-width]) / np.sqrt(width)
        score = np.sum((ratio - SIGNIFICANT).clip(0) ** 2, axis=(1, 2))
        scores[int(score.argmax()), int(score.argmax()) + width] = score.max()
    return slice(*max(scores, key=scores.__getitem__))


def _cube_scale(cube: xr.DataArray, limits: Any) -> tuple[style.Scale, int]:
    """The colour scale, and the channel to show first."""
    label = style.with_unit("Brightness", style.unit_of(cube))
    if limits is not None:
        ends = [as_number(end, "", "Each of limits") for end in np.atleast_1d(limits).tolist()]
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise XlenskinError(
                f"limits is {limits!r}; give (low, high) in the cube's unit, with low below high."
            )
        return style.Scale(label, (ends[0], ends[1])), nearest_channel(cube["velocity"].values, 0.0)
    part = cube.isel(velocity=(channels := _sampled_channels(cube)))
    values = part.reset_coords(drop=True).where(usable(part).variable).values
    scale = style.rising_scale(label, values, quantile=0.9999)
    brightest = np.argmax(np.nansum(np.clip(values, 0, scale.limits[1]) ** 2, axis=(1, 2)))
    return scale, int(channels[brightest])


def channel_maps(array: xr.DataArray, limits: Any) -> hv.DynamicMap | hv.Overlay:
    cube = arrays.as_cube(array.lenskin.dirty_cube() if is_visibilities(array) else array)
    plane, (scale, first) = sky.image_plane(cube), _cube_scale(cube, limits)

    def draw(channel: int) -> hv.Overlay:
        one = cube.isel(velocity=channel)
        one = one.drop_vars("noise", errors="ignore").compute()
        masked = ~plane.cut(usable(one))
        veil = plane.picture(masked, style.Scale("Masked", (0, 1)), bar=False)
        layers = [
            plane.picture(plane.cut(one), scale),
            style.styled(veil, cmap=VEIL, screen={"tools": [], "hover_tooltips": None}, paper={}),
            style.line(plane.outline(masked), style.VERMILION),
        ]
        title = f"{velocity_label(float(one['velocity']))} km/s" if cube.sizes["velocity"] > 1 else ""
        return plane.panel(layers, title, scale.ink, size=2 * style.MAP_SIZE)

    return with_slider(draw, cube["velocity"].values, first) if cube.sizes["velocity"] > 1 else draw(0)
