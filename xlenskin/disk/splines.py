"""Smooth functions of radius, as quadratic B-splines whose knots are closer near the centre."""

import math

import numpy as np

from ..core.common import Array, kernel

CORE = 0.25  # of the reach: knots are evenly spaced well inside this, and evenly in ln r outside


def knot_radii(reach: float, count: int) -> Array:
    """Where each of `count` coefficients counts most."""
    return reach * CORE * np.expm1((np.arange(count) + 0.5) / count * np.log1p(1 / CORE))


def _places(radius: Array, reach: float, count: int) -> Array:
    """Among the knots."""
    return np.minimum(np.log(1 + np.abs(radius) / (CORE * reach)) * (count / math.log(1 + 1 / CORE)), count)


def spline_weights(radius: Array, reach: float, count: int, from_zero: bool) -> tuple[Array, Array]:
    """Three coefficients for each radius (n,), and their weights.

    The function is level beyond `reach`. At the centre it is level too, or else rises `from_zero`.
    """
    place = _places(radius, reach, count)
    middle = np.clip(place.astype(np.int32), 0, count - 1)
    before, after = (1 + middle - place) ** 2 / 2, (place - middle) ** 2 / 2
    weights = np.where(from_zero & (middle == 0), -before, before), 1 - before - after, after
    return np.clip(middle[:, None] + np.arange(-1, 2, dtype=np.int32), 0, count - 1), np.column_stack(weights)


@kernel
def _values(place: Array, coefficients: Array, from_zero: bool) -> Array:
    found, last = np.empty(place.size), coefficients.size - 1
    for k in range(place.size):
        middle = max(min(int(place[k]), last), 0)
        before, after = (1 + middle - place[k]) ** 2 / 2, (place[k] - middle) ** 2 / 2
        inner = coefficients[np.uintp(max(middle - 1, 0))] * (-1 if from_zero and middle == 0 else 1)
        own, outer = coefficients[np.uintp(middle)], coefficients[np.uintp(min(middle + 1, last))]
        found[k] = before * inner + (1 - before - after) * own + after * outer
    return found


def spline(radius: Array, reach: float, coefficients: Array, from_zero: bool) -> Array:
    """That function itself."""
    return _values(_places(radius, reach, coefficients.size), coefficients, from_zero)
