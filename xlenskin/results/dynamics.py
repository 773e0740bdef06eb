"""A disc's masses and stability, for one set of parameters and one profile of its gas."""

from functools import partial
from typing import Any

import numpy as np

from ..core.common import Array, Values
from ..disk.curves import pressure_support
from ..disk.gravity import GRAVITY, PARSECS2, toomre_q
from ..disk.surface import Surface
from ..model.kinematics import curve, masses
from ..model.model import Model, arguments
from . import derived

CENTRE = 0.1  # of the extent: the least Q is sought outside this, since beam smearing hides what is within
RADIUS_RATIOS = np.array([1.0, 1.3, 1.8, 2.0, 2.2])  # half-light radii, at which surveys quote speeds
UNITS = {
    **dict.fromkeys(("rotation_velocity_at", "circular_velocity_at", "dispersion", "v_sin_i"), "km/s"),
    **dict.fromkeys(("inclination", "position_angle"), "deg"),
    "dynamical_mass_at": "solMass",
    **dict.fromkeys(("circular_velocity", "component_velocity", "v_max"), "km/s"),
    **dict.fromkeys(("enclosed_mass", "dynamical_mass", "gas_mass"), "solMass"),
    "gas_surface_density": "solMass / pc2",
}
Row = dict[str, Any]


def circular_velocity(model: Model, values: Values, surface: Surface, radius: Array) -> Array:
    """The rotation speed corrected for pressure support, as the model has it or else as the light lies."""
    if (part := masses(model)) is not None and part.pressure_support:
        falloff = part._falloff(radius, **arguments(model, "rotation", values))
    else:
        falloff = surface.falloff(radius)
    pressure = pressure_support(radius, partial(curve, model, "dispersion", values), falloff)
    return np.sqrt(np.maximum(curve(model, "rotation", values, radius) ** 2 + pressure, 0))


def enclosed(model: Model, values: Values, surface: Surface, radius: Array, half_light: float) -> Row:
    at = np.append(radius, 2 * half_light)
    speed = circular_velocity(model, values, surface, at)
    mass = at * speed**2 / GRAVITY
    return {"circular_velocity": speed[:-1], "enclosed_mass": mass[:-1], "dynamical_mass": mass[-1]}


def at_half_light_radii(model: Model, values: Values, surface: Surface, half_light: float) -> Row:
    radius = half_light * RADIUS_RATIOS
    rotation, circular = (
        curve(model, "rotation", values, radius),
        circular_velocity(model, values, surface, radius),
    )
    dispersion = float(curve(model, "dispersion", values, np.array([half_light]))[0])
    return {
        "dispersion": dispersion,
        "rotation_velocity_at": rotation,
        "circular_velocity_at": circular,
        "v_over_sigma_at": rotation / (dispersion or np.nan),
        "dynamical_mass_at": radius * circular**2 / GRAVITY,
    }


def support(model: Model, values: Values, extent: float) -> Row:
    """V/σ as the peak over the mean, and in the outer third. It is NaN without a dispersion."""
    peak = float(curve(model, "rotation", values, np.linspace(0, extent, 200)).max())
    outer = derived.mean_over(model, "dispersion", values, 2 * extent / 3, extent)
    return {
        "v_max": peak,
        "v_max_over_sigma": peak / (derived.mean_dispersion(model, values, extent) or np.nan),
        "v_over_sigma_outer": derived.v_flat(model, values, extent) / (outer or np.nan),
    }


def decomposition(model: Model, values: Values, radius: Array, half_light: float) -> Row:
    """A part that pulls outwards has a negative speed."""
    if (part := masses(model)) is None:
        return {}
    squares = part._squares(np.append(radius, half_light), **arguments(model, "rotation", values))
    rows = np.array(list(squares.values()))
    dark = {"dark_matter_fraction": squares["halo"][-1] / rows[:, -1].sum()} if "halo" in squares else {}
    return {"component_velocity": (np.sign(rows) * np.sqrt(np.abs(rows)))[:, :-1], **dark}


def stability(model: Model, values: Values, surface: Surface, radius: Array, mass: float) -> Row:
    density, at = mass * surface.density(radius) / PARSECS2, np.maximum(radius, radius[1])
    dispersion = curve(model, "dispersion", values, at)
    q = toomre_q(at, partial(curve, model, "rotation", values), dispersion, density)
    least = q[(radius >= CENTRE * surface.reach) & (radius <= surface.reach)].min()
    return {"gas_mass": mass, "gas_surface_density": density, "toomre_q": q, "toomre_q_min": least}
