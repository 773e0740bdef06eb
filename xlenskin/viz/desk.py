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
from ..core.lines import LINES
from ..data import arrays
from ..data.labels import Setup, is_visibilities, read_setup
from ..workflows.recipe import Recipe, model_menus
from . import canvas, channels, drawing, layout, style
from .cubes import SAMPLED_VOXELS

# What a drag does in each mode, and the hint that says so.
MODES = {
    "Look": (None, "Click a pixel for its spectrum. Drag to pan, and scroll to zoom."),
    "Cut out": ("box", "Drag a box about the lens and its images."),
    "Mask": ("lasso", "Drag a loop about what the fit is to leave out."),
    "Lens": (None, "Click the lens's centre. The search will start there."),
    "Images": (None, "Click each image of one bright part of the source."),
    "Erase": (None, "Click a mask or a mark to erase it, or elsewhere to erase the box."),
}
ON_PIXELS = ("Cut out", "Mask")  # which visibilities do not have
NUMBERS = {"redshift": "Redshift", "psf": "PSF FWHM (″)", "resolving_power": "Resolving power"}
METHODS = {"lens and disc": "fit", "lens alone": "fit_moment"}
AS_GIVEN = "as in the settings"
HALF: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": (2, 5), "min_width": 0}


def shown(recipe: Recipe, opened: xr.DataArray) -> xr.DataArray:
    data = opened.lenskin.subtract_continuum(**recipe.line_channels) if recipe.continuum else opened
    return arrays.as_cube(data.lenskin.dirty_cube() if is_visibilities(data) else data)


