"""The measured rings: each curve at radii a resolution element apart, free to leave its formula."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.common import Array, Values
from ..core.intervals import with_interval
from ..disk.layer import Layer
from ..disk.splines import knot_radii
from ..evidence.problem import Problem
from ..fitting.mixture import Mixture
from .draws import curve_draws

# Each ring's name, its curve's and its spline's; and a prior so wide that the formula has no say in it.
RINGS = (
    ("ring_velocity", "rotation_velocity", "rotation_curve", 150.0),
    ("ring_dispersion", "dispersion", "dispersion_curve", 0.7),
)


def _ring_radii(problem: Problem, values: Values, extent: float, knots: int) -> Array:
    """They are further apart where the lens magnifies less. Knots lie between them."""
    data, at, edges = (
        problem.data,
        problem.basis.plain_gas(values, problem.sightlines(values)).at,
        np.linspace(0, extent, 9),
    )
    lensed = np.histogram(at.radius, edges, weights=at.weight * problem.rays.area[at.ray])[0]
    own = (
        np.pi
        * np.diff(edges**2)
        * Layer.of(problem.basis.departed(values)).roundness(values["disk_inclination"])
    )
    shrinking = own / np.maximum(lensed * (data.blur.cells.pixel_size * data.kpc_per_arcsec) ** 2, own)
    element = data.resolution * data.grid.pixel_size * data.kpc_per_arcsec * np.sqrt(shrinking)
    passed = np.r_[0, np.cumsum(np.diff(edges) / np.maximum(element, 1.5 * problem.layout.edge / knots))]
    count = max(round(passed[-1]), 1)
    return np.interp((np.arange(count) + 0.5) / count, passed / passed[-1], edges)


def ring_variables(mixture: Mixture, k: int, extent: float, inclination: Array) -> dict[str, Any]:
    """Of part k, whose inclination has those draws."""
    problem, values, *_ = mixture.point.parts[k]
    if not (rings := [ring for ring in RINGS if ring[2] in problem.departures.places]):
        return {}
    places = [mixture.point.indices[k].u[problem.departures.places[spline]] for _, _, spline, _ in rings]
    radii, freedom = (
        _ring_radii(problem, values, extent, places[0].size),
        np.zeros((mixture.point.u.size,) * 2),
    )
    for place, (*_, size) in zip(places, rings, strict=True):
        knots = knot_radii(problem.departures.reach, place.size)
        hats = size * np.array([np.interp(knots, radii, unit) for unit in np.eye(radii.size)])
        freedom[np.ix_(place, place)] = hats.T @ hats
    curves = curve_draws(replace(mixture, freedom=freedom), k, radii, inclination)
    variables: dict[str, Any] = {"ring_radius": ("ring", radii, {"units": "kpc"})}
    for name, own, *_ in rings:
        variables |= with_interval(name, "ring", curves[own], "km/s")
    return variables
