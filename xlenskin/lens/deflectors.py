"""The components that bend light."""

import cmath
import math
from dataclasses import replace
from typing import Any, ClassVar

from ..core.common import Array, Values, as_integer
from ..core.errors import XlenskinError
from ..core.parameters import Parameter, angle, declare, positive
from . import deflection as formulae
from .base import ROLES, Deflector
from .keywords import ORIGIN, Profile, centre, ellipse, read_centre, read_ellipse, read_turn, turn

NFW_BEND = 4 * (1 - math.log(2))  # α(r_s) / (κ_s r_s)
GALAXY_HALO_RADII = (2.0, 25.0)  # r_s in half-widths of the fitted region: about 4″ to 50″ for a galaxy


def _read_power_law(k: Values, slope: float = 2.0, core: float = 0.0) -> Values:
    shape = read_ellipse(k)
    core /= math.sqrt(shape["axis_ratio"])
    return {"einstein_radius": k["theta_E"], "slope": slope, "core_radius": core} | shape


def _read_halo(k: Values) -> Values:
    return {"scale_radius": k["Rs"], "kappa_s": k["alpha_Rs"] / (NFW_BEND * k["Rs"])} | read_ellipse(k)


def _read_shear(strength: float, twice: float) -> Values:
    return {"strength": abs(strength)} | read_turn(twice / 2, strength)


def _read_multipole(k: Values) -> Values:
    wave = {"order": int(k["m"]), "amplitude": abs(k["a_m"])}
    return wave | read_turn(k["phi_m"], k["a_m"], k["m"]) | read_centre(k)


class PowerLaw(Deflector):
    """An elliptical power law: κ = (3 − γ)/2 · (θ_E / √(q (x'² + r_c²) + y'²/q))^(γ−1).

    Parameters
    ----------
    einstein_radius : arcsec
        θ_E, as in lenstronomy's EPL.
    slope
        γ, of the density in three dimensions; 2 is isothermal.
    axis_ratio
        q, minor over major.
    position_angle : deg
        Of the major axis x', east of north.
    x, y : arcsec
        The centre, west and north.
    core_radius : arcsec
        r_c. It is fixed at zero unless given.

    Notes
    -----
    In any deflector, the centre, the axis ratio and the position angle may each be the name of another,
    whose value they then share.

    Examples
    --------
    >>> isothermal = xl.Model(lens=xl.PowerLaw(slope=2.0, einstein_radius=(0.5, 2.0)))
    """

    einstein_radius: Any = ROLES["einstein_radius"]()
    slope: Any = declare("", limits=(1.0, 3.0), exclusive=True, usual=(1.2, 2.8), start=2.0, spread=0.25)
    axis_ratio: Any = ROLES["axis_ratio"]()
    position_angle: Any = angle(180)
    x: Any = ROLES["x"]()
    y: Any = ROLES["y"]()
    core_radius: Any = declare("arcsec", default=0.0, limits=(0.0, math.inf), usual=(0.0, 0.5), scale="size")

    deflection = staticmethod(formulae.power_law)
    _readers: ClassVar = {
        **dict.fromkeys(("EPL", "EPL_NUMBA", "PEMD"), lambda k: _read_power_law(k, k["gamma"])),
        "SIE": _read_power_law,
        "NIE": lambda k: _read_power_law(k, core=k["s_scale"]),
    }

    def _to_lenstronomy(self, f: Values, sign: int) -> Profile:
        if not f["core_radius"]:
            return "EPL", {"theta_E": f["einstein_radius"], "gamma": f["slope"]} | ellipse(f)
        if f["slope"] != 2:
            raise XlenskinError(
                "Only an isothermal power law is exported with a core; fix slope=2 or core_radius=0."
            )
        core = f["core_radius"] * math.sqrt(f["axis_ratio"])
        return "NIE", {"theta_E": f["einstein_radius"], "s_scale": core} | ellipse(f)


class Shear(Deflector):
    """External shear about the origin: γ₁ + iγ₂ = strength · exp(2iφ), with φ = position_angle + 90°.

    Parameters
    ----------
    strength
        The modulus of γ.
    position_angle : deg
        East of north.

    Examples
    --------
    >>> weak = xl.Model(shear=xl.Shear(strength=(0, 0.1)))
    """

    strength: Any = ROLES["strength"]()
    position_angle: Any = angle(180)

    deflection = staticmethod(formulae.shear)
    _stem = "shear"
    _readers: ClassVar = {
        "SHEAR": lambda k: _read_shear(*cmath.polar(complex(k["gamma1"], k["gamma2"]))),
        "SHEAR_GAMMA_PSI": lambda k: _read_shear(k["gamma_ext"], 2 * k["psi_ext"]),
    }

    def _to_lenstronomy(self, f: Values, sign: int) -> Profile:
        gamma = cmath.rect(f["strength"], 2 * turn(f))
        return "SHEAR", {"gamma1": gamma.real, "gamma2": gamma.imag} | ORIGIN


