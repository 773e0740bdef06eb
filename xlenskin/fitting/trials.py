"""What the blind search varies, and where it begins, for lenses of several parts or with marked images."""

import math
from collections.abc import Collection, Mapping
from functools import partial

import numpy as np
from scipy import optimize

from ..core.common import Array, Values
from ..core.parameters import Prior
from ..lens.images import ImagePositions, image_offsets
from ..model.model import (
    Model,
    companions,
    component,
    deflector_fields,
    deflectors,
    main_lens,
    roles,
    settings,
    trace,
)
from .space import Space

ATTEMPTS = 16
PLACES_PER_SIDE = 7
MARKING_ERROR = 0.005  # of positions that come without one, against their distance from their middle
PULL = 0.5  # in fitted coordinates: how far a lens strays from a usual one where positions leave it open


def unplaced(model: Model, given: Values) -> list[str]:
    """The companions of whose position the user has said nothing."""
    unsaid = {name for name, setting in settings(model).items() if setting is None} - given.keys()
    return [n for n in companions(model) if {roles(model, n).get(axis) for axis in "xy"} <= unsaid]


def searched_names(model: Model, later: Collection[str]) -> list[str]:
    """The parameters that decide where images fall, but for deflectors that are left till `later`."""
    parts = [(name, part._declared()) for name, part in deflectors(model).items() if name not in later]
    return [f"{name}_{field}" for name, declared in parts for field, p in declared.items() if p.searched]


def _mass_scale(model: Model, name: str, values: Values, radius: float) -> float:
    """The mass scale that gives a round deflector this Einstein radius, if it bends as a power of that."""
    named, part = roles(model, name), component(model, name)
    round_ = {named[role]: at for role, at in (("x", 0.0), ("y", 0.0), ("axis_ratio", 1.0)) if role in named}
    mass, ray = values[named["mass"]], np.array([[radius], [0.0]])
    once, twice = (
        part._bend(ray, deflector_fields(model, name, values | round_ | {named["mass"]: k * mass}))[0][0]
        for k in (1, 2)
    )
    return (
        float(mass * (radius / once) ** (1 / max(math.log2(twice / once), 0.1))) if twice > once > 0 else mass
    )


def shaped(model: Model, name: str | None, start: Values, shape: Values) -> Values:
    """`start`, with one deflector given an Einstein radius, a centre and a shape, each named by its role."""
    named = roles(model, name)
    values = start | {named[role]: value for role, value in shape.items() if role in named}
    if name and "mass" in named and "einstein_radius" not in named:
        values[named["mass"]] = _mass_scale(model, name, start, shape["einstein_radius"])
    return values


def with_main_lens(model: Model, start: Values, shape: Values) -> Values:
    return shaped(model, main_lens(model), start, shape)


def placings(model: Model, lenses: list[Values], name: str, field: Array) -> list[Values]:
    """Each lens with a small companion at places all over a field of points (2, n)."""
    west, north = np.linspace(field.min(axis=1), field.max(axis=1), PLACES_PER_SIDE).T
    shapes = [{"einstein_radius": 0.02 * np.ptp(west), "x": x, "y": y} for x in west for y in north]
    return [shaped(model, name, lens, shape) for lens in lenses for shape in shapes]


def lenses_from_images(
    images: ImagePositions,
    model: Model,
    priors: Mapping[str, Prior],
    start: Values,
    given: Values,
    attempts: int = ATTEMPTS,
) -> list[Values]:
    """Lenses that make the marked positions images of one point, the most usual first."""
    space = Space(model, priors, searched_names(model, unplaced(model, given)))
    points, rng = np.transpose(images.positions), np.random.default_rng(0)
    middle = points.mean(axis=1)
    radius = float(np.hypot(*(points - middle[:, None])).mean())
    if not space.names:
        return [start]
    error = images.error or MARKING_ERROR * radius

    def usual(x: float, y: float, **shape: float) -> Array:
        return space.encode(
            with_main_lens(model, start, {"einstein_radius": radius, "x": x, "y": y} | shape) | given
        )

    def terms(x: Array, *, magnified: bool, anchor: Array) -> Array:
        rays = partial(trace, model, start | space.decode(x))
        source = rays(points)
        misses = image_offsets(rays, points) if magnified else source - source.mean(axis=1, keepdims=True)
        return np.concatenate([misses.ravel() / error, (x - anchor) / PULL])

    found = []
    for attempt in range(attempts):
        # The lens lies nearer the fainter images, and nothing says which those are.
        x, y = middle + (rng.dirichlet(np.ones(points.shape[1])) @ points.T - middle) * (attempt > 0)
        at = usual(x, y, position_angle=rng.uniform(0, 180))
        # Two images leave the centre open along the line between them, so half the attempts keep their own.
        anchor = usual(x, y) if attempt % 2 else usual(*middle)
        for magnified in (False, True):  # the source plane first: its misses are smooth everywhere
            misses = partial(terms, magnified=magnified, anchor=anchor)
            at = optimize.least_squares(misses, at, bounds=(space.low, space.high), max_nfev=30).x
        cost = float(np.sum(terms(at, magnified=True, anchor=usual(*middle)) ** 2))
        found.append((cost if math.isfinite(cost) else math.inf, attempt, start | space.decode(at)))
    return [values for *_, values in sorted(found)]
