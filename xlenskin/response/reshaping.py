"""A PSF that is not quite the stated one: wider, and with more of its light in the core or the wings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.common import Array
from .blur import Blur, Factors, offsets_between, separable_terms, spread_over
from .grid import Grid
from .psf import PSF, widened

# These define what a saved amount means. Each shape moves light from one stretched copy of the PSF to the two
# beside it. That spans another Strehl ratio or a Moffat's wings, and leaves the mean width alone: a shape
# that could stand in for the width would make a long bent valley for the climb.
COPIES = (-0.5, 0.0, 0.5, 1.0)  # ln of their widths
SHAPES = np.array([[1, -2, 1, 0], [0, 1, -2, 1]])

Change = tuple[float, ...]  # ln of a factor on the width, then the amount of each shape; zero where left out


def _side_by_side(factors: Sequence[Array]) -> Array:
    """Centred on one another."""
    longest = max(map(len, factors))
    return np.hstack([np.pad(own, (((longest - len(own)) // 2,) * 2, (0, 0))) for own in factors])


@dataclass(frozen=True, eq=False)
class Blurs:
    """Those of one stated PSF on one grid of cells. It remembers what a small change leaves alone."""

    psf: PSF
    grid: Grid
    subsampling: int
    margin: int
    terms: int | None = None  # the most separable terms
    _last: list[tuple[float, Factors]] = field(default_factory=list)

    def _stretched(self, width: float) -> Factors:
        psf = widened(self.psf, math.exp(width))
        return separable_terms(psf, self.grid, self.subsampling, self.margin, self.terms)

    @cached_property
    def _copies(self) -> list[Factors]:
        return [self._stretched(width) for width in COPIES]

    def _root(self, factors: Array, pixels: int) -> Array:
        """Of the terms' products along one axis, with each offset counted as often as the grid holds it."""
        offsets = offsets_between(len(factors), pixels, self.subsampling, self.margin)
        counts = np.bincount(offsets.ravel() + 1, minlength=len(factors) + 1)[1:]
        return np.asarray(np.linalg.qr(np.sqrt(counts)[:, None] * factors, "r"))

    def _mixture(self, kernels: Sequence[Factors], shares: Sequence[float], terms: int) -> Factors:
        """Their sum in so many separable terms, since each one costs time."""
        rows = _side_by_side([share * own for (own, _), share in zip(kernels, shares, strict=True)])
        columns = _side_by_side([own for _, own in kernels])
        down, across = map(self._root, (rows, columns), self.grid.shape)
        left, sizes, right = np.linalg.svd(down @ across.T)
        # Mixing the given terms keeps their zeros exact, and a wide field is blurred faster for those.
        terms = min(terms, sizes.size)
        scale = 1 / np.sqrt(sizes[:terms] + 1e-12 * sizes[0])
        return rows @ (right[:terms] @ across).T * scale, columns @ (left.T[:terms] @ down).T * scale

    def after(self, change: Change) -> Blur:
        width, *amounts = change or (0.0,)
        if (main := dict(self._last).get(width)) is None:
            main = self._stretched(width)
            self._last[:] = [*self._last[-3:], (width, main)]
        if any(amounts):
            main = self._mixture(
                [main, *self._copies], [1, *np.array(amounts) @ SHAPES], main[0].shape[1] + 1
            )
        return spread_over(main, self.grid, self.subsampling, self.margin)
