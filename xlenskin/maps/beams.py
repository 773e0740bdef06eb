"""Gaussian beams that change across the source. Each is its covariance (2, 2), in square arcseconds."""

from collections.abc import Callable

import numpy as np

from ..core.common import FWHM_PER_SIGMA, Array

FARTHEST = 60.0  # (distance / σ)² at which a beam ends, short of single precision's slow, tiny numbers
REACH = 30.0  # the same, over which beams are averaged. Ones that change faster would not conserve flux.


def on_axes(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Symmetric matrices (n, 2, 2), with a function applied to their eigenvalues (n, 2)."""
    sizes, axes = np.linalg.eigh(matrices)
    return axes * function(sizes)[:, None, :] @ axes.swapaxes(1, 2)


def monomials(points: Array) -> Array:
    """(6, n): 1, x, y, x², xy, y²."""
    x, y = points
    return np.array([np.ones(x.size), x, y, x * x, x * y, y * y])


def squared_distances(centres: Array, beams: Array, points: Array) -> Array:
    """(beam, point): from each beam's centre (2, n) to the points (2, m), in its own standard deviations."""
    middle = points.mean(axis=1, keepdims=True)
    inverse, centres = np.linalg.inv(beams), (centres - middle).T
    pull = np.einsum("nij,nj->ni", inverse, centres)
    terms = [np.sum(pull * centres, axis=1), *(-2 * pull.T), inverse[:, 0, 0], 2 * inverse[:, 0, 1]]
    return (np.column_stack([*terms, inverse[:, 1, 1]]) @ monomials(points - middle)).astype(np.float32)


def gaussians(centres: Array, beams: Array, points: Array) -> Array:
    """(beam, point): each beam's density, per square arcsecond."""
    found = squared_distances(centres, beams, points)
    found = np.exp(-0.5 * np.minimum(found, FARTHEST, out=found), out=found)
    found /= 2 * np.pi * np.sqrt(np.linalg.det(beams)).astype(np.float32)[:, None]
    return found


def interpolated(centres: Array, beams: Array, weights: Array, points: Array) -> Array:
    """The beams at other points: the geometric mean of those that reach each. It changes slowly over one."""
    shares = weights[:, None] / (1 + squared_distances(centres, beams, points).astype(float) / REACH) ** 6
    shares /= np.sqrt(np.linalg.det(beams))[:, None]
    means = np.tensordot(shares / shares.sum(axis=0), on_axes(beams, np.log), (0, 0))
    return on_axes(means, np.exp)


def enclosing(one: Array, other: Array) -> Array:
    """The smallest beams that are as wide as both in every direction."""
    root = np.linalg.cholesky(one)
    relative = (inverse := np.linalg.inv(root)) @ other @ inverse.swapaxes(1, 2)
    return root @ on_axes(relative, lambda sizes: sizes.clip(1)) @ root.swapaxes(1, 2)


def ellipses(beams: Array) -> tuple[Array, Array, Array]:
    """The major and minor FWHM, and the major axis's angle east of north in degrees. x runs west."""
    sizes, axes = np.linalg.eigh(beams)
    minor, major = FWHM_PER_SIGMA * np.sqrt(sizes.T)
    return major, minor, np.degrees(np.arctan2(-axes[:, 0, 1], axes[:, 1, 1])) % 180
