"""What a sampler is given, and what it gives back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.common import Array

Batch = Callable[[Array], Array]  # a function of points (n, coordinate)


def _unchanged(points: Array) -> Array:
    return points


class Target(NamedTuple):
    """A posterior to sample. Only the likelihood is costly, and it is never asked outside the prior."""

    log_prior: Batch  # normalised
    log_likelihood: Batch
    centre: Array
    covariance: Array
    parameters: Batch = _unchanged  # (n, parameter): what must converge
    features: Batch = _unchanged  # (n, feature): numbers in which the log likelihood is nearly quadratic

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log likelihood and the log of the unnormalised posterior."""
        prior, likelihood = self.log_prior(points), np.full(len(points), -np.inf)
        if (inside := np.isfinite(prior)).any():
            likelihood[inside] = self.log_likelihood(points[inside])
        return likelihood, likelihood + prior


class Draws(NamedTuple):
    """A sampler's result so far."""

    points: Array  # (chain, draw, coordinate), of equal weight
    log_likelihood: Array  # (chain, draw)
    figures: dict[str, float]  # diagnostics and the marginal evidence, under their names in the result
    faults: list[str]  # why these draws are not enough; empty once they are


def too_few(effective: float, wanted: int) -> list[str]:
    return [] if effective >= wanted else [f"the effective sample size is {effective:.0f}, under {wanted}"]
