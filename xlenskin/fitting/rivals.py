"""Lenses that explain the same emission in another way."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
from scipy import spatial

from ..core.common import Array, Values
from ..lens.critical import inverse_magnification, jacobian
from ..model.model import Model, ring_mass, trace
from ..observations.data import Data
from ..observations.emission import Emission

# Of the source's size. Lenses along one valley of the evidence, which its errors describe, differ by under a
# tenth; those that pair the images otherwise differ by over a half.
REARRANGED = 0.3
CLOSE = 3.0  # in ln of the odds, 20 to 1: a rival this near the best is reported
# A counter-image fainter than this, against the source unlensed, lies too near the lens's centre to be seen.
FAINTEST_IMAGE = 0.03
# Of the light. A source twice as wide as the Einstein ring still has more; a copy of the arcs has none.
SEEN_TWICE = 0.15
SCATTERED = 0.5  # the source's radius against its images': a right lens magnifies more than that


def share_seen_twice(trace: Callable[[Array], Array], points: Array, light: Array, step: float) -> float:
    """The share of the light at `points` (2, n), `step` apart, that has a mirror image among them."""
    source, stretch = trace(points), jacobian(trace, points).transpose(2, 0, 1)
    determinant, twice = np.linalg.det(stretch), np.zeros(light.size, bool)
    reach = step * np.linalg.norm(stretch, axis=(1, 2))
    for own in (determinant > 0, determinant < 0):
        if (others := ~own & (np.abs(determinant) < 1 / FAINTEST_IMAGE)).any() and own.any():
            distance, nearest = spatial.KDTree(source[:, others].T).query(source[:, own].T)
            twice[own] = distance < reach[others][nearest]
    return float(light.clip(0) @ twice / (light.clip(0).sum() + 1e-300))


def is_copy(data: Data, emission: Emission, model: Model, values: Values) -> bool:
    """Whether a lens gives hardly any of the emission a second image."""
    light, points = emission.sharp[data.region] ** 2, data.grid.points()[:, data.pixels]
    return share_seen_twice(partial(trace, model, values), points, light, data.grid.pixel_size) < SEEN_TWICE


def scatter(data: Data, emission: Emission, model: Model, values: Values) -> float:
    """The source's median radius against that of its images. A right lens gathers them into one galaxy."""
    light, points = emission.sharp[data.region] ** 2 + 1e-300, data.grid.points()[:, data.pixels]

    def radius(at: Array) -> float:
        distance = np.hypot(*(at - np.average(at, 1, light)[:, None]))
        return float(np.quantile(distance, 0.5, weights=light, method="inverted_cdf"))

    return radius(trace(model, values, points)) / (radius(points) + 1e-300)


def ungathered(data: Data, emission: Emission, model: Model, free: Collection[str], values: Values) -> float:
    """From 0 to 1: how far a lens whose strength is among the `free` parameters fails to gather the arcs.

    It needs a lens galaxy in view: without one, the emission may not be lensed at all.
    """
    if emission.centre is None or ring_mass(model) not in free:
        return 0.0
    if is_copy(data, emission, model, values):
        return 1.0
    return min(scatter(data, emission, model, values) / SCATTERED, 1.0) ** 4


def differ(data: Data, emission: Emission, model: Model, one: Values, other: Values) -> bool:
    """Whether two lenses mirror different images, or arrange the source differently beyond a stretch."""
    weight = (emission.sharp * data.region).ravel()
    points, weight = data.grid.points()[:, weight > 0], weight[weight > 0]
    rays = [partial(trace, model, values) for values in (one, other)]
    first, second = (inverse_magnification(ray, points) < 0 for ray in rays)
    if np.average(first != second, weights=weight) > 0.5:
        return True
    first, second = (
        np.linalg.qr(((s - np.average(s, 1, weight**2)[:, None]) * weight).T)[0]
        for s in (ray(points) for ray in rays)
    )
    return bool(1 - np.sum((first.T @ second) ** 2) / 2 > REARRANGED**2)
