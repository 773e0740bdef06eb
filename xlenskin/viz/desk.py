"""The workbench's page of data: a map and a spectrum to draw on, and the choices beside them."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from ..core.common import Array, XlenskinWarning
from ..core.errors import XlenskinError, explained
from ..data.labels import is_visibilities
from ..workflows.recipe import Recipe
from . import canvas, channels, drawing, layout
from .advice import for_the_page
from .choices import History
from .cubes import SAMPLED_VOXELS, line_channels
from .form import Form, group_of

# What a drag does in each mode, and the hint that says so.
MODES = {
    "Look": ("pan", "Click a pixel for its spectrum. Drag to pan, and scroll to zoom."),
    "Cut out": ("box", "Drag a box about the lens and its images."),
    "Mask": ("lasso", "Drag a loop about what the fit is to leave out."),
    "Lens": ("pan", "Click the lens's centre. The search will start there."),
    "Images": ("pan", "Click each image of one bright part of the source."),
    "Erase": ("pan", "Click a mask or a mark to erase it, or elsewhere to erase the box."),
}
ON_PIXELS = ("Cut out", "Mask")  # which visibilities do not have
DECADES = 2.0  # how far the colour scale's top can be moved, each way


class Desk:
    """Every gesture proposes a recipe. One that is refused changes nothing, and the page says why."""

    def __init__(self, history: History, on_change: Callable[[], None]) -> None:
        self.history, self._on_change, self._setting = history, on_change, False
        self.notes: list[str] = []
        recipe, opened, cube = history.now
        self.form = Form(recipe, opened, lambda name: self.act(self._choose, name, group=group_of(name)))
        self.map = canvas.Map(partial(self.act, self.click), partial(self.act, self.draw))
        self.spectrum = canvas.Spectrum(self._go_to, partial(self.act, self.drag_range))
        self._panes = [pn.pane.Bokeh(part.plot) for part in (self.map, self.spectrum)]
        modes = [mode for mode in MODES if mode not in ON_PIXELS or not is_visibilities(opened)]
        self.mode = pn.widgets.RadioButtonGroup(options=modes, stylesheets=layout.TABS, margin=5)
        self._hint = pn.widgets.StaticText(margin=(0, 10), stylesheets=layout.FIXED)
        self.undo = pn.widgets.Button(
            label="Undo", width=80, margin=5, on_click=lambda _: self.act(self._undo)
        )

        small = cube.size <= SAMPLED_VOXELS
        self._pixels: Any = ({}, "Mean of the field") if small else (None, "Click a pixel for its spectrum")
        self._line = line_channels(cube) if small else None
        first = channels.nearest_channel(cube["velocity"].values, float(np.mean(recipe.velocity or 0.0)))
        self.channel = pn.widgets.IntSlider(
            end=max(len(cube) - 1, 1),
            value=(self._line.start + self._line.stop - 1) // 2 if self._line else first,
            **channels.SLIDER | {"width": 160},
        )
        self.averaged = pn.widgets.Checkbox(label="Mean of the range", value=small, align="center")
        self.colours = pn.widgets.FloatSlider(
            label="Colour scale",
            start=-DECADES,
            end=DECADES,
            value=0.0,
            step=0.05,
            **channels.SLIDER | {"width": 130, "css_classes": ["colours"]},
        )
        self._drawn: dict[str, Any] = {}  # what the map and the spectrum were last drawn from
        self.channel.param.watch(lambda _: self.act(self._quietly, self.averaged, False), "value")
        for widget in (self.mode, self.averaged, self.colours):
            widget.param.watch(lambda _: None if self._setting else on_change(), "value")

    @property
    def recipe(self) -> Recipe:
        return self.history.now.recipe

    @property
    def cube(self) -> xr.DataArray:
        return self.history.now.cube

    def layout(self, *buttons: Any) -> pn.Row:
        """The buttons go above the fields, so that no message moves them from under a click."""
        self.channel.visible = self.averaged.visible = many = len(self.cube) > 1
        centre = pn.widgets.Button(label="Centre the line in the range", margin=5)
        centre.on_click(lambda _: self.act(self.centre))
        top = pn.Row(self.mode, self.channel, self.averaged, self.colours, stylesheets=layout.WRAPPED)
        plots = (pn.Column(pane, stylesheets=layout.REST) for pane in self._panes[: 1 + many])
        main = pn.Column(top, self._hint, pn.Row(*plots, stylesheets=layout.SPLIT), stylesheets=layout.REST)
        fields = pn.Column(*self.form.layout(centre, spectral=many), stylesheets=layout.ROOM)
        side = pn.Column(
            pn.Row(*buttons, self.undo, stylesheets=layout.PAIR), fields, stylesheets=layout.SIDE
        )
        return pn.Row(main, side, stylesheets=layout.SPLIT)

    def act(self, action: Callable[..., None], *arguments: Any, group: str | None = None) -> None:
        """A refusal stands beside the `group` of fields that caused it, or else among the notes."""
        if self._setting:
            return
        with warnings.catch_warnings(record=True) as caught:
            try:
                action(*arguments)
                self.form.refusals.pop(group or "", None)
                self.notes = [str(w.message) for w in caught if issubclass(w.category, XlenskinWarning)]
            except Exception as error:
                if group:
                    self.form.refusals[group] = for_the_page(explained(error))
                self.notes = [] if group else [explained(error)]
        self.form.show(self.recipe, self.history.now.opened)
        self._on_change()

    def show(self) -> None:
        """Catch up with the controls and with the recipe, which this page or another may have changed."""
        (recipe, opened, cube), (tool, hint) = self.history.now, MODES[self.mode.value]
        self.form.show(recipe, opened)
        self.undo.disabled = not (self.history.can_undo or self.form.refusals)
        self._hint.value = hint + " Drag across the spectrum to choose the range." * (len(cube) > 1)
        self.map.drag(tool)
        self.map.mark(recipe, drawing.grid_to_sky(cube))
        self.spectrum.mark(float(cube["velocity"][self._channel]), recipe.velocity)
        try:
            if self._is_new("spectrum", self._pixels):
                self.spectrum.show(cube, *self._pixels)
            if self._is_new("map", (self._channel, self.averaged.value, recipe.velocity)):
                self._show_map()
        except Exception as error:  # such as a file that has gone
            self.notes = [explained(error)]
        self.map.stretch(10.0**-self.colours.value)
        pn.io.push_notebook(*self._panes)

    def _is_new(self, part: str, choices: Any) -> bool:
        cube, old = self._drawn.get(part, (None, None))
        self._drawn[part] = self.cube, choices
        return cube is not self.cube or old != choices

    @property
    def _channel(self) -> int:
        return int(min(self.channel.value, len(self.cube) - 1))

    def _quietly(self, widget: Any, value: Any) -> None:
        self._setting, widget.value = True, value
        self._setting = False

    def _go_to(self, velocity: float) -> None:
        self._quietly(self.channel, channels.nearest_channel(self.cube["velocity"].values, velocity))
        self.act(self._quietly, self.averaged, False)

    def _show_map(self) -> None:
        part, chosen = self.cube.isel(velocity=[self._channel]), self.recipe.velocity
        self.channel.label = title = channels.slider_title(part, 0)
        if self.averaged.value and (chosen or self._line):
            part = self.cube.sel(velocity=slice(*chosen)) if chosen else self.cube.isel(velocity=self._line)
            low, high = map(channels.velocity_label, part["velocity"].values[[0, -1]])
            title = f"Mean from {low} to {high} km/s"
        self.map.show(part, title if len(self.cube) > 1 else "")

    def _adopt(self, recipe: Recipe) -> None:
        before = self.cube
        self.history.adopt(recipe)
        if self.cube["velocity"][0] != before["velocity"][0]:  # go to where the line is now said to be
            middle = float(np.mean(self.recipe.velocity or 0.0))
            self._quietly(self.channel, channels.nearest_channel(self.cube["velocity"].values, middle))

    def _undo(self) -> None:
        """What was refused goes first."""
        if not self.form.refusals:
            self.history.undo()
        self.form.refusals.clear()

    def _choose(self, name: str) -> None:
        self._adopt(self.form.asked(name, self.recipe))

    def centre(self) -> None:
        """For the line in the menu, even if the old redshift had that refused."""
        line = self.form.fields["line"].value
        opening = self.recipe.opening | ({"line": line} if self.form.differs("line") else {})
        redshift = drawing.centring_redshift(self.recipe, self.history.now.opened, opening.get("line"))
        self._adopt(replace(self.recipe, opening=opening | {"redshift": redshift}))
        self.form.refusals.pop("line", None)

    def drag_range(self, low: float, high: float) -> None:
        self._adopt(drawing.with_range(self.recipe, self.history.now.opened, low, high))

    def draw(self, corners: Array) -> None:
        if self.mode.value == "Mask":
            self._adopt(drawing.with_mask(self.recipe, self.cube, corners))
        elif self.mode.value == "Cut out":
            self._adopt(
                drawing.with_box(self.recipe, self.cube, pixels := drawing.pixels_in(self.cube, corners))
            )
            self._pixels = pixels, "Mean of the box"

    def click(self, place: Array) -> None:
        (point,), pixel = canvas.rounded_points(place), drawing.pixels_in(self.cube, place)
        if self.mode.value == "Erase":
            self._adopt(drawing.erased(self.recipe, self.cube, place))
        elif not self.cube.isel(pixel).size:
            return
        elif self.mode.value in ("Lens", "Images") and self.recipe.unlensed:
            raise XlenskinError(
                "The model has no lens, so there is nothing to mark; choose one in the Lens menu."
            )
        elif self.mode.value == "Lens":
            self._adopt(replace(self.recipe, lens=point))
        elif self.mode.value == "Images":
            self._adopt(replace(self.recipe, images=tuple(dict.fromkeys([*self.recipe.images, point]))))
        elif self.mode.value == "Look":
            self._pixels = pixel, "Pixel at ({:.2f}″, {:.2f}″)".format(*point)
