"""Rotation and dispersion against radius: km/s against kpc. The forms are those of Rizzo et al. (2018)."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ..core.common import Array
from ..core.parameters import Component, declare, positive

CENTRE = 1e-4  # kpc: smaller radii count as this, since some curves diverge at zero
NOT_NEGATIVE = (0.0, math.inf)
PROBE_RADII = np.geomspace(0.01, 100, 400)  # kpc: where a user's curve is known by; saved files rely on it


def arctan(radius: Array, v_t: float, r_t: float) -> Array:
    return 2 / np.pi * v_t * np.arctan(radius / r_t)


def tanh(radius: Array, v_t: float, r_t: float) -> Array:
    return v_t * np.tanh(radius / r_t)


def multi(radius: Array, v_t: float, r_t: float, beta: float, xi: float) -> Array:
    ratio = r_t / np.maximum(radius, CENTRE)
    log_turnover = np.logaddexp(0, xi * np.log(ratio)) / xi  # the power itself overflows for a sharp turn
    return np.where(radius > 0, v_t * np.exp(beta * np.log1p(ratio) - log_turnover), 0.0)


def constant(radius: Array, sigma_0: float) -> Array:
    return np.full(np.shape(radius), float(sigma_0))


def linear(radius: Array, sigma_0: float, zeta: float) -> Array:
    return np.maximum(sigma_0 + zeta * radius, 0.0)


def power(radius: Array, sigma_0: float, r_sigma: float, zeta: float) -> Array:
    return sigma_0 * (np.maximum(radius, CENTRE) / r_sigma) ** zeta


def exponential(radius: Array, sigma_0: float, r_sigma: float, sigma_1: float) -> Array:
    return sigma_0 * np.exp(-radius / r_sigma) + sigma_1


def pressure_support(radius: Array, dispersion: Callable[[Array], Array], falloff: Array | float) -> Array:
    """V_c² − V² = −σ² d ln(Σσ²) / d ln R, for gas of constant thickness whose `falloff` is −d ln Σ / dR."""
    change = (dispersion(radius * 1.0001) ** 2 - dispersion(radius * 0.9999) ** 2) / 0.0002
    return dispersion(radius) ** 2 * radius * falloff - change


def speed() -> Any:
    return positive("km/s", (1.0, 2000.0))


def _turnover() -> Any:
    return positive("kpc", (0.001, 5.0), scale="radius", start=1.0, spread=0.9)


def _dispersion() -> Any:
    return declare("km/s", limits=NOT_NEGATIVE, usual=(0.0, 500.0))


class Curve(Component, base=True):
    _function: ClassVar[Callable[..., Array]]
    _name: ClassVar[str] = ""  # the word that stands for it in a Model
    _named: ClassVar[dict[str, type["Curve"]]]

    def __init_subclass__(cls, *, base: bool = False) -> None:
        super().__init_subclass__(base=base)
        if cls._name and not cls._own:
            cls._named[cls._name] = cls

    def _output(self, **values: float) -> Array:
        return self._function(PROBE_RADII, **values)

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        """Distinct shapes to start from, for a curve near `level` km/s in a galaxy of `size` kpc."""
        return [{}]


class RotationCurve(Curve, base=True):
    _named: ClassVar[dict[str, type[Curve]]] = {}


class DispersionCurve(Curve, base=True):
    _named: ClassVar[dict[str, type[Curve]]] = {}


class _Turnover(RotationCurve, base=True):
    v_t: Any = positive("km/s", (1.0, 2000.0), start=150.0, spread=1.0)
    r_t: Any = _turnover()

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        return [{"v_t": level, "r_t": 0.4 * size}]


class ArctanRotation(_Turnover):
    """V = (2/π) v_t arctan(R / r_t).

    Parameters
    ----------
    v_t : km/s
        The speed far out.
    r_t : kpc
        The radius at which half of it is reached.

    Examples
    --------
    >>> model = xl.Model(rotation=xl.ArctanRotation(v_t=(100, 400)))
    """

    _name = "arctan"
    _function = staticmethod(arctan)


class TanhRotation(_Turnover):
    """V = v_t tanh(R / r_t).

    Parameters
    ----------
    v_t : km/s
        The speed far out.
    r_t : kpc
        The turnover radius.

    Examples
    --------
    >>> model = xl.Model(rotation=xl.TanhRotation(r_t=(0.2, 3)))
    """

    _name = "tanh"
    _function = staticmethod(tanh)


class MultiRotation(_Turnover):
    """V = v_t (1 + r_t/R)^beta / (1 + (r_t/R)^xi)^(1/xi).

    Parameters
    ----------
    v_t : km/s
    r_t : kpc
        The turnover radius.
    beta, xi
        Within r_t the curve goes as R^(1 − beta); a larger xi makes the turn sharper.

    Examples
    --------
    >>> model = xl.Model(rotation=xl.MultiRotation(beta=0.3))
    """

    v_t: Any = speed()  # neither is the plateau or the turnover here, so real discs' do not apply
    r_t: Any = positive("kpc", (0.001, 5.0), scale="radius")
    beta: Any = declare("", usual=(-1.0, 2.0))
    xi: Any = positive("", (0.3, 200.0))

    _name = "multi"
    _function = staticmethod(multi)

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        return [
            {"v_t": level, "r_t": 0.3 * size, "beta": 0.3, "xi": 3.0},  # turns over early
            {"v_t": level, "r_t": 2 * size, "beta": 0.3, "xi": 5.0},  # still rising
            {"v_t": 0.7 * level, "r_t": 4 * size, "beta": 1.0, "xi": 5.0},  # high from the centre on
        ]


class _Level(DispersionCurve, base=True):
    sigma_0: Any = _dispersion()


class ConstantDispersion(_Level):
    """σ = sigma_0.

    Parameters
    ----------
    sigma_0 : km/s
        Intrinsic: the instrument's width is added to it.

    Examples
    --------
    >>> model = xl.Model(dispersion=xl.ConstantDispersion(sigma_0=(10, 80)))
    """

    _name = "constant"
    _function = staticmethod(constant)

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        return [{"sigma_0": level}]


class LinearDispersion(_Level):
    """σ = sigma_0 + zeta R, or zero where that is negative.

    Parameters
    ----------
    sigma_0 : km/s
    zeta : km/s per kpc

    Examples
    --------
    >>> falling = xl.Model(dispersion=xl.LinearDispersion(zeta=(-20, 0)))
    """

    zeta: Any = declare("km/(s kpc)", usual=(-100.0, 100.0))

    _name = "linear"
    _function = staticmethod(linear)

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        return [{"sigma_0": level, "zeta": 0.0}]


class PowerDispersion(_Level):
    """σ = sigma_0 (R / r_sigma)^zeta.

    Parameters
    ----------
    sigma_0 : km/s
    r_sigma : kpc
        Fixed, at 1 kpc unless given: sigma_0 absorbs it.
    zeta

    Examples
    --------
    >>> falling = xl.Model(dispersion=xl.PowerDispersion(zeta=(-1, 0)))
    """

    r_sigma: Any = positive("kpc", (0.01, 5.0), scale="radius", default=1.0)
    zeta: Any = declare("", usual=(-2.0, 2.0))

    _name = "power"
    _function = staticmethod(power)

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        return [{"sigma_0": level, "r_sigma": size, "zeta": 0.0}]


class ExponentialDispersion(_Level):
    """σ = sigma_0 exp(−R / r_sigma) + sigma_1.

    Parameters
    ----------
    sigma_0, sigma_1 : km/s
        The excess at the centre, and the level far out.
    r_sigma : kpc

    Examples
    --------
    >>> model = xl.Model(dispersion=xl.ExponentialDispersion(sigma_1=(10, 60)))
    """

    r_sigma: Any = positive("kpc", (0.01, 5.0), scale="radius")
    sigma_1: Any = _dispersion()

    _name = "exponential"
    _function = staticmethod(exponential)

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        return [{"sigma_0": 0.5 * level, "r_sigma": size, "sigma_1": 0.8 * level}]
