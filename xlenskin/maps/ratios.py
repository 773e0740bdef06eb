"""The ratio ρ of two lines across the disc: ln ρ = a + b R + h, with a field h whose size the evidence sets.

Both lines are measured through the same beams. Their ratio in each is the mean of ρ over the light there, so
the gradient is free of the blurring.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from ..core.common import Array
from ..departures.disc import matern
from ..fitting.constants import HYPERPRIOR_SHAPE
from ..source.layout import light_moments
from .beams import squared_distances
from .measurement import Measurement
from .mesh import FineMesh
from .moments import Measured, Smoothed, moments

BEAMS, APART = 200, 0.8  # about the most, and their least distance in σ: closer ones tell nothing new
NODES = 40  # of h
EXPECTED = 0.15  # the rms of h. Its variance has the prior of a departure's, and these sizes are as likely.
SIZES = EXPECTED * np.sqrt(
    special.gammaincinv(HYPERPRIOR_SHAPE, (np.arange(32) + 0.5) / 32) / HYPERPRIOR_SHAPE
)
WIDE = 3.0  # the prior's standard deviation of a, and of b times the light's radius
NUGGET = 0.001  # of each beam's variance, which is taken to be its own
DETECTED = 3.0  # the signal-to-noise ratio that each line needs over the whole source
STEPS = 6


def spaced(points: Array, beams: Array, light: Array) -> Array:
    """Which of some beams on a regular grid cover the light without repeating one another."""
    chosen, free = [], light > 0
    covered = np.diff(np.unique(points[0])).min() ** 2 * np.sum(
        np.linalg.det(beams[free]) ** -0.5
    )  # in units of σ²
    while free.any():
        chosen.append(k := int(np.argmax(np.where(free, light, 0))))
        free &= squared_distances(points[:, [k]], beams[[k]], points)[0] > max(
            APART**2, 0.7 * covered / BEAMS
        )
    return np.array(chosen)


class Flux(NamedTuple):
    """One line's, in each beam."""

    seen: Smoothed
    values: Array
    estimator: Array  # (n, channel)
    share: float  # of the brightness, in the model

    @classmethod
    def whole(cls, seen: Smoothed, scale: float) -> Self:
        found = moments(seen)
        return cls(seen, scale * found.values[:, 0], scale * found.estimator[:, 0], scale)

    @classmethod
    def of_blend(cls, seen: Smoothed) -> list[Self]:
        fit, shares = seen.line_fit(), seen.source.lines.amplitudes
        return [cls(seen, fit.terms[:, k], fit.estimator[:, k], share) for k, share in enumerate(shares)]


def _covariance(fluxes: tuple[Flux, Flux]) -> Array:
    """(2, n, 2, n). Lines of one cube share its noise; all share the lens."""
    changes = np.array(
        [one.seen.source.changes(one.seen.readings, one.estimator[:, None])[:, 0] for one in fluxes]
    )
    found = np.tensordot(changes, changes, (2, 2))
    for i, one in enumerate(fluxes):
        seen, source = one.seen, one.seen.source
        noise = source.inversion.covariances(seen.readings)
        rough = source.roughness * seen.unresolved.astype(float)
        for j, other in enumerate(fluxes):
            if other.seen is seen:
                found[i, :, j] += np.einsum("ic,cij,jc->ij", one.estimator, noise, other.estimator)
                found[i, :, j] += one.share * other.share * rough @ rough.T
    return found


def _design(source: Measurement, light: Array) -> tuple[Array, float]:
    """(triangle, term): 1, R and the modes of h, which hold neither; and R's unit in kpc."""
    fine, flux = source.inversion.fine, light * source.inversion.fine.triangle_areas
    radius = source.radii(fine.centroids)
    radius -= (unit := float(np.average(radius, weights=flux)))
    trend = np.column_stack([np.ones(radius.size), radius / unit])
    nodes = fine.vertices[:, source.lit][:, :NODES]
    length = np.sqrt(np.trace(light_moments(fine.centroids, flux)[1]))
    alike = matern(np.hstack([nodes, fine.centroids]).T, length)[: nodes.shape[1]]
    own, others = np.hsplit(alike, [nodes.shape[1]])
    modes = linalg.solve_triangular(np.linalg.cholesky(own), others, lower=True).T
    modes -= trend @ np.linalg.solve(trend.T * flux @ trend, trend.T * flux @ modes)
    return np.hstack([trend, modes]), unit


