"""How wrong a cluster's model may be, as deflections that are each multiplied by a unit normal."""

import numpy as np
from numpy.polynomial import legendre

from ..core.common import Array

KEPT_DEFLECTION = 0.995  # of its variance over the field
KEPT_DISTORTION = 0.9  # of the variance of κ and γ, nearly everywhere: a galaxy may fill little of its field
NEARLY_ALL = 0.95
MOST_MODES = 20
# The scatter among the Frontier Fields' teams at magnifications of 3 and 10 (Raney et al. 2020).
TEAMS_SCATTER = np.log([1, 3, 10]), (0.0, 0.40, 0.65)
POTENTIAL_DEGREE = 10
ACROSS_WEIGHT, MARGIN_WEIGHT = 0.03, 0.2
# A change of scale, and two shears.
SOURCE_DISTORTIONS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])


def convergence_and_shear(slopes: Array) -> tuple[Array, Array]:
    """κ and γ₁ + iγ₂, from ∂α_i/∂θ_j as (..., i, j, n)."""
    (a, b), (c, d) = np.moveaxis(slopes, (-3, -2), (0, 1))
    return (a + d) / 2, (a - d + 1j * (b + c)) / 2


def usual_allowance(kappa: Array, gamma: Array) -> Array:
    """The fractional error of the magnification, for a model that states none.

    Both stretches count, so that an image which is squeezed as much as it is stretched is not taken for sure.
    """
    stretches = np.abs([1 - kappa - np.abs(gamma), 1 - kappa + np.abs(gamma)])
    return np.interp(np.abs(np.log(stretches + 1e-12)).sum(axis=0), *TEAMS_SCATTER)


def allowance_modes(source: Array, allowance: float) -> Array:
    """(3, 2, n): an uncertain convergence and shear behind the lens, at source positions (2, n).

    They rescale and stretch the source, so ln μ has the error `allowance` everywhere. The same in the image
    plane would have an error in proportion to μ, and would move the critical curves that a model knows best.
    """
    return allowance / 2 * SOURCE_DISTORTIONS @ source


def principal_modes(changes: Array, inside: Array) -> Array:
    """The leading principal components (k, 2, row, column) of `changes`, over the pixels `inside`.

    The outer products of `changes` (m, 2, row, column) sum to the covariance. Shifts, which only move the
    source, are taken off.
    """
    changes = changes - changes[..., inside].mean(axis=-1)[..., None, None]
    flat = changes[..., inside].reshape(len(changes), -1)
    variance, mixing = (part[..., ::-1] for part in np.linalg.eigh(flat @ flat.T))
    if variance[0] <= 0:
        return changes[:0]
    modes = np.tensordot(mixing.T, changes, 1)
    local = np.cumsum(np.square(np.gradient(modes, axis=(2, 3))).sum(axis=(0, 2))[:, inside], axis=0)
    enough = np.cumsum(variance) >= KEPT_DEFLECTION * variance.sum()
    enough &= np.mean(local >= KEPT_DISTORTION * local[-1], axis=1) >= NEARLY_ALL
    return modes[: min(np.argmax(enough) + 1, MOST_MODES)]


def deflections_from_distortions(changes: Array, shear: Array, points: Array, inside: Array) -> Array:
    """Deflections (m + 1, 2, n) that change κ and |γ| by `changes` (m, 2, n), where γ₁ + iγ₂ is `shear`.

    Each is the gradient of a polynomial potential. |γ| does not tell how the shear turns, so a last one turns
    it, by a shear as large as all the changes of |γ| in quadrature.
    """
    middle, half = (points.max(axis=1) + points.min(axis=1)) / 2, np.ptp(points, axis=1).max() / 2
    orders = np.array([(i, j) for i in range(POTENTIAL_DEGREE + 1) for j in range(POTENTIAL_DEGREE + 1 - i)])
    orders = orders[orders.sum(axis=1) >= 2].T
    scaled, series = (points - middle[:, None]) / half, np.eye(POTENTIAL_DEGREE + 1)

    def derivative(*counts: int) -> Array:
        west, north = (
            legendre.legval(along, legendre.legder(series, count, 1 / half))[order]
            for along, count, order in zip(scaled, counts, orders, strict=True)
        )
        return west * north

    mixed = derivative(1, 1)
    slopes = np.array([[derivative(2, 0), mixed], [mixed, derivative(0, 2)]])
    kappa, gamma = convergence_and_shear(np.moveaxis(slopes, 2, 0))
    gamma = gamma * np.exp(-1j * np.angle(shear))
    weight = np.outer([1, 1, ACROSS_WEIGHT], np.where(inside, 1, MARGIN_WEIGHT)).ravel()
    wanted = np.pad(changes, ((0, 1), (0, 1), (0, 0)))
    wanted[-1, 2] = np.sqrt(np.square(changes[:, 1, inside]).sum(axis=0).mean())
    design, wanted = np.hstack([kappa, gamma.real, gamma.imag]), wanted.reshape(len(wanted), -1)
    amounts = np.linalg.lstsq((weight * design).T, (weight * wanted).T, rcond=None)[0]
    return np.stack([amounts.T @ derivative(1, 0), amounts.T @ derivative(0, 1)], axis=1)
