"""One declaration for each parameter, and the components that hold them."""

import dataclasses
import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
from astropy import units

from .common import Array, as_number, unknown_name
from .errors import XlenskinError

PRIOR_TAIL = 1e-9  # the probability cut from each end of a distribution to give it finite bounds


@dataclass(frozen=True)
class Parameter:
    """What a parameter is. Its checks, default prior, fitted coordinate and table row follow from this."""

    unit: str
    limits: tuple[float, float] = (-math.inf, math.inf)  # the physical range
    usual: tuple[float, float] = (-1.0, 1.0)  # the default prior, in multiples of `scale`
    scale: str = ""  # the scale of the data that `usual` counts in: "x", "y", "size", "radius" …
    period: float | None = None
    log: bool = False  # a positive scale, fitted by its logarithm
    exclusive: bool = False  # whether the limits themselves are unphysical
    start: float | None = None  # where a fit begins if the data suggest nothing
    # What it is to a deflector: its centre "x" or "y"; its "einstein_radius", or another "mass" scale; its
    # "position_angle", and the "axis_ratio" or "strength" without which that angle means nothing.
    role: str = ""
    searched: bool = False  # whether the blind search varies it
    lesser: tuple[float, float] | None = None  # `usual`, for a deflector beside the main lens
    spread: float | None = None  # the default prior's width about `start`; for a scale, in its logarithm

    def length(self, value: float) -> float:
        """The length of the vector that this forms with its angle. The function is its own inverse."""
        return (1 - value) / (1 + value) if self.role == "axis_ratio" else value

    def allows(self, value: float) -> bool:
        low, high = self.limits
        if self.log and value <= 0:
            return False
        return low < value < high if self.exclusive else low <= value <= high

    def checked(self, value: Any, name: str) -> float:
        number = as_number(value, self.unit, name)
        if not self.allows(number):
            low, high = self.limits
            ends = "()" if self.exclusive else "(]" if self.log else "[]"
            raise XlenskinError(
                f"{name} is {value}, outside its physical range; give a value in "
                f"{ends[0]}{low:g}, {high:g}{ends[1]} {self.unit}".rstrip()
                + "."
            )
        return number


def _continuous(name: Any) -> Any:
    from scipy import stats  # slow to import, and rarely needed

    if not isinstance(family := getattr(stats, str(name), None), stats.rv_continuous):
        raise XlenskinError(
            f"A prior names {name!r}, which is not a continuous distribution of scipy.stats. If it comes "
            "from a saved file, that file has been altered; fit again."
        )
    return family


@dataclass(frozen=True)
class Prior:
    """Flat between two bounds, or a `scipy.stats` distribution cut to them."""

    low: float
    high: float
    distribution: str | None = None
    arguments: tuple[tuple[str, float], ...] = ()

    def __post_init__(self) -> None:
        if self.distribution is not None:
            _continuous(self.distribution)  # a saved fit may name anything

    def frozen(self) -> Any:
        return _continuous(self.distribution)(**dict(self.arguments))

    def __repr__(self) -> str:
        if self.distribution is None:
            return f"({self.low}, {self.high})"
        return f"{self.distribution}({', '.join(f'{k}={v}' for k, v in self.arguments)})"


def restored(stored: Any) -> Any:
    """A field from its JSON form, in which a prior is a dict and a tuple is a list."""
    if isinstance(stored, dict):
        return Prior(**{name: restored(part) for name, part in stored.items()})
    return tuple(map(restored, stored)) if isinstance(stored, list) else stored


Setting = float | Prior | None  # fixed, free with this prior, or free with a prior from the data


def declare(unit: str, *, default: float | None = None, **description: Any) -> Any:
    """A component's field. It is free unless it has a default or is given a number."""
    return dataclasses.field(default=default, metadata={"parameter": Parameter(unit, **description)})


def position(axis: str) -> Any:
    return declare("arcsec", scale=axis, role=axis, searched=True)


def angle(period: float, *, searched: bool = True) -> Any:
    turn = (0.0, period)
    return declare("deg", usual=turn, period=period, start=0.0, role="position_angle", searched=searched)


def positive(unit: str, usual: tuple[float, float], **description: Any) -> Any:
    return declare(unit, limits=(0.0, math.inf), usual=usual, log=True, **description)


def _distribution_prior(given: Any, parameter: Parameter, name: str) -> Prior:
    from scipy import stats

    family: Any = given.dist
    named = getattr(stats, str(getattr(family, "name", "")), None)
    if not (isinstance(named, stats.rv_continuous) and type(named) is type(family)):
        raise XlenskinError(
            f"The prior of {name} cannot be saved; use a continuous distribution of scipy.stats."
        )
    keywords = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    arguments = dict(zip(keywords, given.args, strict=False)) | given.kwds
    if np.ndim(given.median()) or np.isnan(given.median()):
        raise XlenskinError(
            f"The prior of {name} has invalid arguments {arguments}; give one valid number each."
        )
    low = max(float(given.ppf(PRIOR_TAIL)), parameter.limits[0])
    high = min(float(given.isf(PRIOR_TAIL)), parameter.limits[1])
    if not low < high:
        raise XlenskinError(
            f"The prior of {name} has no weight in its physical range {parameter.limits}; move it."
        )
    return Prior(low, high, family.name, tuple(sorted((k, float(v)) for k, v in arguments.items())))


