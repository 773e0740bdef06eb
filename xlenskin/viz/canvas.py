"""The workbench's map and spectrum. They read only what they show, and pass on what is drawn on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from bokeh import events, models, palettes, plotting

from ..core.common import Array, robust_scatter
from ..data import arrays
from ..workflows.recipe import Point, Recipe
from . import layout, sky, style
from .cubes import usable
from .figures import set_points

DECIMALS = 3  # of an arcsecond, in what is written
FAINTEST_TOP = 6.0  # the colour scale's top, in units of the scatter: lower makes an empty channel look lit


def rounded_points(points: Any) -> tuple[Point, ...]:
    """From (2, n)."""
    return tuple((x + 0.0, y + 0.0) for x, y in np.round(np.transpose(points), DECIMALS).tolist())


def _figure(x_label: str, y_label: str, name: str, **options: Any) -> Any:
    """What a drag does is the page's to say: no button or menu changes it."""
    plot = plotting.figure(tools="wheel_zoom,reset,save", toolbar_location="above", name=name, **options)
    plot.context_menu = None
    plot.update(width_policy="auto", height_policy="auto", stylesheets=layout.SPLIT)
    plot.xaxis.axis_label, plot.yaxis.axis_label = x_label, y_label
    plot.axis.axis_label_text_font_style, plot.grid.visible = "normal", False
    plot.toolbar.update(logo=None, active_scroll=plot.select_one(models.WheelZoomTool))
    return plot


def _line(plot: Any, colour: str, **look: Any) -> Any:
    return plot.line(x=[], y=[], color=colour, **look)


def _mean(part: xr.DataArray, dims: Any) -> Array:
    kept = usable(part).variable
    total, count = (
        xr.Dataset({"t": part.variable.where(kept).sum(dims), "n": kept.sum(dims)}).compute().values()
    )
    return total.values / np.where(count.values > 0, count.values, np.nan)


def _closed(points: Any) -> Array:
    return np.transpose([*points, points[0]])


class Map:
    """`on_shape` gets the corners (2, n) of a lasso or a box; `on_click`, a place (2, 1)."""

    def __init__(self, on_click: Callable[[Array], None], on_shape: Callable[[Array], None]) -> None:
        plot = self.plot = _figure("x, west (arcsec)", "y, north (arcsec)", "map", match_aspect=True)
        plot.select_one(models.WheelZoomTool).zoom_on_axis = False
        self._colours = models.LinearColorMapper(palette=palettes.Cividis256, nan_color=style.BLANK)
        self._bar = models.ColorBar(color_mapper=self._colours, title_text_font_size="9pt", **style.BAR)
        self._bar.formatter = style.ticks_over(0)
        plot.add_layout(self._bar, "right")
        self._scale = 0.0, 0.0, 1.0, ""
        nothing: dict[str, Any] = {key: [] for key in ("image", "x", "y", "dw", "dh")}
        self._picture = plot.image(**nothing, color_mapper=self._colours)
        for limits in (plot.x_range, plot.y_range):
            limits.update(renderers=[self._picture], range_padding=0)
        self._masks = plot.patches(xs=[], ys=[], color=style.VERMILION, fill_alpha=0.45)
        self._box = _line(plot, style.GREEN, line_width=2)
        self._lens, self._images = (
            plot.scatter(x=[], y=[], marker=marker, size=16, line_width=2, fill_alpha=0, color=style.PURPLE)
            for marker in ("cross", "circle")
        )
        # They select nothing: only their outlines are wanted.
        options: dict[str, Any] = {"renderers": [], "continuous": False, "visible": False}
        self.tools = {"lasso": models.LassoSelectTool(**options), "box": models.BoxSelectTool(**options)}
        self.tools["pan"] = models.PanTool(visible=False)
        plot.add_tools(*self.tools.values())

        def drawn(event: Any) -> None:
            shape = event.geometry
            if event.final and shape["type"] == "rect":
                on_shape(
                    np.array([[shape[f"{k}{n}"] for n in ends] for k, ends in (("x", "0110"), ("y", "0011"))])
                )
            elif event.final and shape["type"] == "poly":
                on_shape(
                    np.array(
                        [list(v.values()) if isinstance(v, dict) else v for v in (shape["x"], shape["y"])]
                    )
                )

        plot.on_event(events.SelectionGeometry, drawn)
        plot.on_event(events.Tap, lambda event: on_click(np.array([[event.x], [event.y]])))

    def drag(self, tool: str) -> None:
        self.plot.toolbar.active_drag = self.tools[tool]

    def stretch(self, factor: float) -> None:
        """Move the colour scale's top by this factor from where the picture puts it."""
        floor, scatter, top, label = self._scale
        limits = floor - scatter * min(factor, 1), floor + top * factor
        title, power = style.with_power(label, limits)
        self._colours.update(low=limits[0], high=limits[1])
        self._bar.update(title=title)
        self._bar.formatter.code = style.ticks_over(power).code

    def show(self, channels: xr.DataArray, title: str) -> None:
        """Their mean. `stretch` then sets the colours."""
        plane, values = sky.image_plane(channels), _mean(channels, "velocity")
        finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        floor = float(np.median(finite))
        scatter = robust_scatter(finite - floor)
        top = max(float(np.quantile(finite, 0.998)) - floor, FAINTEST_TOP * scatter) or 1.0
        self._scale = floor, scatter, top, style.with_unit("Brightness", style.unit_of(channels))
        left, bottom, right, upper = plane.bounds
        place = {"x": [left], "y": [bottom], "dw": [right - left], "dh": [upper - bottom]}
        self._picture.data_source.data = place | {"image": [plane.resampled(values).astype(np.float32)]}
        self.plot.title.text = title

    def mark(self, recipe: Recipe, grid_to_sky: Array) -> None:
        outlines = [np.transpose(corners) for corners in recipe.masks]
        self._masks.data_source.data = {"xs": [x for x, _ in outlines], "ys": [y for _, y in outlines]}
        box = np.empty((2, 0))
        if recipe.box:
            centre, size = np.array(recipe.box)[:, :, None]
            box = centre + grid_to_sky @ (size / 2 * _closed([(-1, -1), (1, -1), (1, 1), (-1, 1)]))
        set_points(self._box, box)
        set_points(self._lens, np.reshape(recipe.lens or (), (-1, 2)).T)
        set_points(self._images, np.reshape(recipe.images, (-1, 2)).T)


