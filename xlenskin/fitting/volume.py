"""How the posterior's volume grows with the lens's slope, which its joint peak knows nothing of.

A steeper lens is nearly a mass-sheet transformation with λ ∝ slope − 1. Whatever deflects, and the source's
place, then scale with λ, and so do their errors. The marginal posterior gains a factor λ for each of them
that the data measure. Without it the peak lies at too shallow a slope, and too high a magnification.
"""

import numpy as np

from ..core.common import Array
from ..model.model import lens_only, main_lens, vectors
from .point import Point

LEAST_SCALE = 0.2


def volume_gradient(point: Point, prior_precision: Array) -> Array:
    """Along all the coordinates, whose departures have that prior."""
    problem, names, count = point.parts[0].problem, [name for name, _ in point.space.labels], point.x.size
    gradient = np.zeros(point.z.size)
    if (slope := f"{main_lens(problem.model)}_slope") not in names:
        return gradient
    scaled = ["disk_x", "disk_y", *(size for size, _ in vectors(lens_only(problem.model)))]
    place = np.r_[
        np.flatnonzero(np.isin(names, scaled)), count + point.indices[0].u[problem.departures.where("lens")]
    ]
    floor = np.diag(np.r_[point.space.flat_precision, 0 * point.u])
    priors = prior_precision + floor
    priors[:count, :count] += point.space.prior_quadratic(point.x)[1]
    left_to_prior = np.linalg.solve(point.quadratic[1] + prior_precision + floor, priors[:, place])
    measured = np.sum(1 - left_to_prior[place, np.arange(place.size)].clip(0, 1))
    value, axis = point.values[slope], names.index(slope)
    gradient[axis] = measured / max(value - 1, LEAST_SCALE) * value / point.x[axis]
    return gradient