def read_setting(given: Any, parameter: Parameter, name: str) -> Setting:
    """What the user put in a field, checked and in the parameter's unit."""
    if given is None or isinstance(given, Prior):
        return given
    if hasattr(given, "dist"):
        return _distribution_prior(given, parameter, name)
    if hasattr(given, "logpdf"):
        raise XlenskinError(
            f"The prior of {name} must be a frozen distribution, such as scipy.stats.norm(2, 0.1)."
        )
    if not (
        isinstance(given, tuple | list) or (isinstance(given, np.ndarray | units.Quantity) and given.ndim)
    ):
        return parameter.checked(given, name)
    if len(given) != 2:
        raise XlenskinError(f"{name} is {given!r}; give one number to fix it, or (low, high) to bound it.")
    closed = dataclasses.replace(parameter, exclusive=False, log=False)
    low, high = (closed.checked(end, f"A bound of {name}") for end in given)
    if low >= high:
        wrap = f" To span zero, start below it, as in (-10, 10) {parameter.unit}." if parameter.period else ""
        raise XlenskinError(
            f"{name} has bounds ({low:g}, {high:g}); give (low, high) with low below high.{wrap}"
        )
    return Prior(low, high)


def read_sequence(given: Any, name: str, example: str) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or not np.iterable(given):
        raise XlenskinError(f"{name} is {given!r}; give a list, such as {example}.")
    return list(given)


def read_settings(given: Any, declared: Mapping[str, Parameter], name: str) -> tuple[Setting, ...]:
    """A field that holds a list of parameters. Nothing leaves them all free."""
    entries = [None] * len(declared) if given is None else read_sequence(given, name, "[None, 2, (1, 3)]")
    if len(entries) != len(declared):
        raise XlenskinError(
            f"{name} has {len(entries)} entries; give a list of {len(declared)}, each None (free), "
            "a number (fixed), (low, high) or a distribution."
        )
    pairs = zip(entries, declared.values(), strict=True)
    return tuple(read_setting(entry, parameter, f"An entry of {name}") for entry, parameter in pairs)


# Each class enters itself, by name. A user's may share a name, with ours or with each other.
COMPONENT_TYPES: dict[str, type["Component"]] = {}
OWN_TYPES: list[type["Component"]] = []


@dataclass_transform(kw_only_default=True, frozen_default=True)
class _Record:
    """Every subclass is a frozen dataclass, whose parameters need no annotation."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        declared = {name: Any for name, field in vars(cls).items() if isinstance(field, dataclasses.Field)}
        annotated = inspect.get_annotations(cls)
        cls.__annotations__ = annotated if declared.keys() <= annotated.keys() else declared | annotated
        dataclass(frozen=True, kw_only=True, repr=False)(cls)


class Component(_Record):
    """A part of a model, whose fields are parameters. `base=True` marks a class that is only derived from."""

    _own: ClassVar[bool] = False  # whether the class is a user's
    _holds_code: ClassVar[bool] = False  # whether a field is a user's function

    def __init_subclass__(cls, *, base: bool = False) -> None:
        super().__init_subclass__()
        cls._own = cls.__module__.partition(".")[0] != "xlenskin"
        if cls._own:
            OWN_TYPES.append(cls)
        elif not base:
            COMPONENT_TYPES[cls.__name__] = cls

    def __new__(cls, *unnamed: Any, **given: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        public = [name for name in known if not name.startswith("_")]
        if unnamed:
            raise XlenskinError(f"Give {cls.__name__}'s fields by name: {', '.join(public)}.")
        for name in given.keys() - known:
            raise XlenskinError(unknown_name(f"{cls.__name__} field", name, public))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name, parameter in Component._declared(self).items():
            if name in self._tied():
                continue
            setting = read_setting(getattr(self, name), parameter, f"{type(self).__name__}'s {name}")
            object.__setattr__(self, name, setting)

    def __repr__(self) -> str:
        given = [f.name for f in dataclasses.fields(self) if f.repr and getattr(self, f.name) != f.default]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"

    def _declared(self) -> dict[str, Parameter]:
        return {
            f.name: f.metadata["parameter"] for f in dataclasses.fields(self) if "parameter" in f.metadata
        }

    def _tied(self) -> dict[str, str]:
        """The fields that are no parameters, each with the name of the component whose value it takes."""
        return {}

    def _settings(self) -> dict[str, Setting]:
        return {name: getattr(self, name) for name in self._declared()}

    def _output(self, **values: float) -> Array:
        """What the component's code gives at set places, by which a user's class is known again."""
        return np.zeros(1)

    def _stored(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> Self:
        return cls(**{name: restored(field) for name, field in stored.items()})


def shortest_change(change: Array, parameters: Iterable[Parameter]) -> Array:
    """The changes (…, parameter) of some parameters, with each angle's less its whole turns."""
    periods = np.array([parameter.period or 1e300 for parameter in parameters])
    return change - periods * np.round(change / periods)