def _over_sizes(normal: Array, drive: Array) -> tuple[Array, Array]:
    """The terms' posterior mean and covariance, with the size of h integrated out."""
    levels, means, covariances = [], [], []
    for size in SIZES:
        prior = np.r_[WIDE, WIDE, np.full(drive.size - 2, size)]
        precision = np.eye(drive.size) + normal * np.outer(prior, prior)
        covariances.append(np.linalg.inv(precision) * np.outer(prior, prior))
        means.append(covariances[-1] @ drive)
        levels.append((drive @ means[-1] - np.linalg.slogdet(precision)[1]) / 2)
    weights = special.softmax(levels)
    scatter = means - (mean := weights @ means)
    return mean, np.tensordot(weights, covariances, 1) + scatter.T * weights @ scatter


class Ratio(NamedTuple):
    fine: FineMesh  # the denominator's
    light: Array  # (triangle,): its brightness
    design: Array
    radius: float  # kpc: the light's mean, about which the gradient turns
    level: float  # ρ where the terms are zero
    terms: Array
    covariance: Array

    @classmethod
    def of(cls, over: Flux, under: Flux) -> Self | None:
        """None if either line is not detected."""
        covariance, model = _covariance((over, under)), under.share * under.seen.brightness.astype(float)
        totals = np.array([over.values, under.values]) @ model
        if np.any(totals < DETECTED * np.sqrt(np.einsum("i,aiaj,j->a", model, covariance, model))):
            return None
        light = (light := under.seen.source.gas.brightness).clip(1e-6 * light.max())
        design, radius = _design(under.seen.source, light)
        found = cls(
            under.seen.source.inversion.fine,
            light,
            design,
            radius,
            totals[0] / totals[1],
            np.zeros(design.shape[1]),
            np.empty(0),
        )
        for _ in range(STEPS):
            ratio, slopes = found._under(under.seen.weights)
            mixing = np.array([np.ones(ratio.size), -ratio])
            scatter = np.einsum("ai,aibj,bj->ij", mixing, covariance, mixing)
            root = np.linalg.cholesky(scatter + NUGGET * np.diag(np.diag(scatter)))
            # Slopes take the model's light: the measured light's noise would pull the ratio towards zero.
            columns = np.column_stack([over.values - ratio * under.values, slopes * model[:, None]])
            whitened = linalg.solve_triangular(root, columns, lower=True)
            normal = whitened[:, 1:].T @ whitened[:, 1:]
            terms, spread = _over_sizes(normal, whitened[:, 0] @ whitened[:, 1:] + normal @ found.terms)
            step = (terms - found.terms) / max(np.abs(terms - found.terms)[:2].max(), 1)
            found = found._replace(terms=found.terms + step, covariance=spread)
        return found

    def _under(self, weights: Array) -> tuple[Array, Array]:
        """The mean of ρ over the light under some weights (n, triangle), and its derivatives (n, term)."""
        other = self.light * self.level * np.exp(self.design @ self.terms)
        sums = weights @ np.column_stack([self.light, other[:, None] * self.design]).astype(weights.dtype)
        return sums[:, 1] / sums[:, 0], sums[:, 1:] / sums[:, :1]

    def mapped(self, points: Array, beams: Array) -> Measured:
        ratio, slopes = self._under(self.fine.under_beams(points, beams))
        return ratio, np.sqrt(np.sum(slopes @ self.covariance * slopes, axis=1))

    def gradient(self, scale_error: float) -> tuple[float, float]:
        """In dex/kpc, and its error, given the fractional one of the source's lengths."""
        value, error = np.array([self.terms[1], np.sqrt(self.covariance[1, 1])]) / (self.radius * np.log(10))
        return value, np.hypot(error, scale_error * value)
