"""Smooth functions of radius, as quadratic B-splines whose knots are closer near the centre."""

import math

import numpy as np

from ..core.common import Array, in_kernels, kernel
from ..core.elementary import log

CORE = 0.25  # of the reach: knots are evenly spaced well inside this, and evenly in ln r outside


def knot_radii(reach: float, count: int) -> Array:
    """Where each of `count` coefficients counts most."""
    return reach * CORE * np.expm1((np.arange(count) + 0.5) / count * np.log1p(1 / CORE))


@in_kernels
def _places(radius: Array, reach: float, count: int) -> Array:
    """Among the knots."""
    place = np.empty(radius.size)
    for k in range(radius.size):
        place[k] = min(log(1 + abs(radius[k]) / (CORE * reach)) / math.log(1 + 1 / CORE), 1.0) * count
    return place


@in_kernels
def _about(place: float, count: int, from_zero: bool) -> tuple[tuple[int, ...], tuple[float, ...]]:
    middle = max(min(int(place), count - 1), 0)
    before, after = (1 + middle - place) ** 2 / 2, (place - middle) ** 2 / 2
    weights = -before if from_zero and middle == 0 else before, 1 - before - after, after
    return (max(middle - 1, 0), middle, min(middle + 1, count - 1)), weights


@kernel
def spline_weights(radius: Array, reach: float, count: int, from_zero: bool) -> tuple[Array, Array]:
    """Three coefficients for each radius (n,), and their weights.

    The function is level beyond `reach`. At the centre it is level too, or else rises `from_zero`.
    """
    index, weight = np.empty((radius.size, 3), np.int32), np.empty((radius.size, 3))
    place = _places(radius, reach, count)
    for k in range(radius.size):
        (index[k, 0], index[k, 1], index[k, 2]), own = _about(place[k], count, from_zero)
        weight[k, 0], weight[k, 1], weight[k, 2] = own
    return index, weight


@kernel
def spline(radius: Array, reach: float, coefficients: Array, from_zero: bool) -> Array:
    """That function itself."""
    found = _places(radius, reach, coefficients.size)
    for k in range(radius.size):
        (i, j, n), (a, b, c) = _about(found[k], coefficients.size, from_zero)
        found[k] = (
            a * coefficients[np.uintp(i)] + b * coefficients[np.uintp(j)] + c * coefficients[np.uintp(n)]
        )
    return found
