"""Other galaxies beside the arcs. Their cores are left out, and their outskirts integrated out."""

import numpy as np

from ..core.common import Array
from ..response.grid import Grid
from ..source.layout import light_moments
from .data import Data
from .emission import Emission
from .islands import Selection

FAINTEST = 100.0  # (signal / noise)²: the outskirts of a fainter one are lost in the noise
MOST = 6
WIDTHS = np.array([1.0, 1.8, 3.2])  # of its Gaussians, against the detected light's own


def find_neighbours(whole: Data, emission: Emission, selection: Selection) -> Array | None:
    """(n, 3, 2): the centre and the covariance of each left-out island that reaches the fitted pixels."""
    points, found = whole.grid.points(), []
    blur = (whole.resolution * whole.grid.pixel_size / 2) ** 2 * np.eye(2)
    for number in selection.left_out:
        own = (selection.labels == number).ravel()
        if emission.power.ravel()[own].sum() < FAINTEST:
            continue
        centre, spread = light_moments(points[:, own], emission.sharp.ravel()[own] + 1e-300)
        shape = np.vstack([centre, spread + blur])
        if _distances(shape, points[:, whole.pixels]).min() < 2 * WIDTHS[-1]:
            found.append(shape)
    return np.array(found[:MOST]) if found else None


def _distances(shape: Array, points: Array) -> Array:
    offsets = points - shape[0][:, None]
    return np.sqrt(np.sum(offsets * np.linalg.solve(shape[1:], offsets), axis=0))


def neighbour_patterns(neighbours: Array, grid: Grid, region: Array) -> Array:
    """(n, row, column): those of their Gaussians that reach a `region`."""
    scaled = np.vstack([_distances(shape, grid.points()) / WIDTHS[:, None] for shape in neighbours])
    return np.exp(-(scaled[scaled[:, region.ravel()].min(axis=1) < 2.5] ** 2) / 2).reshape(-1, *grid.shape)
