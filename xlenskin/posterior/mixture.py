"""A mixture of Student's t distributions: the samplers' proposal."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..core.common import Array

FREEDOM = 100.0  # degrees of freedom: tails a little heavier than a Gaussian's
# A broad copy of each component keeps importance weights bounded.
DEFENSIVE_FREEDOM, DEFENSIVE_SHARE, DEFENSIVE_WIDTH = 4.0, 0.08, 1.2


def whitened_axes(root: Array) -> Array:
    """Independent steps (axis, coordinate) of one standard deviation, from a root of the covariance.

    Of all such sets this keeps closest to the coordinates, along which walls and plateaus lie.
    """
    scale = np.linalg.norm(root, axis=1)
    left, lengths, _ = np.linalg.svd(root / scale[:, None])
    return left * lengths @ left.T * scale


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: Array  # (component,)
    means: Array  # (component, coordinate)
    roots: Array  # (component, coordinate, coordinate): Cholesky factors of the scale matrices
    freedom: Array  # (component,)

    @classmethod
    def of(cls, shares: Array, means: Array, covariances: Array) -> "Mixture":
        return cls(
            shares / shares.sum(), means, np.linalg.cholesky(covariances), np.full(len(means), FREEDOM)
        )

    @classmethod
    def single(cls, mean: Array, covariance: Array) -> "Mixture":
        return cls.of(np.ones(1), mean[None], covariance[None])

    @property
    def mean(self) -> Array:
        return self.shares @ self.means

    @property
    def covariance(self) -> Array:
        """The covariance that the mixture would have with Gaussian components."""
        offsets = self.means - self.mean
        within = np.tensordot(self.shares, self.roots @ self.roots.mT, 1)
        return within + offsets.T * self.shares @ offsets

    def defensive(self, share: float = DEFENSIVE_SHARE) -> "Mixture":
        """With a wide, heavy-tailed copy of each component."""
        return Mixture(
            np.r_[(1 - share) * self.shares, share * self.shares],
            np.vstack([self.means, self.means]),
            np.concatenate([self.roots, DEFENSIVE_WIDTH * self.roots]),
            np.r_[self.freedom, np.full(self.freedom.size, DEFENSIVE_FREEDOM)],
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        component = rng.choice(self.shares.size, count, p=self.shares)
        points = rng.standard_normal((count, self.means.shape[1]))
        points *= np.sqrt(self.freedom[component] / rng.chisquare(self.freedom[component]))[:, None]
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            own = np.flatnonzero(component == k)
            points[own] = mean + points.take(own, 0) @ root.T
        return points

    @cached_property
    def _inverse_roots(self) -> Array:
        return np.array([linalg.lapack.dtrtri(root, lower=1)[0] for root in self.roots])

    def _component_densities(self, points: Array) -> tuple[Array, Array]:
        """Each component's density (component, n) against the largest one's, and the logarithm of that."""
        (count, size), columns = points.shape, points.T.copy()
        components, (white, offsets) = np.empty((self.shares.size, count)), np.empty((2, size, count))
        for k, inverse in enumerate(self._inverse_roots):
            mean, nu = self.means[k], self.freedom[k]
            np.matmul(inverse, np.subtract(columns, mean[:, None], out=offsets), out=white)
            scale = math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - size / 2 * math.log(nu * math.pi)
            scale += math.log(self.shares[k]) + np.log(np.diag(inverse)).sum()
            components[k] = scale - (nu + size) / 2 * np.log(1 + np.einsum("ij,ij->j", white, white) / nu)
        return np.exp(components - (top := components.max(axis=0))), top

    def log_density(self, points: Array) -> Array:
        components, top = self._component_densities(points)
        return top + np.log(components.sum(axis=0))

    def _responsibilities(self, points: Array, weights: Array) -> Array:
        """(component, n): each component's share of the weights."""
        components = self._component_densities(points)[0]
        return components * (weights / components.sum(axis=0)) + 1e-300

    def em_step(self, points: Array, weights: Array) -> "Mixture":
        """One step of expectation–maximisation. A component with few points stays near what it was."""
        responsibilities = self._responsibilities(points, weights)
        inertia, means, covariances = points.shape[1] * (points.shape[1] + 3) / 4, [], []
        for responsibility, mean, root in zip(responsibilities, self.means, self.roots, strict=True):
            responsibility = responsibility / responsibility.sum()
            step_size = 1 / (1 + inertia * (responsibility @ responsibility))
            means.append(mean + step_size * (responsibility @ points - mean))
            offsets = (points - means[-1]) * np.sqrt(responsibility)[:, None]
            covariances.append(step_size * (offsets.T @ offsets) + (1 - step_size) * root @ root.T)
        shares = responsibilities.sum(axis=1) / responsibilities.sum()
        return Mixture.of(shares + 0.1 / shares.size, np.array(means), np.array(covariances))

    def split(self, points: Array, weights: Array) -> "Mixture":
        """Cut each component in two, along the coordinate in which its points are least Gaussian."""
        responsibilities = self._responsibilities(points, weights)
        means, covariances = [], []
        for responsibility, mean, root in zip(responsibilities, self.means, self.roots, strict=True):
            responsibility, covariance = responsibility / responsibility.sum(), root @ root.T
            white = linalg.solve_triangular(root, (points - mean).T, lower=True).T
            scores = (points - mean) / np.sqrt(np.diag(covariance))
            # Where the posterior bends or flares, the square of a coordinate predicts the rest.
            bend = ((scores**2 - responsibility @ scores**2).T * responsibility) @ white
            flare = (scores.T * responsibility) @ (white**2 - responsibility @ white**2)
            k = np.argmax(np.sum(bend**2 + flare**2, axis=1))
            step = 0.7 * covariance[k] / math.sqrt(covariance[k, k])
            means += [mean - step, mean + step]
            covariances += [covariance - np.outer(step, step)] * 2
        return Mixture.of(self.shares.repeat(2), np.array(means), np.array(covariances))
