"""A galaxy's stars as a lens: a Sérsic profile whose projected mass is elliptical."""

import cmath
import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..core.common import Array, Values, kernel
from ..core.elementary import exp, log
from ..core.parameters import angle, declare, positive
from .base import ROLES, Deflector
from .deflection import turned
from .keywords import Profile, centre, read_centre, read_turn, turn

MASS_LEFT_OUT = 1e-9  # the share that lies beyond the last ellipse
# Gauss–Legendre in the cube root of σ, which crowds the nodes into the cusp. It holds to 10⁻⁵ for q ≥ 0.2.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(24)
NODES, WEIGHTS = ((_ROOTS + 1) / 2) ** 3, 1.5 * _WEIGHTS * ((_ROOTS + 1) / 2) ** 2


@kernel
def _sersic(x: Array, y: Array, q: float, index: float, b: float, edge: float) -> tuple[Array, Array]:
    """Schramm's (1990) integrals over similar ellipses, for κ_e = 1 and with lengths in half-light radii.

    They are taken in σ² = u / (1 − (1 − q²) u), which moves the flattening's pole to infinity. For a far
    ray they end at the `edge` of the mass, so that no node is spent on empty sky.
    """
    along, across, top = np.zeros(x.size), np.zeros(x.size), np.empty(x.size)
    eccentricity2 = 1 - q * q
    for k in range(x.size):
        top[k] = 1 / math.sqrt(max(q * (x[k] ** 2 + y[k] ** 2) / edge**2, 1.0) - eccentricity2)
    for j in range(NODES.size):
        node, weight = NODES[j], WEIGHTS[j]
        for k in range(x.size):
            sigma = top[k] * node
            squash = 1 / (1 + eccentricity2 * sigma**2)
            square = q * sigma**2 * (squash * x[k] ** 2 + y[k] ** 2) + 1e-60
            kappa = exp(b - b * exp(log(square) / (2 * index)))
            term = 2 * q * weight * top[k] * sigma * math.sqrt(squash) * kappa
            along[k] += term * squash * x[k]
            across[k] += term * y[k]
    return along, across


def sersic_b(index: float) -> float:
    """The b with which the half-light radius holds half of the mass."""
    return float(special.gammaincinv(2 * index, 0.5))


def sersic(
    west: Array,
    north: Array,
    *,
    kappa_e: float,
    half_light_radius: float,
    index: float,
    axis_ratio: float,
    position_angle: float,
    x: float,
    y: float,
) -> tuple[Array, Array]:
    """The deflection of κ = κ_e exp(b − b s^(1/n)), s = √(q x'² + y'²/q) / R_e (Sérsic 1963)."""
    b = sersic_b(index)
    edge = (special.gammainccinv(2 * index, MASS_LEFT_OUT) / b) ** index
    offsets = (west - x) / half_light_radius, (north - y) / half_light_radius
    first, second = turned(_sersic, *offsets, position_angle, axis_ratio, index, b, edge)
    return kappa_e * half_light_radius * first, kappa_e * half_light_radius * second


def _lenstronomy_factors(index: float, axis_ratio: float) -> tuple[float, float]:
    """Its k_eff and R_sersic over κ_e and R_e. Its b is approximate, and its radius is a semi-major axis."""
    exact, rough = sersic_b(index), 1.9992 * index - 0.3271
    return math.exp(exact - rough), (rough / exact) ** index / math.sqrt(axis_ratio)


def _read(k: Values, ellipticity: complex) -> Values:
    """Unlike its other profiles, this one of lenstronomy's has |e1 + i e2| = 1 − q."""
    flattening, twice = cmath.polar(ellipticity)
    shape = SersicLens(index=k["n_sersic"], axis_ratio=1 - flattening)  # which checks their ranges
    index, q = shape.index, shape.axis_ratio
    denser, larger = _lenstronomy_factors(index, q)
    profile = {"kappa_e": k["k_eff"] / denser, "half_light_radius": k["R_sersic"] / larger, "index": index}
    return profile | {"axis_ratio": q} | read_turn(twice / 2) | read_centre(k)


class SersicLens(Deflector):
    """Mass that follows a Sérsic profile: κ = κ_e exp(b − b s^(1/n)), with s = √(q x'² + y'²/q) / R_e.

    Parameters
    ----------
    kappa_e
        κ_e, the convergence at the half-light radius.
    half_light_radius : arcsec
        R_e, which holds half of the mass. It is circularised: the semi-major axis times √q.
    index
        n, from 0.5 to 10; 4 is de Vaucouleurs's profile.
    axis_ratio, position_angle, x, y
        As for `PowerLaw`.

    Examples
    --------
    Stars whose light has been measured, in a halo that shares their centre:

    >>> stars = xl.SersicLens(half_light_radius=1.1, index=4)
    >>> model = xl.Model(lens=stars, halo=xl.NFW(x="lens", y="lens", scale_radius=15))
    """

    kappa_e: Any = ROLES["mass"]()
    half_light_radius: Any = positive("arcsec", (0.05, 5.0), scale="size", lesser=(0.005, 5.0))
    index: Any = declare("", limits=(0.5, 10.0), usual=(0.5, 8.0), start=4.0)
    axis_ratio: Any = ROLES["axis_ratio"]()
    position_angle: Any = angle(180)
    x: Any = ROLES["x"]()
    y: Any = ROLES["y"]()

    deflection = staticmethod(sersic)
    _readers: ClassVar = {
        "SERSIC": lambda k: _read(k, 0j),
        "SERSIC_ELLIPSE_KAPPA": lambda k: _read(k, complex(k["e1"], k["e2"])),
    }

    def _to_lenstronomy(self, f: Values, sign: int) -> Profile:
        denser, larger = _lenstronomy_factors(f["index"], f["axis_ratio"])
        profile = {"k_eff": denser * f["kappa_e"], "R_sersic": larger * f["half_light_radius"]}
        profile |= {"n_sersic": f["index"]} | centre(f)
        if not (e := cmath.rect(1 - f["axis_ratio"], 2 * turn(f))):
            return "SERSIC", profile
        return "SERSIC_ELLIPSE_KAPPA", profile | {"e1": e.real, "e2": e.imag}
