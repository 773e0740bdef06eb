"""The dashboard's live maps: a velocity slider, spectra on a click, and sliders for the model."""

import html
from functools import cached_property
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr
from bokeh import events, models

from ..core.common import Array, Values
from ..data import arrays
from ..results.stored import estimates
from . import channels, layout, style, trial
from .figures import Figures, set_picture, set_points, strip
from .images import counter_images
from .kinematics import VELOCITY
from .session import in_turn

NOWHERE = np.full((2, 1), np.nan)
SPECTRUM_HEIGHT = "clamp(220px, 38cqh, 320px)"  # against the room for the sliders below it
HINT = "Click a pixel for its spectrum, source position and counter-images."


def _chi_square(fit: xr.Dataset, channel: int) -> float:
    one = fit[["residual", "fitted_pixels"]].isel(velocity=channel, missing_dims="ignore")
    return float((one["residual"].where(one["fitted_pixels"].astype(bool)) ** 2).mean())


def spectra(fit: xr.Dataset, pixels: dict[str, Any]) -> Array:
    """The mean data and model of some pixels, and the noise if there is one pixel."""
    part = fit[["data", "model", "residual"]].isel(pixels)
    usable = part["residual"].notnull()
    data, model, noise = (part[name].where(usable).mean("pixel") for name in ("data", "model", "noise"))
    return np.array([data, model, noise * (part.sizes["pixel"] == 1)])


class Spectrum:
    """A chart of data and model against velocity."""

    def __init__(self, fit: xr.Dataset) -> None:
        self.velocity, self.edges = fit["velocity"].values, arrays.channel_edges(fit["data"]).ravel()
        flat = np.array([self.velocity, 0 * self.velocity])
        layers = [
            style.band(self.velocity, flat[1], flat[1], style.PALE_BLUE, "Noise"),
            style.line(flat, "black", label="Data"),
            style.line(flat, style.BLUE, width=2, label="Model"),
            style.line(flat, style.VERMILION, dashed=True),
        ]
        axes = [VELOCITY, hv.Dimension("spectrum")]
        self.label = style.with_unit("Brightness", style.unit_of(fit["data"]))
        options: dict[str, Any] = {"show_legend": True, "xlim": (self.edges[0], self.edges[-1])}
        self.plot = strip(style.framed(layers, "Spectrum", axes, **options), SPECTRUM_HEIGHT)
        self.plot.name = "spectrum"
        tips = [("Velocity", "$snap_x{0.0}"), ("Brightness", "$snap_y{%.3g}")]
        lines = self.plot.renderers[1:3]
        self.plot.add_tools(
            models.HoverTool(renderers=lines, tooltips=tips, formatters={"$snap_y": "printf"})
        )

    def show(self, values: Array, title: str) -> None:
        data, model, noise = values
        outline = np.nan_to_num(np.r_[model - noise, (model + noise)[::-1]])
        band, steps, line, _ = self.plot.renderers
        set_points(band, np.array([np.r_[self.velocity, self.velocity[::-1]], outline]))
        set_points(steps, np.array([self.edges, data.repeat(2)]))
        set_points(line, np.array([self.velocity, model]))
        low, high = np.nanpercentile(np.r_[outline, data], [0, 100])
        margin = 0.05 * (high - low) or 1.0
        self.limits = low, high = low - margin, high + 5 * margin  # with room for the legend
        self.plot.y_range.update(start=low, end=high, reset_start=low, reset_end=high)
        label, power = style.with_power(self.label, self.limits)
        self.plot.yaxis.update(axis_label=style.wrapped(label), formatter=style.ticks_over(power))
        self.plot.title.text = title

    def mark(self, channel: int) -> None:
        set_points(self.plot.renderers[3], np.array([[self.velocity[channel]] * 2, self.limits]))


