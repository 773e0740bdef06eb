"""What every deflector is, ours or a user's."""

import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..core.checksums import quasi_random, trial_values
from ..core.common import Array, Values, check_choice
from ..core.errors import XlenskinError
from ..core.parameters import Component, Parameter, Prior, angle, declare, position, positive, read_setting
from .critical import jacobian
from .keywords import Profile

ROLES: dict[str, Callable[[], Any]] = {
    "x": lambda: position("x"),
    "y": lambda: position("y"),
    "einstein_radius": lambda: positive(
        "arcsec", (0.1, 2.0), scale="size", lesser=(0.001, 1.0), role="einstein_radius", searched=True
    ),
    "mass": lambda: positive("", (0.01, 5.0), lesser=(0.001, 2.5), role="mass", searched=True),
    "axis_ratio": lambda: declare(
        "", limits=(0.05, 1.0), usual=(0.2, 1.0), start=0.95, role="axis_ratio", searched=True, spread=0.25
    ),
    "strength": lambda: declare(
        "", limits=(0.0, 1.0), usual=(0.0, 0.5), start=0.01, role="strength", searched=True, spread=0.1
    ),
    "position_angle": lambda: angle(180),
}
TIED_ROLES = ("x", "y", "axis_ratio", "position_angle")  # such a field may name another deflector
# A spiral from 0.03″ to 30″, on which a user's deflector is tried out. Saved files rely on it.
_SPIRAL = np.geomspace(0.03, 30, 400) * np.exp(2j * np.pi * quasi_random(400, 1)[:, 0])
PROBE_POINTS = np.array([_SPIRAL.real, _SPIRAL.imag])
OFF_CENTRE = 1.234e-12  # arcsec: keeps a ray off a singular centre that is fixed on the grid
WORST_CURL = 0.1  # against the shear and convergence: a guess between interpolation's and a wrong sign's


