"""Positions at which one point of the source is seen."""

from typing import Any

import numpy as np

from ..core.common import Array, as_number, as_positive
from ..core.errors import XlenskinError
from ..core.parameters import Component, read_sequence
from .critical import Trace, jacobian

MAX_IMAGES = 20  # more than any one point has: a longer list is a mistake


class ImagePositions(Component):
    """Where the source's centre, or one bright clump of it, appears.

    A fit starts from the lenses that bring these positions together, and its automatic mask holds only the
    emission that touches them.

    Parameters
    ----------
    positions : list of (x, y), arcsec
        West and north.
    error : arcsec
        With it, they also constrain the lens as measurements.

    Examples
    --------
    >>> model = xl.Model(images=xl.ImagePositions(positions=[(1.2, 0.3), (-0.8, -0.1)]))
    """

    positions: Any
    error: Any = None

    def __post_init__(self) -> None:
        name, example = "ImagePositions' positions", "[(1.2, 0.3), (-0.8, -0.1)]"
        pairs = [read_sequence(pair, name, example) for pair in read_sequence(self.positions, name, example)]
        positions = tuple(tuple(as_number(v, "arcsec", f"One of {name}") for v in pair) for pair in pairs)
        if not 2 <= len(set(positions)) == len(pairs) <= MAX_IMAGES or any(len(pair) != 2 for pair in pairs):
            raise XlenskinError(
                f"{name} must be 2 to {MAX_IMAGES} different pairs (x, y), such as {example}."
            )
        error = None if self.error is None else as_positive(self.error, "arcsec", "ImagePositions' error")
        vars(self).update(positions=positions, error=error)


def image_offsets(trace: Trace, points: Array) -> Array:
    """How far (2, n) each image lies from where the lens puts their best common source, to first order."""
    source, magnify = trace(points), np.linalg.pinv(jacobian(trace, points).transpose(2, 0, 1))
    seen = np.einsum("nij,jn->ni", magnify, source)
    common = np.linalg.lstsq(magnify.reshape(-1, 2), seen.ravel(), rcond=None)[0]
    return (seen - magnify @ common).T
