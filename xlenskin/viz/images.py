"""The images of one source position, for any lens, from its ray tracing alone."""

import numpy as np

from ..core.common import Array
from ..lens.critical import Trace, inverse_magnification

SAMPLES = 160  # along a side of the grid that brackets the images
NEWTON_STEPS = 12
LEAST_MAGNIFICATION = 1e-3  # a weaker magnification marks the unseen image at a singular centre


def _bracketed(trace: Trace, source: Array, low: Array, high: Array) -> Array:
    """The centres (2, n) of the grid's triangles that cover `source` once they are cast back."""
    points = np.array(np.meshgrid(*np.linspace(low, high, SAMPLES).T))
    offsets = trace(points.reshape(2, -1)) - source[:, None]
    both, centres = np.concatenate([offsets.reshape(points.shape), points]), []
    for apex in (both[:, :-1, :-1], both[:, 1:, 1:]):
        corners = np.array([apex, both[:, 1:, :-1], both[:, :-1, 1:]])
        following = np.roll(corners, 1, axis=0)
        turns = corners[:, 0] * following[:, 1] - corners[:, 1] * following[:, 0]
        centres.append(corners[:, 2:].mean(axis=0)[:, (turns >= 0).all(axis=0) | (turns <= 0).all(axis=0)])
    return np.hstack(centres)


def _newton_step(trace: Trace, source: Array, points: Array, step: float) -> Array:
    cast = trace(points)
    slopes = np.array([(trace(points + shift[:, None]) - cast) / step for shift in step * np.eye(2)]).T
    return points - np.einsum("nij,jn->in", np.linalg.pinv(np.nan_to_num(slopes)), cast - source[:, None])


def counter_images(trace: Trace, point: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The source position (2, 1) of `point`, and its other images (2, n) between two corners."""
    source, size = trace(point[:, None]), float(np.max(high - low))
    points = _bracketed(trace, source[:, 0], low, high)
    for _ in range(NEWTON_STEPS):
        points = _newton_step(trace, source[:, 0], points, 1e-7 * size)
    solved = np.hypot(*(trace(points) - source)) < 1e-6 * size
    found = [point]
    for image in points.T[solved & (np.abs(inverse_magnification(trace, points)) < 1 / LEAST_MAGNIFICATION)]:
        if min(np.hypot(*(image - other)) for other in found) > 1e-3 * size:
            found.append(image)
    return source, np.array(found)[1:].T
