"""Dirty beams: their main lobe, their action on an image, and CLEAN."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..core.common import Array, kernel

LOBE_LEVEL = 0.35  # the main lobe is fitted down to this share of its peak
CLEAN_GAIN = 0.2
CLEAN_DEPTH = 3.0  # standard deviations
CLEAN_STEPS = 20_000


def lobe_covariance(beam: Array) -> Array:
    """The covariance, in pixels along (column, row), of the Gaussian that fits a centred beam's main lobe."""
    centre = np.array(beam.shape) // 2
    labels, _ = ndimage.label(beam > LOBE_LEVEL * beam[*centre])
    lobe = labels == labels[*centre]
    lobe[centre[0] - 1 : centre[0] + 2, centre[1] - 1 : centre[1] + 2] = True
    row, column = (np.argwhere(lobe) - centre).T
    level = np.maximum(beam[lobe] / beam[*centre], 0.01)
    design = np.array([column**2, 2 * column * row, row**2]) * level
    a, b, c = np.linalg.lstsq(design.T, -2 * np.log(level) * level, rcond=None)[0]
    curvature, axes = np.linalg.eigh([[a, b], [b, c]])
    return axes / np.maximum(curvature, max(beam.shape) ** -2.0) @ axes.T


def lobe_area(beam: Array) -> float:
    """The main lobe's solid angle in pixels: the "beam" of Jy/beam."""
    return float(2 * np.pi * np.sqrt(np.linalg.det(lobe_covariance(beam))))


def gaussian_table(covariance: Array) -> Array:
    """A Gaussian of peak one on whole pixels, for a covariance along (column, row)."""
    reach = np.ceil(5 * np.sqrt(np.diag(covariance))).astype(int)
    offsets = np.array(np.meshgrid(*(np.arange(-n, n + 1) for n in reach)))
    return np.exp(-np.einsum("ayx,ab,byx->yx", offsets, np.linalg.inv(covariance), offsets) / 2)


def convolved(images: Array, table: Array) -> Array:
    """Images (n, rows, columns) convolved with a centred table of odd size."""
    from scipy.signal import fftconvolve  # slow to import

    return np.array([fftconvolve(image, table, "same") for image in images])


def at_lags(table: Array, rows: Array, columns: Array) -> Array:
    """A centred table's values at whole offsets; zero beyond its edge."""
    padded = np.pad(table, 1)
    index = (np.clip(lag + n // 2, 0, n - 1) for lag, n in zip((rows, columns), padded.shape, strict=True))
    return padded[*index]


def cell_tables(beam: Array, subsampling: int) -> Iterator[tuple[int, int, Array]]:
    """For each cell of a pixel, its place and the image of a unit brightness in it."""
    response = beam / (lobe_area(beam) * subsampling**2)
    for i, j in np.ndindex(subsampling, subsampling):
        offset = (np.array([i, j]) + 0.5) / subsampling - 0.5
        yield i, j, ndimage.shift(response, offset, order=5) if offset.any() else response


def dirty_images(beam: Array, light: Array, subsampling: int) -> Array:
    """Surface brightness in cells (n, rows, columns) to dirty images on the pixels that hold the cells."""
    step = subsampling
    parts = [convolved(light[:, i::step, j::step], table) for i, j, table in cell_tables(beam, step)]
    return sum(parts[1:], parts[0])


@kernel
def _hogbom(residual: Array, weight: Array, beam: Array) -> Array:
    components, (rows, columns) = np.zeros_like(residual), residual.shape
    reach_y, reach_x = beam.shape[0] // 2, beam.shape[1] // 2
    for _ in range(CLEAN_STEPS):
        best, y, x = CLEAN_DEPTH, -1, -1
        for i in range(rows):
            for j in range(columns):
                if abs(residual[i, j]) * weight[i, j] > best:
                    best, y, x = abs(residual[i, j]) * weight[i, j], i, j
        if y < 0:
            break
        amount = CLEAN_GAIN * residual[y, x]
        components[y, x] += amount
        first, last = max(x - reach_x, 0), min(x + reach_x + 1, columns)
        for i in range(max(y - reach_y, 0), min(y + reach_y + 1, rows)):
            line, lobe = residual[i, first:last], beam[i - y + reach_y, first - x + reach_x :]
            for j in range(line.size):
                line[j] -= amount * lobe[j]
    return components


def clean(dirty: Array, weight: Array, beam: Array) -> tuple[Array, Array]:
    """Högbom's (1974) CLEAN of one image: the point sources, and what is left. `weight` is 1 / noise."""
    residual = np.array(dirty, dtype=float, order="C")
    return _hogbom(residual, np.ascontiguousarray(weight, float), np.ascontiguousarray(beam)), residual


def restored(dirty: Array, weight: Array, beam: Array) -> Array:
    """Dirty images (n, rows, columns) with the sidelobes of what is detected taken out."""
    parts = np.array([clean(image, depth, beam) for image, depth in zip(dirty, weight, strict=True)])
    return (convolved(parts[:, 0], gaussian_table(lobe_covariance(beam))) + parts[:, 1]) * (weight > 0)
