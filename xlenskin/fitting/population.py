"""The population prior: what real lenses are like. It ranks rival solutions, and moves none of them."""

import math
from collections.abc import Collection

import numpy as np

from ..core.common import Array, Values
from ..model.model import Model, declarations, vectors

# Round guesses at the Einstein radii of galaxies, and of groups and clusters: a share, a median in
# arcseconds and a scatter in its logarithm.
RADII = ((0.96, 1.0, 0.55), (0.04, 4.0, 1.1))


def log_radius_prior(radius: float) -> float:
    """The density of ln θ_E."""
    terms = (
        share / width * math.exp(-((math.log(radius / usual) / width) ** 2) / 2)
        for share, usual, width in RADII
    )
    return math.log(sum(terms) + 1e-300)


class PopulationPrior:
    """How far the `free` flattenings and shears are from usual ones, as smooth residuals."""

    def __init__(self, model: Model, free: Collection[str]) -> None:
        declared = declarations(model)
        self._pulled = [(size, angle, declared[size]) for size, angle in vectors(model) if size in free]

    def __call__(self, values: Values) -> Array:
        parts = []
        for size, angle, parameter in self._pulled:
            excess = (values[size] - parameter.length(0)) / (parameter.spread or math.inf)
            parts += [excess * f(2 * math.radians(values[angle])) for f in (math.cos, math.sin)]
        return np.array(parts)

    def log_prior(self, values: Values) -> float:
        return -float(np.sum(self(values) ** 2)) / 2
