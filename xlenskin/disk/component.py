"""The disc's geometry as a component of a model."""

import math
from typing import Any

from ..core.common import as_integer, as_positive
from ..core.errors import XlenskinError
from ..core.parameters import Component, Parameter, angle, declare, position

MAX_DEGREE = 3
WARPED_ANGLES = ("inclination", "position_angle")


def _warp(order: int) -> Any:
    unit = "deg/kpc" + (str(order) if order > 1 else "")
    return declare(unit, usual=(-360.0, 360.0), scale=f"radius^-{order}", start=0.0)


class Disk(Component):
    """Concentric tilted rings.

    Parameters
    ----------
    inclination : deg
        0 is face-on.
    position_angle : deg
        Of the receding half, east of north.
    x, y : arcsec
        The centre in the source plane, west and north.
    systemic_velocity : km/s
    thickness : kpc
        The Gaussian scale height, fixed at zero unless given.
    radial_velocity : km/s
        Fixed at zero unless given. It adds radial_velocity · sin φ sin i to the line of sight, with φ
        measured from the receding major axis towards position_angle + 90°. Positive is outflow if the disc
        turns anticlockwise on the sky, so that this side is the far one, and inflow otherwise.
    inclination_degree, position_angle_degree : 0 to 3
        A warp: the angle at R kpc is position_angle + position_angle_1 R + …, and the inclination likewise.
    inclination_1, inclination_2, inclination_3, position_angle_1, position_angle_2, position_angle_3
        Those coefficients, in degrees per kpcⁿ.
    warp_radius : kpc
        Where the warp stops growing. By default that is where the light ends, and a fit or a mock records the
        radius that it took.

    Examples
    --------
    >>> warped = xl.Model(disk=xl.Disk(inclination=(40, 70), position_angle_degree=1))
    """

    inclination: Any = declare("deg", limits=(0.0, 90.0), exclusive=True, usual=(5.0, 89.5))
    position_angle: Any = angle(360)
    x: Any = position("x")
    y: Any = position("y")
    systemic_velocity: Any = declare("km/s", scale="velocity")
    thickness: Any = declare("kpc", default=0.0, limits=(0.0, math.inf), usual=(0.0, 0.15), scale="radius")
    radial_velocity: Any = declare("km/s", default=0.0, usual=(-150.0, 150.0), start=0.0)
    inclination_degree: int = 0
    inclination_1: Any = _warp(1)
    inclination_2: Any = _warp(2)
    inclination_3: Any = _warp(3)
    position_angle_degree: int = 0
    position_angle_1: Any = _warp(1)
    position_angle_2: Any = _warp(2)
    position_angle_3: Any = _warp(3)
    warp_radius: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in (f"{warped}_degree" for warped in WARPED_ANGLES):
            object.__setattr__(self, name, as_integer(getattr(self, name), f"Disk's {name}", 0, MAX_DEGREE))
        for name in self._unused():
            if getattr(self, name) is not None:
                raise XlenskinError(f"Disk's {name} is given but unused; set {name[:-2]}_degree={name[-1]}.")

        if self.warp_radius is not None:
            vars(self)["warp_radius"] = as_positive(self.warp_radius, "kpc", "Disk's warp_radius")

    @property
    def _warped(self) -> bool:
        return self.inclination_degree + self.position_angle_degree > 0

    def _unused(self) -> list[str]:
        degrees = {name: getattr(self, f"{name}_degree") for name in WARPED_ANGLES}
        return [f"{name}_{n}" for name, degree in degrees.items() for n in range(degree + 1, MAX_DEGREE + 1)]

    def _declared(self) -> dict[str, Parameter]:
        unused = self._unused()
        return {name: parameter for name, parameter in super()._declared().items() if name not in unused}