class Spectrum:
    """`on_range` gets the velocities that were dragged over; `on_click`, one velocity."""

    def __init__(self, on_click: Callable[[float], None], on_range: Callable[[float, float], None]) -> None:
        plot = self.plot = _figure(style.with_unit("Velocity", "km/s"), "Brightness", "spectrum")
        plot.select_one(models.WheelZoomTool).dimensions = "width"
        self._steps = _line(plot, "black")
        self._range = models.BoxAnnotation(fill_color=style.PALE_BLUE, fill_alpha=0.6, level="underlay")
        self._channel = models.Span(dimension="height", line_color=style.VERMILION, line_dash="dashed")
        plot.center += [self._range, self._channel]
        plot.select_one(models.WheelZoomTool).maintain_focus = False
        plot.add_tools(drag := models.BoxSelectTool(dimensions="width", renderers=[], visible=False))
        plot.toolbar.active_drag = drag

        def dragged(event: Any) -> None:
            if event.final:
                on_range(*sorted((event.geometry["x0"], event.geometry["x1"])))

        plot.on_event(events.SelectionGeometry, dragged)
        plot.on_event(events.Tap, lambda event: on_click(event.x))

    def show(self, cube: xr.DataArray, pixels: dict[str, slice] | None, title: str) -> None:
        """The mean of some pixels; with none, the velocity axis alone."""
        edges = arrays.channel_edges(cube).ravel()
        values = np.zeros(len(cube)) if pixels is None else _mean(cube.isel(pixels), ["y", "x"])
        set_points(self._steps, np.array([edges, values.repeat(2)]))
        label, power = style.with_power(style.with_unit("Brightness", style.unit_of(cube)), values)
        self.plot.yaxis.update(axis_label=label, formatter=style.ticks_over(power))
        self.plot.title.text = title

    def mark(self, velocity: float, chosen: Point | None) -> None:
        self._channel.location, self._range.visible = velocity, chosen is not None
        if chosen:
            self._range.update(left=chosen[0], right=chosen[1])
