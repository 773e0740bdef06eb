"""A disc's masses and stability, for every draw. Lengths are the model's, before the mass sheet."""

from functools import partial

import numpy as np

from ..core.common import Array, Values
from ..disk.gravity import GRAVITY, PARSECS2, toomre_q
from ..disk.layer import HALF_LIGHT
from ..disk.surface import Surface
from ..model.kinematics import masses
from ..model.model import Model, arguments
from .derived import at_radii, kinematic_numbers, mean_over, radius_grid
from .draws import Draws

RADIUS_RATIOS = np.array([1.0, 1.3, 1.8, 2.0, 2.2])  # half-light radii, at which surveys quote speeds
FALLOFF_SCATTER = 0.2  # Sérsic indices of 0.7 to 1.3 change the slope at two half-light radii by about this
CENTRE = 0.1  # of the extent: the least Q is sought outside this, since beam smearing hides what is within
UNITS = {
    **dict.fromkeys(("circular_velocity", "component_velocity", "v_max", "v_sin_i", "dispersion"), "km/s"),
    **dict.fromkeys(("rotation_velocity_at", "circular_velocity_at"), "km/s"),
    **dict.fromkeys(("enclosed_mass", "dynamical_mass", "dynamical_mass_at", "gas_mass"), "solMass"),
    **dict.fromkeys(("inclination", "position_angle"), "deg"),
    "gas_surface_density": "solMass / pc2",
}


def circular_velocity(model: Model, rows: list[Values], draws: Draws, radius: Array) -> Array:
    """V_c² = V² − σ² d ln(Σσ²) / d ln R, with the model's own Σ or else an exponential one.

    That has the light's half-light radius (as Burkert et al. 2010). The light's local slope would follow
    every knot, and its edge, though the gas that holds up the disc does neither.
    """
    if (part := masses(model)) is not None and part.pressure_support:
        falloff = np.array(
            [part._falloff(radius, **arguments(model, "rotation", row)) + 0 * radius for row in rows]
        )
    else:
        falloff = (
            HALF_LIGHT / draws["half_light_radius"] * np.exp(FALLOFF_SCATTER * draws["pressure_score"])
        )[:, None]
    square = draws["dispersion"] ** 2
    pressure = radius * (square * falloff - np.gradient(square, radius, axis=1))
    return np.sqrt(np.maximum(draws["rotation_velocity"] ** 2 + pressure, 0))


def support(model: Model, rows: list[Values], draws: Draws, extent: float) -> Draws:
    """Speeds, masses and V/σ. The last is NaN without a dispersion."""
    radius, rotation, dispersion = radius_grid(extent), draws["rotation_velocity"], draws["dispersion"]
    angles = {
        name: np.array([row[f"disk_{name}"] for row in rows]) for name in ("inclination", "position_angle")
    }
    numbers = kinematic_numbers(extent, rotation, dispersion, angles["inclination"])
    circular, quoted = (
        circular_velocity(model, rows, draws, radius),
        np.outer(draws["half_light_radius"], RADIUS_RATIOS),
    )
    turning, circling = (at_radii(radius, speed, quoted) for speed in (rotation, circular))
    sigma, peak = (
        at_radii(radius, dispersion, quoted[:, :1]),
        at_radii(radius, rotation, np.linspace(0, extent, 200)).max(axis=1),
    )

    def over(speed: Array, width: Array) -> Array:
        return speed / (width.clip(1e-3) if width.any() else np.nan)

    return angles | {
        "v_sin_i": numbers["v_sin_i"],
        "dispersion": sigma[:, 0],
        "circular_velocity": circular,
        "enclosed_mass": radius * circular**2 / GRAVITY,
        "rotation_velocity_at": turning,
        "circular_velocity_at": circling,
        "v_over_sigma_at": over(turning, sigma),
        "dynamical_mass_at": (mass := quoted * circling**2 / GRAVITY),
        "dynamical_mass": mass[:, RADIUS_RATIOS == 2][:, 0],
        "v_max": peak,
        "v_max_over_sigma": over(peak, numbers["mean_dispersion"]),
        "v_over_sigma_outer": over(numbers["v_flat"], mean_over(radius, dispersion, 2 * extent / 3, extent)),
    }


def decomposition(model: Model, rows: list[Values], draws: Draws, extent: float) -> Draws:
    """A part that pulls outwards has a negative speed."""
    if (part := masses(model)) is None:
        return {}
    radii = (np.append(radius_grid(extent), half) for half in draws["half_light_radius"])
    each = [
        part._squares(at, **arguments(model, "rotation", row)) for at, row in zip(radii, rows, strict=True)
    ]
    squares = np.array([list(one.values()) for one in each])
    found = {"component_velocity": (np.sign(squares) * np.sqrt(np.abs(squares)))[:, :, :-1]}
    if "halo" in each[0]:
        found["dark_matter_fraction"] = squares[:, list(each[0]).index("halo"), -1] / squares[:, :, -1].sum(
            axis=1
        )
    return found


def _curve(radius: Array, speed: Array, at: Array) -> Array:
    return np.interp(at, radius, speed)


def stability(draws: Draws, extent: float, mass: Array) -> Draws:
    """For each draw's true gas `mass`, spread as its light is. These hold the mass sheet already."""
    radius, sheet, error = radius_grid(extent), draws["mass_sheet"], draws["rings"][1:].std(axis=0)
    shapes = np.array([Surface.through(extent, rings, error).density(radius) for rings in draws["rings"]])
    density, at = (mass / sheet**2)[:, None] * shapes / PARSECS2, np.maximum(radius, radius[1])
    q = np.array(
        [
            toomre_q(scale * at, partial(_curve, scale * radius, speed), np.interp(at, radius, width), own)
            for scale, speed, width, own in zip(
                sheet, draws["rotation_velocity"], draws["dispersion"], density, strict=True
            )
        ]
    )
    least = q[:, (radius >= CENTRE * extent) & (radius <= extent)].min(axis=1)
    return {"gas_mass": mass, "gas_surface_density": density, "toomre_q": q, "toomre_q_min": least}
