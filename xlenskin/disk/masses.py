"""A rotation curve from the masses of a galaxy's parts."""

import math
from collections.abc import Callable
from dataclasses import field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ..core.common import Array, check_choice
from ..core.errors import XlenskinError
from ..core.parameters import Parameter, declare, positive
from . import gravity
from .curves import CENTRE, RotationCurve, speed
from .surface import Surface


class Part(NamedTuple):
    square: Callable[..., Array]  # V², of the radius and the fields
    fields: tuple[str, ...]


SWITCHES = ("disk", "bulge", "stars", "gas", "black_hole")
HALOS = ("nfw", "nfw200", "isothermal")


def _mass() -> Any:
    return positive("solMass", (1e6, 1e13))


class MassRotation(RotationCurve):
    """V² is the sum of the squares of the circular velocities of the parts that are switched on.

    Each field takes a number, (low, high) or a distribution, and is free by default.

    Parameters
    ----------
    disk : bool
        A thin exponential disc of `disk_mass` (M☉) and scale length `disk_radius` (kpc). On by default.
    bulge : bool
        A Hernquist sphere of `bulge_mass` (M☉) and scale `bulge_radius` (kpc).
    stars : bool
        A Sérsic sphere of `stars_mass` (M☉), effective radius `stars_radius` (kpc) and `stars_index`.
    gas : bool
        A thin disc of `gas_mass` (M☉), with the radial profile of the line's own light.
    black_hole : bool
        A point of `black_hole_mass` (M☉), which may be zero.
    halo : str or None
        "nfw", the default, with peak speed `halo_velocity` (km/s) and scale `halo_radius` (kpc); "nfw200",
        with `halo_mass` (M₂₀₀ in M☉) and `halo_concentration`; or "isothermal", with the asymptotic speed
        `halo_velocity` and the core radius `halo_radius`.
    pressure_support : bool
        Whether the gas turns more slowly than the circular velocity, by the gradient of Σσ². Σ is the
        light's with `gas=True`, and otherwise an exponential of scale length `gas_radius` (kpc).

    Examples
    --------
    >>> masses = xl.MassRotation(disk=False, stars=True, gas=True, halo="nfw200", halo_concentration=3)
    >>> model = xl.Model(rotation=masses)
    """

    disk: bool = True
    disk_mass: Any = _mass()
    disk_radius: Any = positive("kpc", (0.005, 2.0), scale="radius")
    bulge: bool = False
    bulge_mass: Any = _mass()
    bulge_radius: Any = positive("kpc", (0.001, 0.5), scale="radius")
    stars: bool = False
    stars_mass: Any = _mass()
    stars_radius: Any = positive("kpc", (0.002, 2.0), scale="radius")
    stars_index: Any = declare("", limits=(0.3, 15.0), usual=(0.5, 10.0), log=True)
    gas: bool = False
    gas_mass: Any = _mass()
    black_hole: bool = False
    black_hole_mass: Any = declare("solMass", limits=(0.0, math.inf), usual=(0.0, 5e10))
    halo: str | None = "nfw"
    halo_velocity: Any = speed()
    halo_radius: Any = positive("kpc", (0.02, 20.0), scale="radius")
    halo_mass: Any = positive("solMass", (1e9, 1e14))
    halo_concentration: Any = positive("", (2.0, 20.0))
    pressure_support: bool = False
    gas_radius: Any = positive("kpc", (0.005, 2.0), scale="radius")
    _hubble: float = field(default=0.0, repr=False)  # km/s per kpc, at the source
    _surface: Any = field(default=None, repr=False)  # the light's Surface

    _name = "mass"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.halo is not None:
            check_choice("halo", self.halo, HALOS)
        for name in (*SWITCHES, "pressure_support"):
            if not isinstance(getattr(self, name), bool):
                raise XlenskinError(f"MassRotation's {name} is {getattr(self, name)!r}; give True or False.")
        if not self._parts():
            raise XlenskinError(f"MassRotation has no mass; give a halo, or switch on {', '.join(SWITCHES)}.")
        for name in (name for name in super()._declared() if name not in self._declared()):
            if getattr(self, name) is not None:
                raise XlenskinError(f"MassRotation's {name} is given but unused; {self._remedy(name)}.")

    def _remedy(self, name: str) -> str:
        switch = "pressure_support" if name == "gas_radius" else name.rpartition("_")[0]
        if getattr(self, switch):
            return "choose the halo that has it" if switch == "halo" else "with gas=True the light sets it"
        return f"switch {switch}= on"

    def _parts(self) -> dict[str, Part]:
        halos = {
            "nfw": Part(gravity.nfw_halo, ("velocity", "radius")),
            "nfw200": Part(partial(gravity.nfw_halo_of_mass, hubble=self._hubble), ("mass", "concentration")),
            "isothermal": Part(gravity.isothermal_halo, ("velocity", "radius")),
        }
        parts = {
            "disk": Part(gravity.exponential_disk, ("mass", "radius")),
            "bulge": Part(gravity.hernquist_bulge, ("mass", "radius")),
            "stars": Part(gravity.sersic_sphere, ("mass", "radius", "index")),
            "gas": Part(lambda radius, mass: mass * self._surface.pull(radius), ("mass",)),
            "black_hole": Part(gravity.point_mass, ("mass",)),
            "halo": halos[self.halo or "nfw"],
        }
        return {name: part for name, part in parts.items() if getattr(self, name)}

    def _declared(self) -> dict[str, Parameter]:
        used = [f"{name}_{one}" for name, part in self._parts().items() for one in part.fields]
        used += ["gas_radius"] * (self.pressure_support and not self.gas)
        return {name: parameter for name, parameter in super()._declared().items() if name in used}

    @classmethod
    def _restored(cls, stored: dict[str, Any]) -> Self:
        surface = stored.get("_surface")
        return super()._restored(
            stored | {"_surface": surface and Surface(surface["reach"], tuple(surface["logs"]))}
        )

    def _squares(self, radius: Array, **fields: float) -> dict[str, Array]:
        """V² of each part."""
        at = np.maximum(radius, CENTRE)
        return {
            name: part.square(at, *(fields[f"{name}_{one}"] for one in part.fields)) * (radius > 0)
            for name, part in self._parts().items()
        }

    def _function(self, radius: Array, **fields: float) -> Array:
        return np.sqrt(np.maximum(sum(self._squares(radius, **fields).values()), 0))

    def _falloff(self, radius: Array, **fields: float) -> Array | float:
        """−d ln Σ / dR of the gas."""
        return self._surface.falloff(radius) if self.gas else 1 / fields["gas_radius"]

    def _starts(self, level: float, size: float) -> list[dict[str, float]]:
        mass = level**2 * size / gravity.GRAVITY
        share = mass / max(self.disk + self.stars + self.gas, 1)
        start = {"disk_mass": share, "disk_radius": 0.6 * size, "gas_mass": share, "gas_radius": 0.6 * size}
        start |= {"stars_mass": share, "stars_index": 2.0, "black_hole_mass": 0.005 * mass}
        start |= {"bulge_mass": 0.1 * mass, "bulge_radius": 0.1 * size}
        start |= {"halo_velocity": 0.7 * level, "halo_radius": (4 if self.halo == "nfw" else 1) * size}
        start |= {"halo_mass": 30 * mass, "halo_concentration": 4.0}
        shapes = [start | {"stars_radius": share * size} for share in (0.8, 0.2)[: 1 + self.stars]]
        return [{name: shape[name] for name in self._declared()} for shape in shapes]
