"""The workbench's fields and menus, and the recipe that they ask for."""

import html
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import panel as pn
import xarray as xr

from ..core.common import as_number
from ..core.errors import XlenskinError
from ..core.lines import LINES
from ..core.unit_text import quantity_from_text
from ..data.labels import Setup, is_visibilities, read_setup
from ..workflows.recipe import Recipe, Table, model_menus
from . import layout, style

# Each one's name, and the unit of a bare number.
NUMBERS = {
    "redshift": ("Redshift", ""),
    "resolving_power": ("Resolving power", ""),
    "fwhm": ("FWHM", "arcsec"),
    "beta": ("β", ""),
    "core_fwhm": ("Core", "arcsec"),
    "halo_fwhm": ("Halo", "arcsec"),
    "strehl": ("Strehl", ""),
}
GIVEN, STAR = "given", "star"
PSF_KINDS = {"Gaussian": "gaussian", "core and halo": "core_halo", "Moffat": "moffat", "star's file": STAR}
PSF_FIELDS = {
    GIVEN: (),
    "gaussian": ("fwhm",),
    "core_halo": ("core_fwhm", "halo_fwhm", "strehl"),
    "moffat": ("fwhm", "beta"),
    STAR: (STAR,),
}
PSF_SHAPE = ("fwhm", "beta", "core_fwhm", "halo_fwhm", "strehl", STAR)
# Fields that are judged together, since one may be right only once another has changed too.
GROUPS = {"line": ("line", "redshift"), "psf": ("psf", *PSF_SHAPE), "resolving_power": ("resolving_power",)}
METHODS = {"lens and disc": "fit", "lens alone": "fit_moment"}
AS_GIVEN = "as in the settings"
SHARING: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": (2, 5), "min_width": 0}
REFUSED = [f".bk-input {{border-color: {style.VERMILION} !important; background-color: #fdf0e3 !important}}"]
DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def read_number(text: str, name: str, unit: str) -> float:
    """All of the text counts: a number, with a unit or without, as in a settings file."""
    text = text.strip().replace("−", "-")
    if not text:
        raise XlenskinError(f"{name} is empty; type a number.")
    quantity = quantity_from_text(text)
    if not DECIMAL.fullmatch(text) and (quantity is None or not quantity.unit.is_equivalent(unit)):
        wanted = "an angle, such as 0.3 or 300 mas" if unit else "a plain number, with no comma"
        raise XlenskinError(f"{name} is “{text}”; type {wanted}.")
    number = as_number(float(text) if DECIMAL.fullmatch(text) else quantity, unit, name)
    return float(f"{number:.15g}")  # without the conversion's last bit


def _text(value: Any) -> str:
    return "" if value is None else value if isinstance(value, str) else f"{value:.15g}"


def group_of(name: str) -> str | None:
    return next((group for group, names in GROUPS.items() if name in names), None)