class Desk:
    """Every gesture proposes a recipe. One that is refused changes nothing, and `notes` say why."""

    def __init__(self, recipe: Recipe, opened: xr.DataArray, on_change: Callable[[], None]) -> None:
        self.recipe, self.opened, self.cube = recipe, opened, shown(recipe, opened)
        self.notes: list[str] = []
        self._on_change, self._setting = on_change, False
        self.map = canvas.Map(partial(self._guarded, self.click), partial(self._guarded, self.draw))
        self.spectrum = canvas.Spectrum(self._go_to, partial(self._guarded, self.drag_range))
        self._panes = [pn.pane.Bokeh(part.plot) for part in (self.map, self.spectrum)]
        modes = [mode for mode in MODES if mode not in ON_PIXELS or not is_visibilities(opened)]
        self.mode = pn.widgets.RadioButtonGroup(options=modes, stylesheets=layout.TABS, margin=5)
        self._hint = pn.widgets.StaticText(margin=(0, 10), stylesheets=layout.FIXED)
        self.channel = pn.widgets.IntSlider(end=1, **channels.SLIDER | {"width": 200})
        self.averaged = pn.widgets.Checkbox(label="Mean of the range", align="center")
        self.fields = self._fields()

        self._set_fields()
        small = self.cube.size <= SAMPLED_VOXELS
        self._pixels: Any = ({}, "Mean of the field") if small else (None, "Click a pixel for its spectrum")
        self._reload(0.0)
        self._set_mode()
        self.mode.param.watch(self._set_mode, "value")
        for widget in (self.channel, self.averaged):
            widget.param.watch(lambda _: self._guarded(self._show_map), "value")
        for name, widget in self.fields.items():
            widget.param.watch(lambda event, name=name: self._guarded(self.choose, name, event.new), "value")

    def _fields(self) -> dict[str, Any]:
        line = style.plain((read_setup(self.opened) or Setup()).line or "")
        fields: dict[str, Any] = {
            "line": pn.widgets.Select(label="Line", options=list(dict.fromkeys([line, *LINES])), **HALF)
        }
        for name, label in NUMBERS.items():
            fields[name] = pn.widgets.FloatInput(label=label, value=None, format="0.[000000]", **HALF)
            fields[name].disabled = name != "redshift" and is_visibilities(self.opened)
        fields["continuum"] = pn.widgets.Checkbox(label="Subtract the continuum outside the range", margin=5)
        fields["method"] = pn.widgets.Select(label="Fit the", options=METHODS, **HALF)
        for slot, menu in model_menus().items():
            options = [AS_GIVEN] * (slot in self.recipe.origin.parts) + list(menu)
            fields[slot] = pn.widgets.Select(label=slot.capitalize(), options=options, **HALF)
        for name, widget in fields.items():
            widget.css_classes = [name]
        return fields

    def _set_fields(self) -> None:
        """They show the recipe, so a refused choice springs back."""
        setup, recipe = read_setup(self.opened) or Setup(), self.recipe
        values = {"line": style.plain(setup.line or ""), "redshift": setup.redshift}
        values |= {"psf": recipe.opening.get("psf"), "resolving_power": setup.resolving_power}
        values |= {"continuum": recipe.continuum, "method": recipe.method}
        for slot, menu in model_menus().items():
            chosen = (name for name, entry in menu.items() if entry == recipe.parts.get(slot))
            values[slot] = next(chosen, self.fields[slot].options[0])
        self._setting = True
        for name, value in values.items():
            self.fields[name].value = value
        self.fields["psf"].placeholder = f"given: {setup.psf.kind}" if setup.psf else "needed"
        self._setting = False

    def layout(self, status: Any) -> pn.Row:
        many, fields = len(self.cube) > 1, self.fields
        self.channel.visible = self.averaged.visible = many
        centre = pn.widgets.Button(label="Centre the line in the range", margin=5)
        centre.on_click(lambda _: self._guarded(self.centre))
        pairs = [("method", "lines"), ("lens", "shear"), ("rotation", "dispersion")]

        def row(*names: str) -> pn.Row:
            return pn.Row(*(fields[name] for name in names), stylesheets=layout.PAIR)

        choices = [row("line", "redshift"), centre, fields["continuum"]] if many else []
        choices += [row("psf", "resolving_power"), *(row(*pair) for pair in pairs)]
        top = pn.Row(self.mode, self.channel, self.averaged, stylesheets=layout.FIXED)
        plots = (pn.Column(pane, stylesheets=layout.REST) for pane in self._panes[: 1 + many])
        main = pn.Column(top, self._hint, pn.Row(*plots, stylesheets=layout.SPLIT), stylesheets=layout.REST)
        side = pn.Column(pn.Column(*choices, status, stylesheets=layout.ROOM), stylesheets=layout.SIDE)
        return pn.Row(main, side, stylesheets=layout.SPLIT)

    def _guarded(self, action: Callable[..., None], *arguments: Any) -> None:
        if self._setting:
            return
        with pn.io.hold(), warnings.catch_warnings(record=True) as caught:
            try:
                action(*arguments)
                self.notes = [str(w.message) for w in caught if issubclass(w.category, XlenskinWarning)]
            except Exception as error:
                self.notes = [explained(error)]
            self._set_fields()
            self._mark()
            self._on_change()
        pn.io.push_notebook(*self._panes)

    def _set_mode(self, *_: Any) -> None:
        tool, hint = MODES[self.mode.value]
        self._hint.value = hint + " Drag across the spectrum to choose the range." * (len(self.cube) > 1)
        self.map.drag(tool)
        pn.io.push_notebook(*self._panes)

    def _go_to(self, velocity: float) -> None:
        self.channel.value = channels.nearest_channel(self.cube["velocity"].values, velocity)

    def _mark(self) -> None:
        self.map.mark(self.recipe, drawing.grid_to_sky(self.cube))
        self.spectrum.mark(float(self.cube["velocity"][self.channel.value]), self.recipe.velocity)

    def _show_map(self) -> None:
        part, chosen = self.cube.isel(velocity=[self.channel.value]), self.recipe.velocity
        self.channel.label = title = channels.slider_title(part, 0)
        if self.averaged.value:
            if chosen is None and self.cube.size > SAMPLED_VOXELS:
                raise XlenskinError("The mean of this whole cube would be slow; drag a range first.")
            part = self.cube.sel(velocity=slice(*chosen or (None,)))
            title = f"Mean of {len(part)} channels"
        self.map.show(part, title if len(self.cube) > 1 else "")

    def _show_spectrum(self, pixels: Any, title: str) -> None:
        self._pixels = pixels, title
        self.spectrum.show(self.cube, pixels, title)

    def _reload(self, velocity: float) -> None:
        self._setting, self.channel.end = True, max(len(self.cube) - 1, 1)
        self._go_to(velocity)
        self._setting = False
        self._show_spectrum(*self._pixels)
        self._show_map()
        self._mark()

    def _adopt(self, recipe: Recipe, opened: xr.DataArray) -> None:
        self.recipe, self.opened, self.cube = recipe, opened, shown(recipe, opened)
        self._reload(float(np.mean(recipe.velocity or 0.0)))

    def choose(self, name: str, value: Any) -> None:
        recipe = self.recipe
        if name == "method":
            self.recipe = replace(recipe, method=value)
        elif name == "continuum":
            self._adopt(replace(recipe, continuum=value), self.opened)
        elif name in model_menus():
            parts = {slot: entry for slot, entry in recipe.parts.items() if slot != name}
            changed = value != self.fields[name].options[0]
            self.recipe = replace(
                recipe, parts=parts | ({name: model_menus()[name][value]} if changed else {})
            )
        else:
            opening = {key: given for key, given in (recipe.opening | {name: value}).items() if given}
            opened = (recipe := replace(recipe, opening=opening)).opened()
            self._adopt(drawing.moved_range(recipe, self.opened, opened), opened)

    def centre(self) -> None:
        self.choose("redshift", drawing.centring_redshift(self.recipe, self.opened))

    def drag_range(self, low: float, high: float) -> None:
        recipe = drawing.with_range(self.recipe, self.opened, low, high)
        if recipe.continuum:
            return self._adopt(recipe, self.opened)
        self.recipe = recipe
        return self._show_map()

    def draw(self, corners: Array) -> None:
        if self.mode.value == "Mask":
            self.recipe = drawing.with_mask(self.recipe, self.cube, corners)
        elif self.mode.value == "Cut out":
            self.recipe = drawing.with_box(
                self.recipe, self.cube, pixels := drawing.pixels_in(self.cube, corners)
            )
            self._show_spectrum(pixels, "Mean of the box")

    def click(self, place: Array) -> None:
        (point,), pixel = canvas.rounded_points(place), drawing.pixels_in(self.cube, place)
        if self.mode.value == "Erase":
            self.recipe = drawing.erased(self.recipe, self.cube, place)
        elif not self.cube.isel(pixel).size:
            return
        elif self.mode.value == "Lens":
            self.recipe = replace(self.recipe, lens=point)
        elif self.mode.value == "Images":
            self.recipe = replace(self.recipe, images=tuple(dict.fromkeys([*self.recipe.images, point])))
        elif self.mode.value == "Look":
            self._show_spectrum(pixel, "Pixel at ({:.2f}″, {:.2f}″)".format(*point))
