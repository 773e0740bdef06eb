"""From data to a fit as plain choices, which can be run, or written as Python or as a settings file."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import xarray as xr

from ..lens.deflectors import PowerLaw, Shear
from ..lens.images import ImagePositions
from ..model.model import NAMED, Model
from ..readers.cubes.open import open_cube
from ..readers.visibilities.open import open_visibilities
from ..response.psf import PSF
from .spelling import Code, call, program, toml

Table = dict[str, Any]
Point = tuple[float, float]
Step = tuple[str, Table]
READERS: dict[str, Any] = {"cube": open_cube, "visibilities": open_visibilities}
CLASSES: dict[str, Any] = {"lens": PowerLaw, "shear": Shear, "images": ImagePositions}


def model_menus() -> dict[str, Table]:
    """What each of a model's slots may hold, as settings write it. The first is `Model`'s default."""
    curves = {slot: {name: name for name in names} for slot, names in NAMED.items()}
    return {
        "lens": {"power law": True, "isothermal": {"slope": 2.0}, "none": False},
        "shear": {"external shear": True, "none": False},
        "rotation": {"arctan": "arctan"} | curves["rotation"],
        "dispersion": {"constant": "constant"} | curves["dispersion"],
        "lines": {"one line": False} | curves["lines"],
    }


def _component(slot: str, entry: Any) -> Any:
    if entry is False or isinstance(entry, str):
        return entry or None
    return CLASSES[slot](**({} if entry is True else entry))


def _psf(entry: Table | str) -> PSF | str:
    if isinstance(entry, str):
        return entry
    return getattr(PSF, entry["type"])(**{key: value for key, value in entry.items() if key != "type"})


def with_files_opened(options: Table, data: xr.DataArray) -> Table:
    """The options of a fit, in which settings may name a mask's file and an earlier fit's."""
    opened = dict(options)
    if isinstance(options.get("mask"), str):
        opened["mask"] = data.lenskin.mask(keep=options["mask"])["mask"].any("velocity").values
    if isinstance(options.get("start"), str):
        opened["start"] = xr.load_dataset(options["start"])
    return opened


@dataclass(frozen=True, eq=False)
class Origin:
    """Data, and what a settings file says of them: as arguments, and in `tables` as it was written."""

    data: str | xr.DataArray
    reader: str = "cube"
    steps: tuple[Step, ...] = ()
    parts: Table = field(default_factory=dict)  # of the model; those that the cube places are partials
    options: dict[str, Table] = field(default_factory=dict)  # by the table's name
    tables: Table = field(default_factory=dict)


@dataclass(frozen=True)
class Recipe:
    """Choices on top of an origin. Places are arcseconds west and north."""

    origin: Origin
    opening: Table = field(default_factory=dict)  # line, redshift, resolving_power and psf, as in settings
    velocity: Point | None = None
    continuum: bool = False  # whether it is subtracted, as measured outside `velocity`
    box: tuple[Point, Point] | None = None  # the centre and the size of a cut-out
    masks: tuple[tuple[Point, ...], ...] = ()
    lens: Point | None = None
    images: tuple[Point, ...] = ()
    parts: Table = field(default_factory=dict)  # entries of `model_menus`
    method: str = "fit"

    @property
    def _arguments(self) -> Table:
        chosen = {key: _psf(value) if key == "psf" else value for key, value in self.opening.items()}
        return self.origin.options.get(self.origin.reader, {}) | chosen

    @property
    def _steps(self) -> list[Step]:
        steps: list[Step] = [("cutout", {"center": self.box[0], "size": self.box[1]})] if self.box else []
        steps += [("mask", {"exclude": {"polygon": corners}}) for corners in self.masks]
        steps += [("subtract_continuum", self.line_channels)] if self.continuum else []
        return steps + ([("cutout", {"velocity": self.velocity})] if self.velocity else [])

    @property
    def line_channels(self) -> Table:
        return {"exclude": self.velocity} if self.velocity else {}

    @property
    def unlensed(self) -> bool:
        return not self.parts.get("lens", self.origin.parts.get("lens", True))

    @property
    def entries(self) -> Table:
        """The model's chosen parts. No lens means no shear, unless the settings ask for just that."""
        if not self.unlensed:
            return self.parts | ({"images": {"positions": self.images}} if self.images else {})
        if "lens" not in self.parts and "shear" in self.origin.parts:
            return self.parts
        return self.parts | {"shear": False} | ({"images": False} if "images" in self.origin.parts else {})

    @property
    def _parts(self) -> Table:
        return self.origin.parts | {slot: _component(slot, entry) for slot, entry in self.entries.items()}

    def _started(self, options: Table) -> Table:
        """The marked lens is where the search starts. It is no prior, so a careless click biases nothing."""
        if self.lens is None or self.unlensed:
            return options
        earlier = options["start"] if isinstance(options.get("start"), dict) else {}
        return options | {"start": earlier | {"lens_x": self.lens[0], "lens_y": self.lens[1]}}

    @property
    def _options(self) -> Table:
        return self._started(self.origin.options.get(self.method, {}))

    def opened(self) -> xr.DataArray:
        """The data, lazily, before anything that was drawn."""
        data: Any = self.origin.data
        if isinstance(data, str) or self.opening:
            data = READERS[self.origin.reader](data, **self._arguments)
        return _stepped(data, self.origin.steps)

    def run(self) -> xr.Dataset:
        data = _stepped(self.opened(), self._steps)
        model = Model(**{k: v(cube=data) if isinstance(v, partial) else v for k, v in self._parts.items()})
        return getattr(data.lenskin, self.method)(model, **with_files_opened(self._options, data))

    def script(self) -> str:
        """Data that came from no file are taken to be in a variable `cube`, which is left as it is."""
        named, name = isinstance(self.origin.data, str), "cube"
        source = self.origin.data if named else Code("cube")
        values: list[Any] = [call(f"xl.open_{self.origin.reader}", source, **self._arguments)]
        values = values if named or self.opening else []
        lines, target = [], "cube" if named else "ready"
        values += [*self.origin.steps, *self._steps]
        for value in values:
            made = value if isinstance(value, Code) else call(f"{name}.lenskin.{value[0]}", **value[1])
            lines.append(f"{(name := target)} = {made}")
        options = dict(self._options)
        if isinstance(options.get("mask"), str):
            kept = call(f"{name}.lenskin.mask", keep=options["mask"])
            options["mask"] = Code(f'{kept}["mask"].any("velocity").values')
        if isinstance(options.get("start"), str):
            options["start"] = call("xr.load_dataset", options["start"])
        lines.append(f"model = {call('xl.Model', **self._parts)}")
        lines.append(f"fit = {call(f'{name}.lenskin.{self.method}', Code('model'), **options)}")
        return program([*lines, "print(fit.lenskin.summary())"])

    def settings(self) -> str:
        given, reader = self.origin.tables, self.origin.reader
        steps = [*given.get("prepare", []), *({"step": name} | table for name, table in self._steps)]
        chosen = {
            reader: given.get(reader, {}) | self.opening,
            "prepare": steps,
            "model": given.get("model", {}) | self.entries,
            self.method: self._started(given.get(self.method, {})),
        }
        command = f"xlenskin fit DATA --settings THIS_FILE{' --moment' * (self.method == 'fit_moment')}"
        return f"# {command}\n" + toml(chosen | {k: v for k, v in given.items() if k not in chosen})


def _stepped(data: xr.DataArray, steps: Any) -> xr.DataArray:
    for name, arguments in steps:
        data = getattr(data.lenskin, name)(**arguments)
    return data
