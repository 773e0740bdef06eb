"""A PSF that is not quite the stated one: wider, oval, or with more light in its core or its wings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ..core.common import FWHM_PER_SIGMA, Array
from .blur import Blur, Factors, core_width, offsets_between, separable_terms, spread_over
from .grid import Grid
from .psf import PSF, pixel_response, widened

# These define what a saved amount means. Each shape moves light from one stretched copy of the PSF to the two
# beside it. That spans a Moffat's wings, and leaves the mean width alone: a shape that could stand in for the
# width would make a long bent valley for the climb.
COPIES = (-0.5, 0.0, 0.5, 1.0)  # ln of their widths
SHAPES = np.array([[1, -2, 1, 0], [0, 1, -2, 1]])
# No copy of the whole can change a core and a halo apart. So Gaussians as wide as the core, and as these
# factors on the halo, give another Strehl ratio and another halo.
HALOS = (1.0, 0.8, 1.25)
HALO_SHAPES = np.array([[1, -1, 0, 0], [0, 0, -2, 2]])
DISTINCT_HALO, HALO_REACH = 1.7, 48  # its width against the core's; the pixels within which it is measured

# ln of a factor on the width, the amounts of the shapes, two ellipticities, and the amounts of the halo's
# shapes; zero where left out.
Change = tuple[float, ...]
GROUPS = np.cumsum([1, len(SHAPES), 2, len(HALO_SHAPES)])  # where each of those ends
CHANGES = int(GROUPS[-1])
TO_MOFFAT = (0.273, 0.136, 0.205)  # the change from a Gaussian to a Moffat of its FWHM, with β = 3
FURTHER_TERMS = np.array([2, 7])


def core_and_halo(psf: PSF, grid: Grid) -> tuple[float, float]:
    """In arcseconds: its own FWHM, and that of a Gaussian with nine tenths of its light in one radius."""
    response = pixel_response(psf, grid.pixel_to_sky, 1, HALO_REACH)
    radius = np.hypot(*(np.indices(response.shape) - (np.reshape(response.shape, (2, 1, 1)) - 1) / 2)).ravel()
    order = np.argsort(radius, kind="stable")
    within = radius[order][np.argmax(np.cumsum(response.ravel()[order]) >= 0.9 * response.sum())]
    widths = np.array([core_width(psf, grid), within / math.sqrt(math.log2(10) / 4)])
    core, halo = grid.pixel_size * np.sqrt(np.maximum(widths**2 - FWHM_PER_SIGMA**2 / 12, 0.25))
    return core, halo


def free_changes(psf: PSF, grid: Grid) -> int:
    core, halo = core_and_halo(psf, grid)
    return int(GROUPS[-1 if halo > DISTINCT_HALO * core else -2])


def _sheared(factors: Factors) -> list[Factors]:
    """A kernel's derivatives under shears along its axes and its diagonals."""
    (rows, columns), hstack = factors, np.hstack
    y, x = (np.arange(len(own))[:, None] - (len(own) - 1) / 2 for own in factors)
    down, across = (np.gradient(np.pad(own, ((1, 1), (0, 0))), axis=0)[1:-1] for own in factors)
    return [
        (hstack([y * down, rows]), hstack([columns, -x * across])),
        (hstack([y * rows, down]), hstack([-across, -x * columns])),
    ]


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

    @cached_property
    def _gaussians(self) -> list[Factors]:
        core, halo = core_and_halo(self.psf, self.grid)
        widths = core, *np.multiply(halo, HALOS)
        return [
            separable_terms(PSF.gaussian(own), self.grid, self.subsampling, self.margin) for own in widths
        ]

    def _root(self, factors: Array, pixels: int) -> Array:
        """Of the terms' products along one axis, with each offset counted as often as the grid holds it."""
        offsets = offsets_between(len(factors), pixels, self.subsampling, self.margin)
        counts = np.bincount(offsets.ravel() + 1, minlength=len(factors) + 1)[1:]
        return np.asarray(np.linalg.qr(np.sqrt(counts)[:, None] * factors, "r"))

    def _mixture(
        self, kernels: Sequence[Factors], shares: Sequence[float], terms: Array, tolerance: float
    ) -> Factors:
        """Their sum, in as many separable terms as it needs, from the least to the most `terms`.

        Each one costs time. But cut short, the sum would jump where two terms change places.
        """
        rows = _side_by_side([share * own for (own, _), share in zip(kernels, shares, strict=True)])
        columns = _side_by_side([own for _, own in kernels])
        down, across = map(self._root, (rows, columns), self.grid.shape)
        left, sizes, right = np.linalg.svd(down @ across.T)
        # Mixing the given terms keeps their zeros exact, and a wide field is blurred faster for those.
        needed = np.count_nonzero(sizes > tolerance * sizes[0])
        kept = min(int(np.clip(needed, *terms)), sizes.size)
        scale = 1 / np.sqrt(sizes[:kept] + 1e-12 * sizes[0])
        return rows @ (right[:kept] @ across).T * scale, columns @ (left.T[:kept] @ down).T * scale

    def after(self, change: Change, tolerance: float = 0.0) -> Blur:
        """`tolerance` is the share of the largest separable term below which one may be left out."""
        (width,), shapes, shears, halos = np.split(np.pad(change, (0, CHANGES - len(change))), GROUPS[:-1])
        if (main := dict(self._last).get(width)) is None:
            main = self._stretched(width)
            self._last[:] = [*self._last[-3:], (width, main)]
        mixed = partial(self._mixture, terms=main[0].shape[1] + FURTHER_TERMS, tolerance=tolerance)
        if halos.any():
            main = mixed([main, *self._copies, *self._gaussians], [1, *shapes @ SHAPES, *halos @ HALO_SHAPES])
        elif shapes.any():
            main = mixed([main, *self._copies], [1, *shapes @ SHAPES])
        if shears.any():  # by Taylor's series: deep data show its second order
            orders = [main, first := mixed(_sheared(main), [*shears])]
            main = mixed([*orders, *_sheared(first)], [1, 1, *shears / 2])
        return spread_over(main, self.grid, self.subsampling, self.margin)
