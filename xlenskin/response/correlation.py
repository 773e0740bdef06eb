"""Noise that is correlated between pixels: measuring it, and the pixels that tell all there is to know.

A correlation is a centred table of odd size: the noise's covariance against the offset between two pixels.
"""

import math

import numpy as np
from scipy import fft, linalg, ndimage

from ..core.common import FWHM_PER_SIGMA, Array
from .dirty import at_lags, lobe_covariance

NEW_VARIANCE = (0.01, 0.3)  # a pixel is left out if the others predict all but such a share of its variance
SAMPLES_PER_WIDTH = 2.2
WINDOW = 3.0  # resolution elements: the scale beyond which a measured correlation is damped
LEAST_LEAK = 0.4  # of that power is kept: more wastes what a small field shows, and less nears the holes
WHITE_FLOOR = 1e-3  # covers rounding in the file, and modes too weak to measure


def measured_correlation(whitened: Array, empty: Array, resolution: float) -> Array:
    """The covariance of images (n, rows, columns), from the voxels that are `empty` of emission."""
    shape = tuple(2 * n - 1 for n in whitened.shape[1:])
    power = np.zeros((2, shape[0], shape[1] // 2 + 1))
    for image, free in zip(whitened, empty, strict=True):
        # A sharp mask would leak the strong large-scale modes into the weak small-scale ones.
        depth = ndimage.distance_transform_edt(np.pad(free, 1))[1:-1, 1:-1]
        taper = np.sin(np.pi / 2 * np.minimum(depth / (1.5 * resolution), 1)) ** 2
        power += np.abs(fft.rfft2([image * taper, taper], shape)) ** 2
    products, pairs = fft.fftshift(fft.irfft2(power, shape), axes=(1, 2))
    lags = np.ogrid[tuple(slice(-(n // 2), n // 2 + 1) for n in shape)]
    window = np.exp(-(lags[0] ** 2 + lags[1] ** 2) / (2 * (WINDOW * resolution) ** 2))
    # Dividing by the pairs undoes the taper, but on little sky it also digs holes in the weak modes, which a
    # fit would then trust most. Without that, power only leaks into them.
    sharp, leaky = (
        fft.rfft2(fft.ifftshift(window * products / count)).real
        for count in (np.maximum(pairs, 0.2 * pairs.max()), pairs.max())
    )
    floor = WHITE_FLOOR * products.max() / pairs.max()
    return fft.fftshift(fft.irfft2(np.maximum(sharp, LEAST_LEAK * leaky.clip(0)) + floor, shape))


def neighbour_correlation(correlation: Array) -> float:
    return float(at_lags(correlation, np.array([0, 1]), np.array([1, 0])).max() / correlation.max())


def covariance_of(correlation: Array, samples: Array) -> Array:
    """The covariance matrix of pixels given as (2, n): rows, columns."""
    rows, columns = samples.astype(np.int16)
    return at_lags(correlation, rows[:, None] - rows, columns[:, None] - columns)


def sampling_lattice(correlation: Array, usable: Array, resolution: float, most: int) -> tuple[Array, float]:
    """Pixels (2, n) that sample the beam, and by what factor they are spread to number at `most`."""
    width = FWHM_PER_SIGMA * math.sqrt(np.linalg.eigvalsh(lobe_covariance(correlation))[0])
    step = finest = float(max(int(min(width, resolution) / SAMPLES_PER_WIDTH), 1))
    while True:
        rows, columns = (np.arange(0, size, step).astype(int) for size in usable.shape)
        found = np.nonzero(usable[np.ix_(rows, columns)])
        if found[0].size <= most:
            return np.array([rows[found[0]], columns[found[1]]]), step / finest
        step *= 1.05


def independent_pixels(correlation: Array, lattice: Array, ripple: float = 0.0) -> Array:
    """Those of some pixels (2, n) that hold nearly all their information, with a covariance that inverts.

    `ripple` is the size of any finer artefacts, against the noise. A pixel that adds less shows only those.
    """
    covariance, least = covariance_of(correlation, lattice).T, np.clip(ripple**2, *NEW_VARIANCE)
    _, order, rank, _ = linalg.lapack.dpstrf(covariance, least * correlation.max(), overwrite_a=True)
    return lattice[:, np.sort(order[:rank] - 1)]
