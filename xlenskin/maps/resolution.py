"""The smallest Gaussian beam that the data resolve, at each place of the source."""

from typing import NamedTuple, Self

import numpy as np

from ..core.common import Array
from .beams import interpolated, monomials, on_axes
from .inversion import Inversion

MISFIT = 0.02  # of a beam's power: what the estimator's own response may differ from it by
PLACES = 160  # at which the beam is sought
STEPS = 7
FINEST = 0.8  # σ, against the mesh's spacing
LONGEST_STEP = 0.7  # in ln σ²


def _powers(inversion: Inversion, lit: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Of sums with `weights` (n, vertex): what the estimator misses, the power in that, and their own."""
    missed, metric = weights @ inversion.missed, (lit / inversion.fine.areas).astype(np.float32)
    return missed, missed**2 @ metric + 1e-30, weights**2 @ metric + 1e-30


def misfit(inversion: Inversion, lit: Array, weights: Array) -> Array:
    """The share of each sum's power that the estimator misses."""
    _, power, whole = _powers(inversion, lit, weights)
    return power / whole


class Resolution(NamedTuple):
    places: Array  # (2, n)
    beams: Array  # (n, 2, 2)
    areas: Array  # that each place stands for

    @classmethod
    def of(cls, inversion: Inversion, lit: Array) -> Self:
        """`lit` marks the vertices where the source has light, at which alone the response must be right."""
        fine, chosen = inversion.fine, np.flatnonzero(lit)[:PLACES]
        finest = FINEST**2 * fine.areas[chosen, None]
        widest = np.maximum(fine.areas[lit].sum() / (4 * np.pi), finest)
        found = cls(fine.vertices[:, chosen], 2 * finest[:, :, None] * np.eye(2), fine.areas[chosen])
        for _ in range(STEPS):
            beams = on_axes(found._stepped(inversion, lit), lambda sizes: sizes.clip(finest, widest))
            found = found._replace(beams=found._replace(beams=beams).at(found.places))
        return found

    def at(self, points: Array) -> Array:
        return interpolated(*self, points)

    def _stepped(self, inversion: Inversion, lit: Array) -> Array:
        """Each beam grows or shrinks towards MISFIT, and leans to the direction in which it misses most."""
        fine, metric = inversion.fine, (lit / inversion.fine.areas).astype(np.float32)
        weights = fine.under_beams(self.places, self.beams)
        missed, power, whole = _powers(inversion, lit, own := fine.on_vertices(weights))
        # The derivative of ln(power / whole) by each triangle's ln weight, and so by the beam's covariance.
        slopes = (missed * metric / power[:, None]) @ inversion.missed.T - own * metric / whole[:, None]
        sums = (slopes @ fine.to_vertices * weights) @ monomials(fine.centroids).T
        first, centres = sums[:, 1:3, None], self.places.T[:, None, :]
        second = sums[:, [[3, 4], [4, 5]]] - first * centres - (first * centres).swapaxes(1, 2)
        second += sums[:, :1, None] * centres * centres.swapaxes(1, 2)
        inverse = np.linalg.inv(root := np.linalg.cholesky(self.beams))
        fall = -inverse @ second @ inverse.swapaxes(1, 2)
        rate = np.trace(fall, axis1=1, axis2=2)[:, None, None]
        size = (np.log(power / whole / MISFIT)[:, None, None] / rate.clip(1)).clip(
            -LONGEST_STEP, LONGEST_STEP
        )
        lean = on_axes((fall - rate / 2 * np.eye(2)) / rate.clip(1), lambda sizes: sizes.clip(-0.5, 0.5))
        return root @ on_axes(size * np.eye(2) + lean, np.exp) @ root.swapaxes(1, 2)
