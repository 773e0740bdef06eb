"""Points that are worth an evaluation: drawn from a mixture, then thinned by rejection against the surrogate.

Each point is kept with a known probability, which weights and acceptance ratios allow for. So a wrong
surrogate costs time, and changes no result.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.common import Array
from ..core.errors import XlenskinError
from .mixture import Mixture
from .target import Batch

TRIAL_POINTS = 6000  # that set the level of rejection
CAPPED = 0.15  # the share of the surrogate's mass that is always kept: less would need many more cheap points
ALWAYS_KEPT = 0.12  # the share kept whatever the surrogate says, which bounds the harm of a wrong one
FEWEST_KEPT = 0.02  # of the cheap points, each of which costs about a thousandth of an evaluation


class Candidates(NamedTuple):
    points: Array
    log_density: Array  # it integrates to the share that is kept
    tried: int


@dataclass(frozen=True, eq=False)
class Proposal:
    mixture: Mixture
    defensive: Mixture  # the same with heavy tails, from which points are drawn
    surrogate: Batch | None = None  # a cheap stand-in for the log posterior, less a constant
    floor: float = 1.0  # the least probability of being kept
    kept: float = 0.5  # about this share is
    training: tuple[Array, ...] = ()  # the surrogate's: rows of a point and its log likelihood

    @classmethod
    def plain(cls, mixture: Mixture, *defensive_share: float) -> "Proposal":
        return cls(mixture, mixture.defensive(*defensive_share))

    def with_rejection(self, surrogate: Batch, rng: np.random.Generator) -> "Proposal":
        points = self.defensive.draw(TRIAL_POINTS, rng)
        ratio = np.sort(surrogate(points) - self.defensive.log_density(points))[::-1]
        place = int(np.searchsorted(np.cumsum(special.softmax(ratio)), CAPPED))
        if not np.isfinite(level := ratio[max(place, int(FEWEST_KEPT * TRIAL_POINTS))]):
            return self
        kept = float(np.exp(np.minimum(ratio - level, 0)).mean())
        return replace(self, surrogate=lambda x: surrogate(x) - level, floor=ALWAYS_KEPT * kept, kept=kept)

    def _log_acceptance(self, points: Array, log_density: Array) -> Array:
        if self.surrogate is None:
            return np.zeros(len(points))
        return np.minimum(np.logaddexp(self.surrogate(points) - log_density, math.log(self.floor)), 0)

    def log_density(self, points: Array) -> Array:
        defensive = self.defensive.log_density(points)
        return defensive + self._log_acceptance(points, defensive)

    def sample(self, log_prior: Batch, count: int, rng: np.random.Generator) -> Candidates:
        """`count` points inside the prior."""
        found, densities, tried, missing = [], [], 0, count
        while missing:
            if tried > 1e4 * count:
                raise XlenskinError("No draw near the fit lies inside the priors; widen them, and fit again.")
            points = self.defensive.draw(max(int(1.2 * missing / self.kept), tried // 4, 16), rng)
            inside = np.flatnonzero(np.isfinite(log_prior(points)))
            defensive = self.defensive.log_density(points[inside])
            acceptance = self._log_acceptance(points[inside], defensive)
            kept = np.flatnonzero(acceptance > -rng.exponential(size=inside.size))[:missing]
            found.append(points[inside[kept]])
            densities.append((defensive + acceptance)[kept])
            missing -= kept.size
            tried += len(points) if missing else int(inside[kept[-1]]) + 1
        return Candidates(np.vstack(found), np.concatenate(densities), tried)
