"""Curves of no set form: values on knots, and the user's own function."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from ..core.checksums import Checksums, checksums_of, reproduces, trial_values
from ..core.common import Array, as_number
from ..core.errors import XlenskinError
from ..core.parameters import Parameter, Prior, Setting, read_sequence, read_setting, read_settings, restored
from .curves import NOT_NEGATIVE, PROBE_RADII, Curve, DispersionCurve, RotationCurve

MAX_KNOTS = 100  # each is a free parameter; no data resolve more
DIGEST_RADII = np.geomspace(0.03, 30, 13)  # kpc: all that version 1 files know a function by


class _Knots(Curve, base=True):
    radii: Any
    values: Any = None

    _symbol: ClassVar[str]
    _highest: ClassVar[float]

    def __post_init__(self) -> None:
        kind = type(self).__name__
        given = read_sequence(self.radii, f"{kind}'s radii", "[0.5, 1, 2, 4]")
        radii = tuple(as_number(radius, "kpc", f"A radius of {kind}") for radius in given)
        if not 0 < len(radii) <= MAX_KNOTS or radii[0] <= 0 or np.any(np.diff(radii) <= 0):
            raise XlenskinError(f"{kind}'s radii must be 1 to {MAX_KNOTS} rising values above zero, in kpc.")
        vars(self)["radii"] = radii
        vars(self)["values"] = read_settings(self.values, self._declared(), f"{kind}'s values")

    def _declared(self) -> dict[str, Parameter]:
        knot = Parameter("km/s", limits=NOT_NEGATIVE, usual=(0.0, self._highest))
        return {f"{self._symbol}_{n}": knot for n in range(1, len(self.radii) + 1)}

    def _settings(self) -> dict[str, Setting]:
        return dict(zip(self._declared(), self.values, strict=True))


class KnotRotation(_Knots, RotationCurve):
    """Straight lines from V(0) = 0 through v_1, v_2 …, level past the last.

    Parameters
    ----------
    radii : list, kpc
        Keep them a resolution element apart, and within the light.
    values : list, km/s
        An entry for each knot, as any field takes; by default all are free.

    Examples
    --------
    >>> curve = xl.KnotRotation(radii=[1, 2, 4], values=[None, (100, 300), 220])
    """

    _symbol, _highest = "v", 1500.0

    def _function(self, radius: Array, **speeds: float) -> Array:
        return np.interp(radius, (0.0, *self.radii), (0.0, *speeds.values()))

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        return [dict(zip(self._declared(), level * np.tanh(np.divide(self.radii, 0.4 * size)), strict=True))]


class KnotDispersion(_Knots, DispersionCurve):
    """Straight lines through sigma_1, sigma_2 …, level before the first and past the last.

    Parameters
    ----------
    radii : list, kpc
    values : list, km/s
        An entry for each knot, as any field takes; by default all are free.

    Examples
    --------
    >>> model = xl.Model(dispersion=xl.KnotDispersion(radii=[1, 3]))
    """

    _symbol, _highest = "sigma", 500.0

    def _function(self, radius: Array, **dispersions: float) -> Array:
        return np.interp(radius, self.radii, tuple(dispersions.values()))

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        return [dict.fromkeys(self._declared(), level)]


# A saved fit holds no code. It finds its function among those that this process has been given.
_KNOWN: list["_Function"] = []


@dataclass(frozen=True, repr=False)
class _Function:
    name: str
    digest: str  # of a few of its values
    checksums: Checksums  # of its values across the priors; empty in a version 1 file
    given: Callable[..., Array] | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return self.name

    def _matches(self) -> list["_Function"]:
        if self.checksums:
            return [one for one in _KNOWN if reproduces(partial(one, PROBE_RADII), self.checksums)][-1:]
        return list({one.checksums: one for one in _KNOWN if one.digest == self.digest}.values())

    @cached_property
    def found(self) -> "_Function":
        if self.given:
            return self
        if len(matches := self._matches()) == 1:
            return matches[0]
        raise XlenskinError(
            f"This fit uses a function of your own, {self.name!r}, and a saved fit holds no code. "
            + ("Several here could be it, so start a new process. " if matches else "")
            + "Build its CustomRotation or CustomDispersion again, with the same function and "
            "parameters, first."
        )

    def __call__(self, radius: Array, /, **arguments: float) -> Array:
        call: Any = self.found.given
        return np.broadcast_to(call(radius, **arguments), np.shape(radius)).astype(float)


def _tried_out(call: Any, settings: Mapping[str, Any], kind: str) -> _Function:
    try:
        inspect.signature(call).bind(DIGEST_RADII, **settings)
    except TypeError as error:
        raise XlenskinError(
            f"{kind}'s function must take the radius in kpc, then {list(settings)} by name: {error}."
        ) from None
    values = {k: 0.6 * s.low + 0.4 * s.high if isinstance(s, Prior) else s for k, s in settings.items()}
    speeds = call(DIGEST_RADII, **values)
    if (
        hasattr(speeds, "unit")
        or np.shape(speeds) not in ((), DIGEST_RADII.shape)
        or not np.isfinite(speeds).all()
    ):
        raise XlenskinError(f"{kind}'s function must return a finite, plain number of km/s for each radius.")
    digest = hashlib.sha256(" ".join([*settings, *(f"{speed:.7g}" for speed in np.ravel(speeds))]).encode())
    function = _Function(getattr(call, "__name__", "function"), digest.hexdigest(), (), call)
    checksums = checksums_of(partial(function, PROBE_RADII), trial_values({}, settings))
    function = replace(function, checksums=checksums)
    if not any(one == function and one.given is call for one in _KNOWN):
        _KNOWN.append(function)
    return function


class _Custom(Curve, base=True):
    function: Any
    parameters: Any = ()

    _holds_code = True

    def __post_init__(self) -> None:
        kind, given = type(self).__name__, dict(self.parameters)
        settings = {k: read_setting(given[k], Parameter(""), f"{kind}'s {k}") for k in given}
        for name in (name for name, setting in settings.items() if setting is None):
            raise XlenskinError(
                f"{kind}'s {name} has no default prior; give a number, (low, high) or a distribution."
            )
        vars(self)["parameters"] = tuple(settings.items())
        if not isinstance(self.function, _Function):
            vars(self)["function"] = _tried_out(self.function, settings, kind)

    def _declared(self) -> dict[str, Parameter]:
        return {name: Parameter("") for name, _ in self.parameters}

    def _settings(self) -> dict[str, Setting]:
        return dict(self.parameters)

    def _function(self, radius: Array, /, **arguments: float) -> Array:
        return self.function(radius, **arguments)

    def _stored(self) -> dict[str, Any]:
        parameters = [(name, asdict(s) if isinstance(s, Prior) else s) for name, s in self.parameters]
        return {"function": [self.function.name, self.function.digest], "parameters": parameters}

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> Self:
        name, digest = stored["function"]
        function: Any = _Function(name, digest, restored(stored.get("witness", [])))
        with suppress(ValueError):  # a fit's tables and plots need no function
            function = function.found.given
        return cls(function=function, parameters=restored(stored["parameters"]))


class CustomRotation(_Custom, RotationCurve):
    """V = `function(radius, **parameters)`.

    Parameters
    ----------
    function : callable
        From an array of radii in kpc to km/s.
    parameters : mapping
        A number, (low, high) or a distribution for each further argument. A fit starts from the middle of
        each prior, unless `start=` says otherwise.

    Examples
    --------
    >>> def rising(radius, top, scale):
    ...     return top * radius / (radius + scale)
    >>> curve = xl.CustomRotation(function=rising, parameters={"top": (50, 400), "scale": (0.1, 5)})
    """


class CustomDispersion(_Custom, DispersionCurve):
    """σ = `function(radius, **parameters)`.

    Parameters
    ----------
    function, parameters
        As for `CustomRotation`.

    Examples
    --------
    >>> def peaked(radius, level):
    ...     return level * (1 + 1 / (1 + radius**2))
    >>> curve = xl.CustomDispersion(function=peaked, parameters={"level": (5, 100)})
    """
