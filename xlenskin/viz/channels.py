"""Channel maps of a fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import holoviews as hv
import numpy as np
import xarray as xr

from ..core.common import Array, as_number
from ..core.errors import XlenskinError
from ..data import arrays
from ..results.stored import check_fit
from . import sky, style

RESIDUAL_LIMIT = 5.0  # in units of the noise: higher hides the noise, lower saturates misfits
GRID_CHANNELS, MOST_GRID_CHANNELS = 6, 16
SLIDER: dict[str, Any] = {"show_value": False, "tooltips": False, "css_classes": ["velocity"], "width": 300}
LENS_LINES = {"model": "critical", "source": "caustic", "source_prior": "caustic", "true_source": "caustic"}


class Map(NamedTuple):
    """One of a fit's variables, and how its channels are drawn."""

    name: str
    title: str
    plane: sky.Plane
    scale: style.Scale

    def values(self, fit: xr.Dataset, channel: int) -> Array:
        return self.plane.cut(fit[self.name].isel(velocity=channel, missing_dims="ignore"))

    def picture(self, fit: xr.Dataset, channel: int, *, bar: bool = True) -> hv.Image:
        return self.plane.picture(self.values(fit, channel), self.scale, bar=bar)

    def line_points(self, fit: xr.Dataset) -> Array:
        """Critical curves, caustics, or the edge of the fitted pixels."""
        if kind := LENS_LINES.get(self.name):
            return np.array([fit[f"{kind}_x"], fit[f"{kind}_y"]]) if f"{kind}_x" in fit else style.joined([])
        return self.plane.outline(self.plane.cut(fit["fitted_pixels"]))

    def lines(self, fit: xr.Dataset) -> hv.Curve:
        colour = {"data": "#b0b0b0", "residual": "#505050"}.get(self.name, self.scale.ink)
        return style.line(self.line_points(fit), colour, width=1.0 if self.name in LENS_LINES else 0.7)

    def panel(self, fit: xr.Dataset, channel: int, *more: Any) -> hv.Overlay:
        layers = [self.picture(fit, channel), self.lines(fit), *more]
        return self.plane.panel(layers, self.title, self.scale.ink)


def fit_maps(fit: xr.Dataset) -> list[Map]:
    """The maps that this fit has. Each scale spans all channels; the data share the model's."""
    check_fit(fit)
    (image, source), label = sky.planes(fit), style.with_unit("Brightness", style.unit_of(fit["data"]))
    lensed = style.rising_scale(label, image.cut(fit["model"]))
    unlensed = style.rising_scale(
        style.with_unit("Brightness", style.unit_of(fit["source"])), fit["source"].values
    )
    residual = style.Scale("Residual / noise", (-RESIDUAL_LIMIT, RESIDUAL_LIMIT), style.DIVERGING)
    prefix = "Dirty " if "baseline" in fit.dims else ""
    maps = [
        Map("data", f"{prefix}data".capitalize(), image, lensed),
        Map("model", f"{prefix}model".capitalize(), image, lensed),
        Map("residual", f"{prefix}residual".capitalize(), image, residual),
        Map("source", "Source", source, unlensed),
        Map("source_prior", "Kinematic prior", source, unlensed),
        Map("true_source", "True source", source, unlensed),
    ]
    return [shown for shown in maps if shown.name in fit.variables]


def velocities_of(labelled: xr.Dataset | xr.DataArray) -> Array:
    return labelled["velocity"].values if "velocity" in labelled.dims else np.zeros(1)


def spectrum(fit: xr.Dataset) -> Array:
    return np.atleast_1d(fit["source"].sum(["source_y", "source_x"]).values)


def brightest_channel(fit: xr.Dataset) -> int:
    return int(np.argmax(spectrum(fit)))


def nearest_channel(velocities: Array, velocity: float) -> int:
    return int(np.argmin(np.abs(velocities - velocity)))