class Deflector(Component, base=True):
    """The base of every mass that bends light. Derive from it to write your own.

    Declare each parameter with `Deflector.parameter`, and define ``deflection(self, west, north,
    **parameters)``. It takes arrays of arcseconds and a number for each parameter, and returns the
    deflection α = θ − β as (west, north), in arcseconds.

    A saved fit holds no code. To use it in a new process, define or import the class first; it is known
    by its name and by the deflections that it gives.

    Examples
    --------
    >>> import xlenskin as xl
    >>> class PointMass(xl.Deflector):
    ...     radius = xl.Deflector.parameter(role="einstein_radius")
    ...     x = xl.Deflector.parameter(role="x")
    ...     y = xl.Deflector.parameter(role="y")
    ...
    ...     def deflection(self, west, north, radius, x, y):
    ...         size = radius**2 / ((west - x) ** 2 + (north - y) ** 2)
    ...         return size * (west - x), size * (north - y)
    >>> PointMass(radius=(0.5, 2))
    PointMass(radius=(0.5, 2.0))
    """

    deflection: ClassVar[Callable[..., Any]]
    _whole_lens: ClassVar[bool] = False  # whether it can be the main lens without having a centre
    _stem: ClassVar[str] = "lens"  # its name in a model that comes from lenstronomy
    _readers: ClassVar[Mapping[str, Callable[[Values], Values]]] = {}  # fields, from lenstronomy's profiles

    @staticmethod
    def parameter(
        *,
        role: str | None = None,
        prior: tuple[float, float] | None = None,
        unit: str | None = None,
        limits: tuple[float, float] | None = None,
    ) -> Any:
        """Declare a parameter of a deflector.

        Parameters
        ----------
        role : str, optional
            What it means to the blind search, which varies only the parameters that have a role. "x" and
            "y" are the centre and "einstein_radius" its Einstein radius, in arcseconds. "mass" is any other
            positive number with which the deflection grows. "position_angle", in degrees east of north,
            repeats after 180°, and goes with an "axis_ratio" or with the "strength" of a shear.
        prior : (low, high), optional
            The flat prior that it has unless a model gives another. Needed for "mass", or without a role.
        unit : str, optional
            Its unit, for "mass" or without a role.
        limits : (low, high), optional
            Its physical range, whose ends may be infinite.

        Returns
        -------
        field
            To assign to a name in the body of the class.

        Examples
        --------
        >>> import xlenskin as xl
        >>> class Sheet(xl.Deflector):
        ...     kappa = xl.Deflector.parameter(prior=(-0.2, 0.2), limits=(-1, 1))
        ...
        ...     def deflection(self, west, north, kappa):
        ...         return kappa * west, kappa * north
        >>> Sheet(kappa=0.1).kappa
        0.1
        """
        if role is not None:
            check_choice("role", role, ROLES)
        found = ROLES[role]().metadata["parameter"] if role else Parameter("")
        if role not in (None, "mass") and unit not in (None, found.unit):
            raise XlenskinError(f"The role {role!r} has the unit {found.unit!r}, not {unit!r}; drop unit=.")
        if limits is not None and not (np.shape(limits) == (2,) and limits[0] < limits[1]):
            raise XlenskinError(f"limits is {limits!r}; give (low, high), such as (0, numpy.inf).")
        found = replace(found, unit=unit or found.unit, limits=tuple(limits or found.limits))
        if prior is not None or role in (None, "mass"):
            flat = read_setting(prior, found, "A deflector's prior")
            if not isinstance(flat, Prior) or flat.distribution:
                raise XlenskinError(f"This parameter's prior is {prior!r}; give prior=(low, high).")
            found = replace(found, usual=(flat.low, flat.high), scale="", lesser=None)
        return declare(**vars(found))

    def __post_init__(self) -> None:
        super().__post_init__()
        hosts = {role: host for field, (host, role) in self._borrowed().items() if field in self._tied()}
        if hosts.get("x") != hosts.get("y"):
            raise XlenskinError(f"{self!r} ties half of its centre; name one deflector for both x and y.")
        if self._own or type(self) is Deflector:
            _try_out(self)

    def _tied(self) -> dict[str, str]:
        given = {name: getattr(self, name) for name, p in super()._declared().items() if p.role in TIED_ROLES}
        return {name: host for name, host in given.items() if isinstance(host, str) and host.isidentifier()}

    def _declared(self) -> dict[str, Parameter]:
        tied = self._tied()
        return {name: parameter for name, parameter in super()._declared().items() if name not in tied}

    def _roles(self) -> dict[str, str]:
        """The field that has each role."""
        return {parameter.role: name for name, parameter in self._declared().items() if parameter.role}

    def _borrowed(self) -> dict[str, tuple[str, str]]:
        """Further arguments of `deflection`, each with the deflector that supplies it and its role there."""
        declared = super()._declared()
        return {field: (host, declared[field].role) for field, host in self._tied().items()}

    def _period(self) -> float:
        """The turn, in degrees, that leaves it as it was."""
        return 180.0

    def _bend(self, points: Array, fields: Values) -> Any:
        """`deflection`, which is not taken on trust if it is a user's."""
        if not self._own:
            return self.deflection(points[0], points[1], **fields)
        bend = self.deflection(*(points + OFF_CENTRE), **fields)
        plain = np.iterable(bend) and not any(hasattr(part, "unit") or np.iscomplexobj(part) for part in bend)
        if not plain or [np.shape(part) for part in bend] != [points[0].shape] * 2:
            raise XlenskinError(
                f"{type(self).__name__}.deflection must return (west, north): two plain arrays of "
                "arcseconds, each shaped as its input."
            )
        if not (np.isfinite(bend) | np.isnan(points)).all():
            raise XlenskinError(
                f"{type(self).__name__}.deflection is not finite everywhere for {fields}; mend it, or "
                "narrow those parameters' priors."
            )
        return bend

    def _uncertainty(self, west: Array, north: Array) -> Array:
        """Its error beyond its parameters': deflections (k, 2, n) in arcseconds, each times a unit normal."""
        return np.zeros((0, 2, np.size(west)))

    def _output(self, **values: float) -> Array:
        return np.array(self._bend(PROBE_POINTS, dict.fromkeys(self._borrowed(), 1.0) | values))

    def _to_lenstronomy(self, fields: Values, sign: int) -> Profile | None:
        """`fields` are already mirrored, if `sign` is negative."""
        return None


def _try_out(part: Deflector) -> None:
    """Refuse a user's class now, and not in the middle of a fit."""
    kind, declared = type(part).__name__, part._declared()
    values = dict.fromkeys(part._borrowed(), 1.0) | trial_values(declared, part._settings())[0]
    try:
        inspect.signature(part.deflection).bind(*PROBE_POINTS, **values)
    except (AttributeError, TypeError):
        raise XlenskinError(
            f"{kind} needs a method deflection({', '.join(['self', 'west', 'north', *values])}), with one "
            "Deflector.parameter(...) in the class for each argument after north."
        ) from None
    try:
        json.dumps(part._stored())
    except TypeError as error:
        raise XlenskinError(
            f"{kind} cannot be saved ({error}); keep plain numbers or text in its fields."
        ) from None
    roles = [parameter.role for parameter in Component._declared(part).values() if parameter.role]
    if len(set(roles)) < len(roles) or ("x" in roles) != ("y" in roles):
        raise XlenskinError(f"{kind} has the roles {roles}; give each role once at most, and 'x' with 'y'.")
    slopes = jacobian(lambda at: np.array(part._bend(at, values)), PROBE_POINTS, step=1e-3)
    if np.mean(np.abs(slopes[0, 1] - slopes[1, 0]) > WORST_CURL * np.abs(slopes).max(axis=(0, 1))) > 0.5:
        raise XlenskinError(
            f"{kind}.deflection has a curl, which no mass gives. Return (west, north) in that order, and "
            "turn an elliptical deflection back to the sky's axes."
        )
