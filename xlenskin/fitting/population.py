"""The population prior: what real lenses are like. It ranks rival solutions, and moves none of them."""

import cmath
import math
from collections.abc import Mapping

import numpy as np

from ..core.common import Array, Values
from ..core.parameters import Parameter, Prior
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


def _normal(prior: Prior | None) -> dict[str, float]:
    return dict(prior.arguments) if prior and prior.distribution == "norm" else {}


def _usual_vector(parameter: Parameter, size: Prior, angle: Prior | None) -> tuple[complex, float]:
    """Its mean and its spread: as normal priors have them, or else those of all lenses."""
    given, turn = _normal(size), _normal(angle)
    mean = given.get("loc", parameter.length(0)) - parameter.length(0)
    spread = given.get("scale", parameter.spread or math.inf)
    if "loc" not in turn:
        return 0j, math.hypot(spread, mean / math.sqrt(2))
    return cmath.rect(mean, 2 * math.radians(turn["loc"])), spread


class PopulationPrior:
    """How far the flattenings and shears that have `priors` are from usual ones, as smooth residuals."""

    def __init__(self, model: Model, priors: Mapping[str, Prior]) -> None:
        declared = declarations(model)
        self._pulled = [
            (size, angle, own.length(0), *_usual_vector(own, priors[size], priors.get(angle)))
            for size, angle in vectors(model)
            if size in priors and (own := declared[size])
        ]

    def __call__(self, values: Values) -> Array:
        pulls = [
            (cmath.rect(values[size] - origin, 2 * math.radians(values[angle])) - mean) / spread
            for size, angle, origin, mean, spread in self._pulled
        ]
        return np.array(pulls, complex).view(float)

    def log_prior(self, values: Values) -> float:
        return -float(np.sum(self(values) ** 2)) / 2
