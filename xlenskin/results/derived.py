"""Numbers that people quote."""

from functools import partial

import numpy as np
from astropy import units
from scipy import optimize

from ..core.common import Array, Values
from ..model.model import Model, main_lens, placed, roles, trace

CURVES = {"rotation_velocity": "rotation", "dispersion": "dispersion"}


def radius_grid(extent: float) -> Array:
    """Radii in kpc, from zero to well past the detected light, closer where curves bend most."""
    return 2 * extent * np.linspace(0, 1, 201) ** 1.5


def at_radii(radius: Array, curves: Array, wanted: Array) -> Array:
    """Each of some curves (draw, radius) at its own row of `wanted`."""
    wanted = np.broadcast_to(wanted, (len(curves), np.shape(wanted)[-1]))
    return np.array([np.interp(at, radius, one) for at, one in zip(wanted, curves, strict=True)])


def mean_over(radius: Array, curves: Array, inner: float, outer: float) -> Array:
    """Of each curve, with each radius counting alike."""
    return at_radii(radius, curves, inner + (outer - inner) * (np.arange(200) + 0.5) / 200).mean(axis=1)


def kinematic_numbers(
    extent: float, rotation: Array, dispersion: Array, inclination: Array
) -> dict[str, Array]:
    """In km/s, for curves on the `radius_grid`. V sin i stays sharp even where the inclination is open."""
    radius = radius_grid(extent)
    flat = mean_over(radius, rotation, 2 * extent / 3, extent)
    return {
        "v_flat": flat,
        "v_sin_i": flat * np.sin(np.radians(inclination)),
        "mean_dispersion": mean_over(radius, dispersion, 0.0, extent),
    }


def length_power(unit: str) -> float:
    """How a source's parameter in that unit scales with the source, when its velocities do not."""
    parsed = units.Unit(unit, parse_strict="silent")
    return sum(
        power
        for base, power in zip(parsed.bases, parsed.powers, strict=True)
        if base in (units.kpc, units.solMass)
    )


def convergence_shortfall(model: Model, values: Values, radius: float) -> float:
    """r (1 − mean κ) about the main lens: by Gauss's theorem, the mean outward deflection is r κ."""
    named, turn = roles(model, main_lens(model)), np.linspace(0, 2 * np.pi, 121)[1:]
    centre = (
        np.array([[values[named["x"]]], [values[named["y"]]]]) - placed(model, values, np.zeros((2, 1)))[0]
    )
    outwards = np.array([np.cos(turn), np.sin(turn)])
    return float(np.mean(np.sum(trace(model, values, centre + radius * outwards) * outwards, axis=0)))


def einstein_radius(model: Model, values: Values, reach: float) -> float:
    """The largest circle about the main lens whose mean convergence, from all deflectors, is one.

    Zero if there is none within `reach` arcseconds, or if the lens has no centre.
    """
    if "x" not in roles(model, main_lens(model)):
        return 0.0
    radii, shortfall = reach * 0.7 ** np.arange(20), partial(convergence_shortfall, model, values)
    inner = next((k for k, radius in enumerate(radii) if shortfall(radius) < 0), 0)
    return optimize.brentq(shortfall, radii[inner], radii[inner - 1]) if inner else 0.0
