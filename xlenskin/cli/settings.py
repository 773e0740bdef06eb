"""A settings file as the arguments of the library's own functions.

Each table's keys are read from a signature or a component's fields, so the two cannot drift apart.
"""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from astropy import units

import xlenskin

from ..accessor import CubeAccessor
from ..accessor.files import Preparation
from ..core.common import as_integer, check_choice, unknown_name
from ..core.errors import XlenskinError
from ..core.parameters import COMPONENT_TYPES
from ..data.sky import as_place
from ..disk.additions import Addition
from ..fitting.sizes import checked_sizes
from ..model.model import NAMED, SLOTS, Model, component
from ..model.stored import public_types
from ..response.psf import PSF
from ..simulation.profiles import Clump, Sersic
from .cluster_settings import FORMATS, Pool, ensemble_in
from .toml_file import read_toml

SETTINGS_VERSION = 1
Table = dict[str, Any]
QUANTITY = re.compile(r"\s*[-+−]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s+[^\d\s].*")
PATH_KEYS: tuple[str, ...] = (
    "noise",
    "mask",
    "keep",
    "exclude",
    "psf",
    "image",
    "start",
    "mesh",
    "primary_beam",
)
PATH_KEYS += ("x_path", "y_path", "path", "chain")
JOINT_TABLES = ("observations", "joint")
SUPPLIED = ("self", "source", "model", "fit")  # by the command line itself
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "cube": xlenskin.open_cube,
    "visibilities": xlenskin.open_visibilities,
    "empty_cube": xlenskin.empty_cube,
    **{name: getattr(CubeAccessor, name) for name in ("fit", "fit_moment", "sample", "simulate")},
}
STEPS = {
    name: method
    for name, method in inspect.getmembers(Preparation, inspect.isfunction)
    if not name.startswith("_") and "DataArray" in str(inspect.signature(method).return_annotation)
}
PSF_TYPES = {
    name.removeprefix("from_"): maker
    for name, maker in inspect.getmembers(PSF, inspect.ismethod)
    if not name.startswith("_") and name != "from_beam"
}
# A file cannot hold a Python function.
COMPONENTS: dict[str, Callable[..., Any]] = {
    name: getattr(kind, "from_fits", kind)
    for name, kind in public_types().items()
    if "function" not in inspect.signature(kind).parameters
}


def as_table(given: Any, name: str) -> Table:
    if not isinstance(given, dict):
        raise XlenskinError(f"{name} is {given!r}; give a table, such as {name} = {{ key = value }}.")
    return dict(given)


def _tables(given: Any, name: str) -> list[Table]:
    return [as_table(part, name) for part in (given if isinstance(given, list) else [given])]


def _kind(table: Table, key: str, name: str, known: Iterable[str], default: str | None = None) -> str:
    """Take from a table the key that says what it describes."""
    if (kind := table.pop(key, default)) is None:
        raise XlenskinError(f"{name} has no {key}; add one of: {', '.join(known)}.")
    check_choice(f"{name} {key}", kind, known)
    return kind


def _distribution(table: Table) -> Any:
    from scipy import stats

    name = table.pop("distribution")
    if not isinstance(family := getattr(stats, str(name), None), stats.rv_continuous):
        raise XlenskinError(
            f"Unknown distribution {name!r}; name a continuous one of scipy.stats, such as 'norm'."
        )
    shapes = (family.shapes or "").replace(",", " ").split()
    for key in table:
        check_choice(f"{name} key", key, [*shapes, "loc", "scale"])
    if missing := [key for key in shapes if key not in table]:
        raise XlenskinError(f"The distribution {name} needs {', '.join(missing)}; add that beside it.")
    return family(**table)


def _cosmology(given: Any) -> Any:
    from astropy import cosmology

    if isinstance(given, str):
        check_choice("cosmology", given, cosmology.available)
        return getattr(cosmology, given)
    for key in (table := as_table(given, "cosmology")):
        check_choice("cosmology key", key, ("H0", "Om0"))
    if len(table) < 2:
        raise XlenskinError("A cosmology needs both H0 and Om0, as in { H0 = 70, Om0 = 0.3 }.")
    return cosmology.FlatLambdaCDM(**table)


def _check_place(name: str) -> None:
    tables = ["version", "model", "prepare", "survey", *FUNCTIONS, *JOINT_TABLES]
    homes = [table for table, function in FUNCTIONS.items() if name in inspect.signature(function).parameters]
    if name not in tables and homes:
        raise XlenskinError(f"{name} stands outside any table; put it under [{homes[0]}].")
    check_choice("table", name, tables)