class Form:
    """What was refused stays as it was typed, above the reason, while the recipe keeps its old value."""

    def __init__(self, recipe: Recipe, opened: xr.DataArray, on_change: Callable[[str], None]) -> None:
        self.refusals: dict[str, str] = {}  # by group
        self._shown: Table = {}
        self._setting = False
        setup = read_setup(replace(recipe, opening={}).opened() if recipe.opening else opened) or Setup()
        lines = list(dict.fromkeys([style.plain(setup.line or ""), *LINES]))
        kinds = ({f"as given: {style.plain(setup.psf.kind)}": GIVEN} if setup.psf else {}) | PSF_KINDS
        fields: dict[str, Any] = {
            "line": pn.widgets.Select(label="Line", options=lines, **SHARING),
            "psf": pn.widgets.Select(label="PSF", options=kinds, **SHARING),
            STAR: pn.widgets.TextInput(label="The star's FITS file", placeholder="its path", **SHARING),
            "continuum": pn.widgets.Checkbox(label="Subtract the continuum outside the range", margin=5),
            "method": pn.widgets.Select(label="Fit the", options=METHODS, **SHARING),
        }
        for name, (label, unit) in NUMBERS.items():
            fields[name] = pn.widgets.TextInput(label=label + " (″)" * bool(unit), **SHARING)
        fields["fwhm"].placeholder = "0.3, or 300 mas"
        for slot, menu in model_menus().items():
            options = [AS_GIVEN] * (slot in recipe.origin.parts) + list(menu)
            fields[slot] = pn.widgets.Select(label=slot.capitalize(), options=options, **SHARING)
        for name, widget in fields.items():
            widget.css_classes = [name]
            widget.param.watch(lambda _, name=name: None if self._setting else on_change(name), "value")
        self.fields, self._has_pixels = fields, not is_visibilities(opened)
        self._reasons = {
            group: pn.pane.HTML(css_classes=[f"refused-{group}"], stylesheets=layout.NOTE, margin=(0, 5))
            for group in GROUPS
        }

    def layout(self, centre: Any, *, spectral: bool) -> list[Any]:
        def row(*names: str) -> pn.Row:
            return pn.Row(*(self.fields[name] for name in names), stylesheets=layout.PAIR)

        rows = []
        if spectral:
            rows += [row("line", "redshift"), self._reasons["line"], centre, self.fields["continuum"]]
        if self._has_pixels:
            rows += [row("psf", *["resolving_power"] * spectral), self._reasons["resolving_power"]]
            rows += [row(*PSF_SHAPE), self._reasons["psf"]]
        return [*rows, row("method", "lines"), row("lens", "shear"), row("rotation", "dispersion")]

    def _values(self, recipe: Recipe, opened: xr.DataArray) -> Table:
        setup, psf = read_setup(opened) or Setup(), recipe.opening.get("psf", {})
        shape = {"type": STAR, STAR: psf} if isinstance(psf, str) else psf
        values: Table = {name: _text(shape.get(name)) for name in PSF_SHAPE}
        values["psf"] = shape.get("type", self.fields["psf"].values[0])
        values["line"] = recipe.opening.get("line", self.fields["line"].options[0])
        values |= {"redshift": _text(setup.redshift), "resolving_power": _text(setup.resolving_power)}
        values |= {"continuum": recipe.continuum, "method": recipe.method}
        for slot, menu in model_menus().items():
            chosen = (name for name, entry in menu.items() if entry == recipe.entries.get(slot))
            values[slot] = next(chosen, self.fields[slot].options[0])
        return values

    def show(self, recipe: Recipe, opened: xr.DataArray) -> None:
        self._shown, self._setting = self._values(recipe, opened), True
        for name, value in self._shown.items():
            if group_of(name) not in self.refusals:
                self.fields[name].value = value
        self._setting = False
        self.fields["shear"].disabled = recipe.unlensed
        for name in PSF_SHAPE:
            self.fields[name].visible = name in PSF_FIELDS[self.fields["psf"].value]
        for group, reason in self._reasons.items():
            reason.visible = group in self.refusals
            reason.object = (
                html.escape(f"{self.refusals[group]} {self._kept(group)}") if reason.visible else ""
            )
            for name in GROUPS[group]:
                self.fields[name].stylesheets = REFUSED if reason.visible and self.differs(name) else []

    def differs(self, name: str) -> bool:
        return bool(self.fields[name].value != self._shown[name])

    def _kept(self, group: str) -> str:
        old = [self._shown[name] for name in GROUPS[group] if self._shown[name] and name != "psf"]
        return f"Undo returns to {', '.join(old)}." if old else ""

    def _psf(self) -> Table | str | None:
        if (kind := self.fields["psf"].value) == GIVEN:
            return None
        if kind != STAR:
            numbers = {
                name: read_number(self.fields[name].value, *NUMBERS[name]) for name in PSF_FIELDS[kind]
            }
            return {"type": kind} | numbers
        if not (path := self.fields[STAR].value.strip()):
            raise XlenskinError(
                "Type the path of a FITS image of a star, on the machine that holds the data."
            )
        return str(Path(path).expanduser().absolute())

    def _opening(self, group: str) -> Table:
        """What the group's fields change. None leaves it to the file and the settings."""
        if group == "psf":
            return {"psf": self._psf()}
        typed = {name: self.fields[name].value for name in GROUPS[group] if self.differs(name)}
        if typed.get("line") == self.fields["line"].options[0]:
            typed["line"] = ""
        return {
            name: None if not text.strip() else read_number(text, *NUMBERS[name]) if name in NUMBERS else text
            for name, text in typed.items()
        }

    def asked(self, name: str, recipe: Recipe) -> Recipe:
        """The recipe with what this field, and any of its group, now hold."""
        value = self.fields[name].value
        if group := group_of(name):
            opening = recipe.opening | self._opening(group)
            return replace(
                recipe, opening={key: given for key, given in opening.items() if given is not None}
            )
        if name not in model_menus():
            return replace(recipe, **{name: value})
        parts = {slot: entry for slot, entry in recipe.parts.items() if slot != name}
        changed = value != self.fields[name].options[0]
        return replace(recipe, parts=parts | ({name: model_menus()[name][value]} if changed else {}))
