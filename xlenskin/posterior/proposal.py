"""Points that are worth an evaluation: drawn from a mixture, then screened by the surrogate.

Each point is kept with a known chance, which weights and acceptance ratios allow for. So a wrong surrogate
costs time, and changes no result.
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

TRIAL_POINTS = 6000  # that set the screen's level
CAPPED = 0.15  # the share of the guide's mass that is always kept: less would need many more cheap points
UNSCREENED = 0.12  # the share of points kept whatever the guide says, which bounds the harm of a wrong one
FEWEST_KEPT = 0.02  # of the cheap points, each of which costs about a thousandth of an evaluation


class Offer(NamedTuple):
    points: Array
    log_density: Array  # it integrates to the share that is kept
    tried: int


@dataclass(frozen=True, eq=False)
class Proposal:
    mixture: Mixture
    broad: Mixture  # the same with heavy tails, from which points are drawn
    guide: Batch | None = None  # a cheap stand-in for the log posterior, less a constant
    floor: float = 1.0  # the least chance of being kept
    kept: float = 0.5  # about this share is
    known: tuple[Array, ...] = ()  # rows of a point and its log likelihood, from which the guide was learnt

    @classmethod
    def plain(cls, mixture: Mixture, *guard: float) -> "Proposal":
        return cls(mixture, mixture.guarded(*guard))

    def screened(self, guide: Batch, rng: np.random.Generator) -> "Proposal":
        points = self.broad.draw(TRIAL_POINTS, rng)
        ratio = np.sort(guide(points) - self.broad.log_density(points))[::-1]
        place = int(np.searchsorted(np.cumsum(special.softmax(ratio)), CAPPED))
        if not np.isfinite(level := ratio[max(place, int(FEWEST_KEPT * TRIAL_POINTS))]):
            return self
        kept = float(np.exp(np.minimum(ratio - level, 0)).mean())
        return replace(self, guide=lambda x: guide(x) - level, floor=UNSCREENED * kept, kept=kept)

    def _log_chance(self, points: Array, log_density: Array) -> Array:
        if self.guide is None:
            return np.zeros(len(points))
        return np.minimum(np.logaddexp(self.guide(points) - log_density, math.log(self.floor)), 0)

    def log_density(self, points: Array) -> Array:
        broad = self.broad.log_density(points)
        return broad + self._log_chance(points, broad)

    def offer(self, log_prior: Batch, count: int, rng: np.random.Generator) -> Offer:
        """`count` points inside the prior."""
        found, densities, tried, missing = [], [], 0, count
        while missing:
            if tried > 1e4 * count:
                raise XlenskinError("No draw near the fit lies inside the priors; widen them, and fit again.")
            points = self.broad.draw(max(int(1.2 * missing / self.kept), tried // 4, 16), rng)
            inside = np.flatnonzero(np.isfinite(log_prior(points)))
            broad = self.broad.log_density(points[inside])
            chance = self._log_chance(points[inside], broad)
            kept = np.flatnonzero(chance > -rng.exponential(size=inside.size))[:missing]
            found.append(points[inside[kept]])
            densities.append((broad + chance)[kept])
            missing -= kept.size
            tried += len(points) if missing else int(inside[kept[-1]]) + 1
        return Offer(np.vstack(found), np.concatenate(densities), tried)
