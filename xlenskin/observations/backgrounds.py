"""Images that a channel holds in an uncertain amount, such as a sky's level, integrated out as noise."""

from typing import NamedTuple

import numpy as np

from ..core.common import Array

NEGLIGIBLE = 0.05  # a background that adds less than this share to a pattern's variance is left out


class Absorption(NamedTuple):
    images: Array  # (n, row, column) of the whole field, in the cube's unit
    depths: Array  # (channel, n): their amplitudes, as far as the data fall below zero


class Backgrounds(NamedTuple):
    images: Array  # (n, row, column)
    errors: Array  # (channel, n): the standard deviations of their amplitudes, for the cube's own unit

    def combined(self, matrix: Array) -> "Backgrounds":
        """In channels that are a `matrix` (new, old) times these. What the new ones share is ignored."""
        return self._replace(errors=np.sqrt(matrix**2 @ self.errors**2))


def marginalised(images: Array, blind: Array) -> tuple[Array, float]:
    """Rows B with (1 + Pᵀ P)⁻¹ = 1 − Bᵀ B, and −½ ln det(1 + Pᵀ P), for whitened images P (n, pixel).

    B is orthogonal to the orthonormal rows `blind`, which are integrated out already.
    """
    _, sizes, axes = np.linalg.svd(images - images @ blind.T @ blind, full_matrices=False)
    variances = sizes[sizes**2 > NEGLIGIBLE] ** 2
    rows = axes[: variances.size] * np.sqrt(variances / (1 + variances))[:, None]
    return rows, float(-np.log1p(variances).sum() / 2)