class Explorer:
    """The widgets hold what is looked at. Each change of one gives the figures new values."""

    def __init__(self, fit: xr.Dataset) -> None:
        self.fit, self.maps, first = fit, channels.fit_maps(fit), channels.brightest_channel(fit)
        self.plane, count = self.maps[0].plane, channels.velocities_of(fit).size
        marks = style.marks(NOWHERE, style.VERMILION, "x"), style.marks(NOWHERE, style.VERMILION)
        self.figures = Figures(
            channels.arranged_maps([shown.panel(fit, first, *marks) for shown in self.maps]), "maps"
        )
        self.pane = pn.pane.Bokeh(self.figures.model)
        self.spectrum = Spectrum(fit) if count > 1 else None
        self._chart = [pn.pane.Bokeh(self.spectrum.plot)] if self.spectrum else []
        self.velocity = pn.widgets.IntSlider(
            end=max(count - 1, 1), value=first, visible=count > 1, **channels.SLIDER
        )
        self.sliders = trial.parameter_sliders(fit)
        self.report = pn.pane.HTML(css_classes=["report"])
        self.clicked: int | None = None  # a flat index in the image plane's box
        self._pixels = np.flatnonzero(self.plane.cut(fit["fitted_pixels"])), "Mean of the fitted pixels"
        self._resetting = False
        self._last: tuple[Values, xr.Dataset] = {}, fit  # the sliders' changes, and the fit with them

        for widget in (self.velocity, *self.sliders.values()):
            widget.param.watch(self._changed, "value")
        for shown, plot in zip(self.maps, self.figures.plots, strict=True):
            if shown.plane is self.plane:
                plot.on_event(events.Tap, self.tap)
        self._redraw()

    def view(self) -> hv.Layout:
        """The channel that is shown, as it was fitted."""
        return channels.channel_at(self.fit, self.maps, self.velocity.value)

    def layout(self) -> pn.Row:
        reset = [pn.widgets.Button(label="Back to the fit", on_click=self.reset)] if self.sliders else []
        top = pn.Row(self.velocity, self.report, stylesheets=layout.FIXED)
        main = pn.Column(top, pn.Column(self.pane, stylesheets=layout.ROOM), stylesheets=layout.REST)
        sliders = pn.Column(*reset, *self.sliders.values(), stylesheets=layout.ROOM)
        return pn.Row(
            main, pn.Column(*self._chart, sliders, stylesheets=layout.SIDE), stylesheets=layout.SPLIT
        )

    def tap(self, event: Any) -> None:
        if (pixel := int(self.plane.pixel_at(np.array([[event.x], [event.y]]))[0])) >= 0:
            self.clicked, place = pixel, self.plane.grid.points()[:, pixel]
            self._pixels = np.array([pixel]), "Pixel at ({:.2f}″, {:.2f}″)".format(*place)
            self._redraw()

    def reset(self, *_: Any) -> None:
        self._resetting, fitted = True, estimates(self.fit)
        for name, slider in self.sliders.items():
            slider.value = fitted[name]
        self._resetting = False
        self._changed()

    def _changes(self) -> Values:
        fitted = estimates(self.fit)
        return {k: s.value for k, s in self.sliders.items() if abs(s.value - fitted[k]) > s.step / 4}

    @cached_property
    def _unmoved(self) -> xr.Variable:
        return trial.simulated(self.fit)

    def _moved(self, changes: Values) -> xr.Dataset:
        if changes != self._last[0]:
            self._last = changes, trial.redrawn(self.fit, changes, self._unmoved) if changes else self.fit
        return self._last[1]

    def _changed(self, *_: Any) -> None:
        if not self._resetting:
            in_turn(pn.state.curdoc, self._redraw)

    def _redraw(self) -> None:
        channel, changes = self.velocity.value, self._changes()
        try:
            moved = self._moved(changes)
        except ValueError as error:
            self.report.object = f"The model cannot be redrawn. {html.escape(str(error))}"
            return
        point, source, others, found = NOWHERE, NOWHERE, NOWHERE, HINT
        if self.clicked is not None:
            point = self.plane.grid.points()[:, [self.clicked]]
            source, others = counter_images(trial.rays_of(moved), point[:, 0], *self.plane.square)
            found = "Source position (×): ({:.3f}″, {:.3f}″). ".format(*source[:, 0])
            found += f"Counter-images (○): {others.shape[1]}."
        fitted = f" (fit: {_chi_square(self.fit, channel):.2f})" if changes else ""
        with pn.io.hold():
            for shown, plot in zip(self.maps, self.figures.plots, strict=True):
                picture, lines, cross, circles = plot.renderers[:4]
                set_picture(picture, shown.plane.resampled(shown.values(moved, channel)))
                set_points(lines, shown.line_points(moved))
                set_points(cross, point if shown.plane is self.plane else source)
                set_points(circles, others if shown.plane is self.plane else NOWHERE)
            if self.spectrum:
                self.spectrum.show(spectra(moved, self.plane.places(self._pixels[0])), self._pixels[1])
                self.spectrum.mark(channel)
            self.velocity.label = channels.slider_title(self.fit, channel)
            self.report.object = (
                f"χ² per pixel in this map: {_chi_square(moved, channel):.2f}{fitted}<br>{found}"
            )
        pn.io.push_notebook(self.pane, *self._chart)