class IsothermalSphere(Deflector):
    """A round isothermal lens, κ = θ_E / 2r: the usual model of a satellite.

    Parameters
    ----------
    einstein_radius : arcsec
    x, y : arcsec
        The centre, west and north.

    Examples
    --------
    >>> model = xl.Model(satellite=xl.IsothermalSphere(x=-0.9, y=0.95))
    """

    einstein_radius: Any = ROLES["einstein_radius"]()
    x: Any = ROLES["x"]()
    y: Any = ROLES["y"]()

    deflection = staticmethod(formulae.isothermal_sphere)
    _readers: ClassVar = {"SIS": lambda k: {"einstein_radius": k["theta_E"]} | read_centre(k)}

    def _to_lenstronomy(self, f: Values, sign: int) -> Profile:
        return "SIS", {"theta_E": f["einstein_radius"]} | centre(f)


class NFW(Deflector):
    """A Navarro–Frenk–White halo whose projected mass, not its potential, is elliptical.

    κ = 2 κ_s (1 − F(s)) / (s² − 1), with s = √(q x'² + y'²/q) / r_s and F = arcosh(1/s) / √(1 − s²).

    Parameters
    ----------
    kappa_s
        ρ_s r_s / Σ_crit. lenstronomy's alpha_Rs is 4 (1 − ln 2) κ_s r_s.
    scale_radius : arcsec
        r_s. If the centre is tied, the default prior is that of a galaxy's halo: far beyond the arcs.
    axis_ratio, position_angle, x, y
        As for `PowerLaw`.

    Examples
    --------
    >>> model = xl.Model(halo=xl.NFW(scale_radius=20, axis_ratio=(0.5, 1)))
    """

    kappa_s: Any = ROLES["mass"]()
    scale_radius: Any = positive("arcsec", (0.02, 50.0), scale="size")
    axis_ratio: Any = ROLES["axis_ratio"]()
    position_angle: Any = angle(180)
    x: Any = ROLES["x"]()
    y: Any = ROLES["y"]()

    deflection = staticmethod(formulae.nfw)
    _readers: ClassVar = {"NFW": lambda k: _read_halo(k | {"e1": 0, "e2": 0}), "NFW_ELLIPSE_CSE": _read_halo}

    def _declared(self) -> dict[str, Parameter]:
        declared = super()._declared()
        if "x" in self._tied():
            # Arcs cannot tell a halo as small as the stars from a real one, which magnifies far more.
            declared["scale_radius"] = replace(declared["scale_radius"], usual=GALAXY_HALO_RADII)
        return declared

    def _to_lenstronomy(self, f: Values, sign: int) -> Profile:
        halo = {"Rs": f["scale_radius"], "alpha_Rs": NFW_BEND * f["kappa_s"] * f["scale_radius"]}
        return ("NFW", halo | centre(f)) if f["axis_ratio"] == 1 else ("NFW_ELLIPSE_CSE", halo | ellipse(f))


class Multipole(Deflector):
    """A departure from an ellipse: κ = amplitude · θ_E / 2r · cos m(φ − position_angle).

    Parameters
    ----------
    order : int
        m, from 3 to 8.
    host : str
        The name of the deflector that lends its centre and θ_E.
    amplitude
        0.01 is a 1 % multipole.
    position_angle : deg
        Of a crest, east of north. It repeats every 360° / m.

    Examples
    --------
    >>> model = xl.Model(m4=xl.Multipole(order=4, amplitude=(0, 0.05)))
    """

    order: int = 4
    host: str = "lens"
    amplitude: Any = declare("", limits=(0.0, 1.0), usual=(0.0, 0.1), start=0.001, role="strength")
    position_angle: Any = angle(90, searched=False)

    _stem = "multipole"
    _readers: ClassVar = {"MULTIPOLE": _read_multipole}

    def __post_init__(self) -> None:
        vars(self)["order"] = as_integer(self.order, "Multipole's order", 3, 8)
        super().__post_init__()

    def _declared(self) -> dict[str, Parameter]:
        declared, period = super()._declared(), self._period()
        return {
            name: replace(p, usual=(0.0, period), period=period) if p.period else p
            for name, p in declared.items()
        }

    def _borrowed(self) -> dict[str, tuple[str, str]]:
        return super()._borrowed() | {role: (self.host, role) for role in ("einstein_radius", "x", "y")}

    def _period(self) -> float:
        return 360 / self.order

    def deflection(self, west: Array, north: Array, **fields: float) -> tuple[Array, Array]:
        return formulae.multipole(west, north, order=self.order, **fields)

    def _to_lenstronomy(self, f: Values, sign: int) -> Profile:
        wave = {"m": self.order, "a_m": f["amplitude"] * f["einstein_radius"], "phi_m": turn(f)}
        return "MULTIPOLE", wave | centre(f)


class ConvergenceSheet(Deflector):
    """A uniform `convergence` about the origin.

    One source cannot measure it, since it only rescales the source. Fix it, or give it a prior so that its
    uncertainty enters the errors.

    Parameters
    ----------
    convergence
        κ, between −1 and 1.

    Examples
    --------
    >>> from scipy import stats
    >>> model = xl.Model(sheet=xl.ConvergenceSheet(convergence=stats.norm(0, 0.03)))
    """

    convergence: Any = declare("", limits=(-1.0, 1.0), exclusive=True, usual=(-0.2, 0.2), start=0.0)

    deflection = staticmethod(formulae.sheet)
    _stem = "sheet"
    _readers: ClassVar = {"CONVERGENCE": lambda k: {"convergence": k["kappa"]}}

    def _to_lenstronomy(self, f: Values, sign: int) -> Profile:
        return "CONVERGENCE", {"kappa": f["convergence"]} | ORIGIN
