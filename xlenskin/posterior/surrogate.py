"""A cheap stand-in for the log likelihood, by regression. It shapes proposals and never enters a result."""

from typing import Any

import numpy as np
from scipy import linalg

from ..core.common import Array

KNOTS = (0.0, 0.02, 0.08, 0.25, 0.5, 0.75, 0.92, 0.98, 1.0)  # quantiles of a feature
# How large each kind of term is expected to be. A term that the points insist on outgrows this.
OWN_SIZE, CROSS_SIZE, BEND_SIZE, LINE_SIZE = 1.0, 0.05, 0.02, 2.0
PASSES = 5  # of reweighting: each costs one regression


def term_count(features: int) -> int:
    """Not counting the bends, most of which stay near zero."""
    return 1 + features * (features + 3) // 2 + features * (len(KNOTS) - 3)


class Surrogate:
    """A quadratic in the features; a broken line in each, for plateaus; and higher terms, for bent valleys.

    Where the known points say little it is the Gaussian of `typical`, the features of the present proposal.
    """

    def __init__(self, features: Array, log_likelihood: Array, typical: Array) -> None:
        size, self._top = features.shape[1], log_likelihood.max()
        self._mean, self._scale = typical.mean(axis=0), typical.std(axis=0) + 1e-300
        scores = (typical - self._mean) / self._scale
        root = np.linalg.cholesky(scores.T @ scores / len(scores) + 1e-12 * np.eye(size))
        self._whitening = np.linalg.inv(root).T

        drop, (white, squares) = self._top - log_likelihood, self._standardised(features)
        near = drop <= max(np.sort(drop)[: 5 * size].max(), 2 * size + 10)
        self._knots = np.quantile(features[near], KNOTS, axis=0).T
        self._reach = np.abs(white[near]).max(axis=0)
        hats = [
            np.interp(feature, knots, hat)
            for feature, knots in zip(features.T, self._knots, strict=True)
            for hat in np.eye(len(KNOTS))
        ]
        rows, columns = np.triu_indices(size)
        own = rows == columns
        kinds: list[tuple[Any, ...]] = [  # each kind's columns, its expected value and its size
            (np.ones((len(white), 1)), 0.0, 1e3),
            (white, 0.0, OWN_SIZE),
            (white[:, rows] * white[:, columns], -0.5 * own, np.where(own, OWN_SIZE, CROSS_SIZE)),
            ((squares[:, :, None] * white[:, None]).reshape(len(white), -1), 0.0, BEND_SIZE),
            (squares**2, 0.0, BEND_SIZE),
            (np.transpose(hats), 0.0, LINE_SIZE),
        ]
        counts = [kind[0].shape[1] for kind in kinds]
        expected, sizes = (
            np.concatenate([np.broadcast_to(kind[k], n) for kind, n in zip(kinds, counts, strict=True)])
            for k in (1, 2)
        )
        # The further a point lies below the peak, the less it matters and the worse it is described.
        tolerance = 0.5 + drop**2 / ((size + 5) ** 2 + 2 * drop)
        terms = _robust_fit(np.hstack([kind[0] for kind in kinds]), -drop, tolerance, expected, sizes)
        self._constant, self._slope, form, bends, self._quartic, lines = np.split(
            terms, np.cumsum(counts)[:-1]
        )
        self._form = np.zeros((size, size))
        self._form[rows, columns] = form
        self._bends, self._lines = bends.reshape(size, size), lines.reshape(size, -1)

    def _standardised(self, features: Array) -> tuple[Array, Array]:
        """The whitened features, and each feature's own squared score about its mean."""
        scores = (features - self._mean) / self._scale
        return scores @ self._whitening, scores**2 - 1

    def __call__(self, features: Array) -> Array:
        # Extrapolation makes false peaks, so past the known good points the fit is held, and a fall is added.
        held = features.clip(self._knots[:, 0], self._knots[:, -1])
        white, squares = self._standardised(held)
        beyond = (np.maximum(np.abs(white) - self._reach, 0), (features - held) / self._scale)
        slope = self._slope + white @ self._form + squares @ self._bends
        value = self._constant + np.einsum("ij,ij->i", white, slope) + squares**2 @ self._quartic
        for feature, knots, line in zip(held.T, self._knots, self._lines, strict=True):
            value += np.interp(feature, knots, line)
        fall = sum(np.einsum("ij,ij->i", distance, distance) for distance in beyond)
        return self._top + np.minimum(value, len(self._slope) / 4) - fall


def _robust_fit(design: Array, values: Array, tolerance: Array, expected: Array, sizes: Array) -> Array:
    """Least squares, reweighted so that both the misfits and the terms have heavy tails.

    A value above the fit is never taken for an outlier, since that is where a chain would stick.
    """
    terms, misfit = expected, np.zeros(len(values))
    for _ in range(PASSES):
        ridge, error = 1 / (sizes**2 + (terms - expected) ** 2), np.hypot(tolerance, misfit.clip(0))
        scaled = design / error[:, None]
        normal = linalg.cho_factor(scaled.T @ scaled + np.diag(ridge))
        terms = linalg.cho_solve(normal, ridge * expected + scaled.T @ (values / error))
        misfit = design @ terms - values
    return terms
