"""A star's image as a PSF: without the sky under it, and without the noise in its wings."""

import numpy as np
from scipy import ndimage, optimize

from ..core.common import Array, robust_scatter

CORE = 1.5  # FWHM: the wings lie further out
FEWEST_PIXELS = 60  # of the wings
SMOOTH = 0.6  # neighbours' residuals that are more alike than this are structure, not noise
EVEN = 1.5  # the most that the scatter of the inner wings may be, against that of the outer
LEAST_NOISE = 1e-4  # of the peak: weaker noise does no harm, and cannot be told from the profile's own misfit
NOISIEST = 0.015  # of the peak: what is stronger is left for the user to see, and may be sidelobes
PEDESTAL = 5.0  # its least significance
FLAT = 0.05  # outer wings that vary by less than this share are a pedestal: those of optics fall


def _profiles(radius: Array, core: float) -> Array:
    """(n, row, column): power laws and haloes, of which any sum with no negative term is a wing."""
    powers = [(core / np.maximum(radius, core)) ** index for index in (2, 3, 5)]
    haloes = [np.exp(-((radius / width) ** 2)) for width in np.geomspace(core, radius.max() / 2, 10)]
    return np.array(powers + haloes)


def _is_noise(residual: Array, wings: Array, outer: Array) -> bool:
    """Diffraction rings and sidelobes fade outwards or are smooth, and noise is neither."""
    near, far = robust_scatter(residual[wings & ~outer]), robust_scatter(residual[outer])
    clipped = residual.clip(-3 * far, 3 * far)
    is_rough = np.sum(clipped[1:] * clipped[:-1]) < SMOOTH * np.sum(clipped**2)
    return bool(is_rough and LEAST_NOISE < far < NOISIEST and near < EVEN * far)


def denoised(image: Array) -> Array:
    """Wings that are lost in noise become a smooth profile. An image without noise loses a pedestal alone."""
    radius = np.hypot(*(np.indices(image.shape) - (np.reshape(image.shape, (2, 1, 1)) - 1) / 2))
    core = CORE * 2 * np.sqrt(np.count_nonzero(image > image.max() / 2) / np.pi)
    if np.count_nonzero(wings := radius > core) < FEWEST_PIXELS:
        return image
    profiles, values = _profiles(radius, core), image[wings] / image.max()
    design, centred = profiles[:, wings].T, values - values.mean()
    amplitudes = optimize.lsq_linear(design - design.mean(axis=0), centred, (0, np.inf), "bvls").x
    level = values.mean() - design.mean(axis=0) @ amplitudes
    residual = (image / image.max() - level - np.tensordot(amplitudes, profiles, 1)) * wings
    if not _is_noise(residual, wings, radius > np.median(radius[wings])):
        outer = image[radius > np.median(radius[wings])]
        return image - outer.mean() * (outer.std() < FLAT * abs(outer.mean()))
    noise = robust_scatter(residual[wings])
    terms = np.column_stack([np.ones(values.size), design[:, amplitudes > 0]])
    if abs(level) < PEDESTAL * noise * np.linalg.norm(np.linalg.pinv(terms)[0]):
        level = 0.0
    star = image / image.max() - level
    smooth = np.tensordot(optimize.nnls(design, values - level)[0], profiles, 1)
    # What stands out of the noise stays, as a diffraction spike does.
    power = ndimage.uniform_filter((star - smooth) ** 2, 3)
    return np.where(wings & (power < 4 * noise**2), smooth, star)
