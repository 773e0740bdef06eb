"""Blurring from sub-pixel cells to pixels, with the PSF as a short sum of separable terms."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core.common import Array
from .grid import Grid
from .psf import PSF, pixel_response

RANK_TOLERANCE = 1e-4  # singular values of the PSF below this share of the largest are dropped
BINNING_TOLERANCE = 0.02  # how far binning rays into cells may change a point's image
DEEP = 1000.0  # the total signal-to-noise ratio past which that tolerance shrinks
MAX_SUBSAMPLING = 4
SHALLOWEST = 100.0  # the least total signal-to-noise ratio for which a PSF is made
MARGIN_LIGHT = 0.98  # cells reach past the pixels as far as this share of the PSF does

Factors = tuple[Array, Array]  # (offset, term): a kernel is the first times the second's transpose


class Blur(NamedTuple):
    """image[y, x] = Σ rows[i, r, y] · columns[j, r, x] · cells[i, j], over cells (i, j) and terms r."""

    cells: Grid
    rows: Array
    columns: Array
    subsampling: int
    margin: int


def _native_response(psf: PSF, grid: Grid) -> Array:
    return pixel_response(psf, grid.pixel_to_sky, 1, max(grid.shape))


def needed_subsampling(psf: PSF, grid: Grid, signal_to_noise: float = 0.0, slack: float = 1.0) -> int:
    """Cells per pixel side. Binning to cells of width h adds h²/24 times the Laplacian of the image."""
    tolerance = BINNING_TOLERANCE / max(signal_to_noise / DEEP, 1 / slack)
    fine = pixel_response(psf, grid.pixel_to_sky, 3, min(max(grid.shape), 24))
    sharpness = 9 * np.linalg.norm(ndimage.laplace(fine, mode="nearest")) / np.linalg.norm(fine)
    return min(math.ceil(math.sqrt(sharpness / (24 * tolerance))), MAX_SUBSAMPLING)


def core_width(psf: PSF, grid: Grid) -> float:
    """The FWHM of a point's image, in pixels."""
    fine = pixel_response(psf, grid.pixel_to_sky, 3, min(max(grid.shape), 24))
    return 2 / 3 * math.sqrt(np.count_nonzero(fine >= fine.max() / 2) / np.pi)


def needed_terms(psf: PSF, grid: Grid, signal_to_noise: float) -> int:
    """Separable terms, of which the next would change a point's image by under half of the noise."""
    sizes = np.linalg.svd(_native_response(psf, grid), compute_uv=False)
    return int(np.count_nonzero(sizes > sizes[0] / (2 * max(signal_to_noise, SHALLOWEST))))


def needed_margin(psf: PSF, grid: Grid, share: float = MARGIN_LIGHT) -> int:
    """How many pixels away light can lie and still be blurred into the grid."""
    response = _native_response(psf, grid)
    profiles = [response.sum(axis=axis) / response.sum() for axis in (0, 1)]
    reach = max(p.size // 2 - np.searchsorted(np.cumsum(p), (1 - share) / 2) for p in profiles)
    return int(min(reach + 1, max(grid.shape) // 2))


def offsets_between(length: int, pixels: int, subsampling: int, margin: int) -> Array:
    """(cell, pixel) along one axis: where each pair lies in a centred kernel of some length, or else −1."""
    cell = np.arange((pixels + 2 * margin) * subsampling)[:, None] - margin * subsampling
    index = np.arange(pixels) * subsampling - cell + (length + subsampling) // 2 - 1
    return np.where((index >= 0) & (index < length), index, -1)


def separable_terms(psf: PSF, grid: Grid, subsampling: int, margin: int, most: int | None = None) -> Factors:
    response = pixel_response(psf, grid.pixel_to_sky, subsampling, max(grid.shape) + margin)
    left, values, right = np.linalg.svd(response / subsampling**2, full_matrices=False)
    kept = np.flatnonzero(values > RANK_TOLERANCE * values[0])[:most]
    down, across = (
        np.where(np.abs(side) > 1e-9, side, 0)[:, kept] * np.sqrt(values[kept]) for side in (left, right.T)
    )
    return down, across


def spread_over(factors: Factors, grid: Grid, subsampling: int, margin: int) -> Blur:
    tables = []
    for own, pixels in zip(factors, grid.shape, strict=True):
        padded = np.vstack([own, np.zeros(own.shape[1])])
        spread = padded[offsets_between(len(own), pixels, subsampling, margin)]
        tables.append(np.ascontiguousarray(spread.transpose(0, 2, 1)))
    return Blur(grid.cells(subsampling, margin), tables[0], tables[1], subsampling, margin)


def make_blur(psf: PSF, grid: Grid, subsampling: int, margin: int) -> Blur:
    return spread_over(separable_terms(psf, grid, subsampling, margin), grid, subsampling, margin)


def blur_images(blur: Blur, images: Array) -> Array:
    """Surface brightness in cells (n, cells) to blurred pixels (n, rows, columns)."""
    (cell_rows, terms, rows), (cell_columns, _, columns) = blur.rows.shape, blur.columns.shape
    along_rows = images.reshape(-1, cell_columns) @ blur.columns.reshape(cell_columns, -1)
    return blur.rows.reshape(-1, rows).T @ along_rows.reshape(len(images), cell_rows * terms, columns)