class Settings:
    """The checked contents of a file, or of none."""

    def __init__(self, path: str | None, given: Table | None = None, within: str = "") -> None:
        """`given` stands for the file's contents, if they are those of its table `within`."""
        self.path, self._within = Path(path or "").expanduser(), within
        if given is None:
            given = {} if path is None else read_toml(self.path)
        with self.blamed(""):
            if (version := as_integer(given.pop("version", 1), "version", 1, 10**6)) > SETTINGS_VERSION:
                raise XlenskinError(f"Version {version} is from a later xlenskin; upgrade xlenskin.")
            for name in given:
                _check_place(name)
            self.observations, self.joint = (as_table(given.pop(k, {}), k) for k in JOINT_TABLES)
            self.survey = as_table(given.pop("survey", {}), "survey")
            if self.joint and not self.observations:
                raise XlenskinError("[joint] needs an [observations.NAME] table for each observation.")
        self.has_model = "model" in given
        with self.blamed("model"):
            self.parts = {
                k: self._component(k, v) for k, v in as_table(given.pop("model", {}), "model").items()
            }
            if not any(isinstance(part, partial) for part in self.parts.values()):
                Model(**self.parts)  # refuses now what does not go together
        with self.blamed("prepare"):
            self.steps = [self._step(table) for table in _tables(given.pop("prepare", []), "prepare")]
        self.options: dict[str, Table] = {}
        for name, table in given.items():
            with self.blamed(name):
                self.options[name] = self._arguments(FUNCTIONS[name], as_table(table, name), SUPPLIED)

    def model(self, cube: xr.DataArray | None = None) -> Model:
        """The cube places any component that is read from maps."""
        with self.blamed("model"):
            return Model(**{k: v(cube=cube) if isinstance(v, partial) else v for k, v in self.parts.items()})

    def __getitem__(self, table: str) -> Table:
        return dict(self.options.get(table, {}))

    @contextmanager
    def blamed(self, table: str) -> Iterator[None]:
        table = ".".join(filter(None, (self._within, table)))
        try:
            yield
        except (ValueError, TypeError, OSError) as error:
            raise XlenskinError(f"{self.path}{f' [{table}]' if table else ''}: {error}") from error

    def _arguments(self, function: Callable[..., Any], table: Table, supplied: Iterable[str] = ()) -> Table:
        known = {
            k: v
            for k, v in inspect.signature(function).parameters.items()
            if k not in supplied and k[0] != "_"
        }
        for key in table:
            check_choice("key", key, known)
        if missing := [key for key, v in known.items() if v.default is v.empty and key not in table]:
            raise XlenskinError(f"Missing {', '.join(missing)}; add {'it' if len(missing) == 1 else 'them'}.")
        return {key: self.value(key, value) for key, value in table.items()}

    def _made(self, maker: Callable[..., Any], table: Table) -> Any:
        return maker(**self._arguments(maker, table))

    def value(self, key: str, given: Any) -> Any:
        if (
            isinstance(given, str)
            and key in PATH_KEYS
            and (file := self.path.parent / Path(given).expanduser()).exists()
        ):
            return str(file)
        readers: dict[str, Callable[[Any], Any]] = {
            "psf": self._psf,
            "cosmology": _cosmology,
            "departures": self._sizes,
            "center": lambda place: as_place(place) if isinstance(place, str) else place,
            "header": lambda cards: as_table(cards, key),
            "checkpoint": lambda name: str(self.path.parent / Path(name).expanduser()),
            "ensemble": partial(ensemble_in, self.path.parent),
            "models": lambda models: [self._cluster(table) for table in _tables(models, key)],
            "clumps": lambda clumps: tuple(self._made(Clump, table) for table in _tables(clumps, key)),
        }
        if key in readers:
            return readers[key](given)
        if isinstance(given, dict):
            if key == "brightness":
                return self._made(Sersic, given)
            return (
                _distribution(dict(given))
                if "distribution" in given
                else {k: self.value(k, v) for k, v in given.items()}
            )
        if isinstance(given, list):
            return tuple(self.value("", part) for part in given)
        if isinstance(given, str) and QUANTITY.fullmatch(given):
            try:
                return units.Quantity(" ".join(given.replace("−", "-").split()))
            except (ValueError, TypeError):
                raise XlenskinError(
                    f'{key} is {given!r}, whose unit is unknown; write it as in "0.2 arcsec".'
                ) from None
        return given

    def _sizes(self, given: Any) -> Any:
        """Its keys name departures, so that "psf" is no PSF here."""
        sizes = {k: self.value("", v) for k, v in given.items()} if isinstance(given, dict) else given
        checked_sizes(sizes)
        return sizes

    def _psf(self, given: Any) -> PSF:
        if isinstance(given, str):
            raise FileNotFoundError(
                f"psf is {given!r}, but there is no such file; give a FITS file, or a table such as "
                '{ type = "gaussian", fwhm = 0.6 }.'
            )
        table = as_table(given, "psf")
        arguments = self._arguments(maker := PSF_TYPES[_kind(table, "type", "psf", PSF_TYPES)], table)
        if isinstance(arguments.get("image"), str):
            from astropy.io import fits

            arguments["image"] = fits.getdata(arguments["image"])
        return maker(**arguments)

    def _step(self, table: Table) -> tuple[str, Table]:
        name = _kind(table, "step", "prepare", STEPS)
        return name, self._arguments(STEPS[name], table, ("self",))

    def _component(self, name: str, given: Any) -> Any:
        # A further deflector says its type; anything else under an unknown name is a misspelling.
        typed = str(given) in COMPONENTS or (isinstance(given, dict) and "type" in given)
        if name not in SLOTS and not typed:
            raise XlenskinError(f"{unknown_name('component', name, SLOTS)} A further deflector needs a type.")
        default = component(Model(), name)
        if isinstance(given, bool):
            return default if given else None
        table = {"type": given} if isinstance(given, str) else as_table(given, name)
        base = SLOTS.get(name, SLOTS["lens"])[0]
        allowed = base if name in SLOTS else (base, Addition)
        makers = {k: v for k, v in COMPONENTS.items() if issubclass(COMPONENT_TYPES[k], allowed)}
        makers = dict(NAMED.get(name, {})) | makers
        usual = next((kind.__name__ for kind in (type(default), base) if kind.__name__ in makers), None)
        maker = makers[_kind(table, "type", name, makers, usual)]
        try:
            if maker == FORMATS["fits"]:
                return self._cluster(table)
            arguments = self._arguments(maker, table)
        except ValueError as error:
            raise XlenskinError(f"{name}: {error}") from error
        return maker(**arguments)

    def _cluster(self, table: Table) -> Any:
        """The call that reads it, which waits for the cube."""
        maker = FORMATS[kind := _kind(table, "format", "cluster", FORMATS, "fits")]
        return (Pool if kind == "pooled" else partial)(maker, **self._arguments(maker, table, ("cube",)))
