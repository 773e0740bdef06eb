"""From a set of draws to the numbers that a paper gives, with the mass sheet applied."""

from typing import Any

import numpy as np

from ..core.common import Array
from ..core.intervals import interval, with_interval
from ..fitting.mixture import CAUSES
from .derived import CURVES, at_radii, kinematic_numbers, radius_grid
from .draws import Draws

BUDGET = ("noise", *CAUSES)


def magnification(draws: Draws) -> Array:
    return draws["lensed_flux"] / (draws["flux"] * draws["mass_sheet"] ** 2)


def on_true_radii(draws: Draws, extent: float, curves: Array) -> Array:
    """Curves (draw, radius) against the model's radii, on the same grid of each draw's true ones."""
    radius = radius_grid(extent)
    return at_radii(radius, curves, radius / draws["mass_sheet"][:, None])


def kinematic_variables(draws: Draws, extent: float, inclination: Array) -> dict[str, Any]:
    """A fit's curves, and the numbers that sum them up."""
    variables: dict[str, Any] = {}
    for name in CURVES:
        variables |= with_interval(name, "radius", on_true_radii(draws, extent, draws[name]), "km/s")
    speed, width = (draws[name] for name in CURVES)
    for name, drawn in kinematic_numbers(extent, speed, width, inclination).items():
        variables |= with_interval(name, (), drawn, "km/s")
    return variables


def error_budget(draws: Draws, quantity: Array) -> Array:
    """(cause, …): the parts of the error of a quantity (draw, …), which add in quadrature.

    Each cause's scores are orthogonal to all the others', so their share of the variance is a projection.
    """
    low, high = interval(quantity)
    drawn = np.nan_to_num(quantity[1:], posinf=0, neginf=0)
    drawn = np.where((drawn > 0).all(axis=0), np.log(np.abs(drawn) + 1e-300), drawn)  # factors then add
    drawn = (drawn - drawn.mean(axis=0)) / (drawn.std(axis=0) + 1e-300) / len(drawn)
    none = np.empty((len(quantity), 0))
    shares = [
        np.sum(np.tensordot(draws.get(f"scores_{cause}", none)[1:].T, drawn, 1) ** 2, axis=0)
        for cause in CAUSES
    ]
    return (high - low) / 2 * np.sqrt([np.maximum(1 - sum(shares), 0), *shares])