def velocity_label(velocity: float) -> str:
    return f"{round(velocity, 1) + 0.0:g}".replace("-", "−")


def slider_title(fit: Any, channel: int) -> str:
    return f"Velocity {velocity_label(velocities_of(fit)[channel])} km/s"


def arranged_maps(panels: Sequence[Any]) -> hv.Layout:
    return style.arranged(panels, 2 if len(panels) == 4 else 3)


def with_slider(draw: Any, velocities: Array, first: int) -> hv.DynamicMap:
    """`draw` of a channel's index is called when that channel is shown."""
    stops = velocities.tolist()
    slider = hv.Dimension(
        "velocity",
        label="Velocity",
        unit="km/s",
        values=stops,
        default=stops[first],
        value_format=velocity_label,
    )

    def frame(velocity: float) -> Any:
        return draw(nearest_channel(velocities, velocity))

    return hv.DynamicMap(frame, kdims=[slider], cache_size=1)


def channel_at(fit: xr.Dataset, maps: Sequence[Map], channel: int) -> hv.Layout:
    """For a figure without a slider, so the first title gives the velocity."""
    at = f" at {velocity_label(velocities_of(fit)[channel])} km/s" * ("velocity" in fit.dims)
    titled = [maps[0]._replace(title=maps[0].title + at), *maps[1:]]
    return arranged_maps([shown.panel(fit, channel) for shown in titled])


def channel_maps(fit: xr.Dataset) -> hv.DynamicMap | hv.Layout:
    maps, velocities = fit_maps(fit), velocities_of(fit)

    def draw(channel: int) -> hv.Layout:
        return arranged_maps([shown.panel(fit, channel) for shown in maps])

    return with_slider(draw, velocities, brightest_channel(fit)) if velocities.size > 1 else draw(0)


def _chosen_channels(fit: xr.Dataset, wanted: Any) -> list[int]:
    velocities = velocities_of(fit)
    if wanted is None:
        bright = np.flatnonzero((flux := spectrum(fit)) >= min(0.2 * flux.max(), flux.max()))
        return np.unique(np.rint(np.linspace(bright[0], bright[-1], GRID_CHANNELS)).astype(int)).tolist()
    given = wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    numbers = [as_number(velocity, "km/s", "Each of velocities") for velocity in given]
    if not 1 <= len(numbers) <= MOST_GRID_CHANNELS:
        raise XlenskinError(f"velocities has {len(numbers)} values; give from 1 to {MOST_GRID_CHANNELS}.")
    edges = arrays.channel_edges(arrays.as_cube(fit["data"]))
    for velocity in (v for v in numbers if not edges.min() <= v <= edges.max()):
        raise XlenskinError(
            f"No channel is at {velocity:g} km/s; choose from {edges.min():.0f} to {edges.max():.0f}."
        )
    return [nearest_channel(velocities, velocity) for velocity in numbers]


def channel_grid(fit: xr.Dataset, wanted: Sequence[Any] | None) -> hv.Layout:
    """A column for each channel, and a row with one colour bar for each map."""
    maps, channels, panels = fit_maps(fit), _chosen_channels(fit, wanted), []
    for shown, after in zip(maps, [*maps[1:], None], strict=True):
        for column, channel in enumerate(channels):
            layers = [shown.picture(fit, channel, bar=column == len(channels) - 1), shown.lines(fit)]
            layers += [] if column else [shown.plane.caption(shown.title, shown.scale.ink)]
            heading = shown is maps[0] and "velocity" in fit.dims
            title = f"{velocity_label(velocities_of(fit)[channel])} km/s" if heading else ""
            axes: dict[str, Any] = {
                "xaxis": "bare" if after and after.plane is shown.plane else "bottom",
                "yaxis": "bare" if column else "left",
            }
            panels.append(
                shown.plane.panel(layers, title, shown.scale.ink, size=150, scales=not column, **axes)
            )
    return style.arranged(panels, len(channels), hspace=0.05, vspace=0.36, fig_inches=2.0)
