"""Smooth functions of radius, as quadratic B-splines whose knots are closer near the centre."""

import numpy as np

from ..core.common import Array, kernel

CORE = 0.25  # of the reach: knots are evenly spaced well inside this, and evenly in ln r outside


def knot_radii(reach: float, count: int) -> Array:
    """Where each of `count` coefficients counts most."""
    return reach * CORE * np.expm1((np.arange(count) + 0.5) / count * np.log1p(1 / CORE))


@kernel
def _about(place: Array, count: int, from_zero: bool) -> tuple[Array, Array]:
    index, weight = np.empty((place.size, 3), np.int32), np.empty((place.size, 3))
    for k in range(place.size):
        middle = max(min(int(place[k]), count - 1), 0)
        past = place[k] - middle
        before, after = (1 - past) ** 2 / 2, past**2 / 2
        index[k, 0], index[k, 1], index[k, 2] = max(middle - 1, 0), middle, min(middle + 1, count - 1)
        weight[k, 0] = -before if from_zero and middle == 0 else before
        weight[k, 1], weight[k, 2] = 1 - before - after, after
    return index, weight


def spline_weights(radius: Array, reach: float, count: int, *, from_zero: bool) -> tuple[Array, Array]:
    """Three coefficients for each radius (n,), and their weights.

    The function is level beyond `reach`. At the centre it is level too, or else rises `from_zero`.
    """
    place = np.minimum(np.log1p(np.abs(radius) / (CORE * reach)) / np.log1p(1 / CORE), 1.0) * count
    return _about(place, count, from_zero)
