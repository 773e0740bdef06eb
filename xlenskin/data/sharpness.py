"""Whether the data hold features sharper than their PSF allows.

A source is nowhere negative. So if smoothing lowers the PSF's peak by some factor, it lowers no point of the
data by more than that.
"""

import numpy as np
from scipy import ndimage

from ..core.common import FWHM_PER_SIGMA, Array
from ..core.errors import XlenskinError
from ..response.grid import Grid
from ..response.psf import PSF, pixel_response
from .noise_estimate import image_noise

MARGIN = 1.1  # on that factor: a point source passes with a PSF stated a fifth too wide
SIGNIFICANCE = 4.0
FEWEST_PIXELS, SMALLEST_SHARE = 10, 0.03  # of those detected: fewer may be cosmic rays
SPIKE = 2.5  # times its brightest neighbour: a hot pixel
GROUPS = 5  # of channels, summed: the sharpest features of a rotating disc are in parts of its line


def _gaussian(along: float, across: float, angle: float, half: int) -> Array:
    row, column = np.mgrid[-half : half + 1, -half : half + 1]
    u, v = row * np.sin(angle) + column * np.cos(angle), row * np.cos(angle) - column * np.sin(angle)
    kernel = np.exp(-((u / along) ** 2 + (v / across) ** 2) / 2)
    return kernel / kernel.sum()


def _filtered(images: Array, kernel: Array) -> Array:
    from scipy.signal import fftconvolve

    return fftconvolve(images, kernel[None], "same", axes=(1, 2))


def core_width(image: Array) -> float:
    """The FWHM, in pixels, of the round core that has as much area above half the peak."""
    zoom = max(1, 200 // max(image.shape))
    fine = ndimage.zoom(image, zoom, order=3, grid_mode=True, mode="grid-constant") if zoom > 1 else image
    return float(2 * np.sqrt(np.count_nonzero(fine >= fine.max() / 2) / np.pi) / zoom)


def _summed(values: Array, weight: Array) -> tuple[Array, Array]:
    """Channels' sum and its variance, zero in pixels that lack a channel: gaps would make features."""
    filled = weight[weight.any(axis=(1, 2))]
    whole = (filled > 0).all(axis=0)
    image = values.sum(axis=0) * whole
    beside = ndimage.maximum_filter(np.abs(image), footprint=[[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    image = np.where(image > SPIKE * beside, beside, image)
    return image, np.sum(np.where(whole, filled, np.inf) ** -2.0, axis=0)


def too_sharp(values: Array, weight: Array, psf: Array) -> tuple[int, int]:
    """How many pixels are sharper than the PSF's image, and how many are detected at all."""
    count = min(GROUPS, len(values))
    sums = map(_summed, np.array_split(values, count), np.array_split(weight, count))
    images, variance = np.swapaxes(list(sums), 0, 1)
    usable = variance > 0
    sigma = max(core_width(psf) / FWHM_PER_SIGMA, 1.0)
    narrow, half = 0.3 * sigma, int(np.ceil(3 * sigma))

    def signal_to_noise(kernel: Array) -> Array:
        noise = np.sqrt(np.abs(_filtered(variance, kernel**2)))
        return _filtered(images, kernel) / np.where(usable, noise, np.nan)

    seen = signal_to_noise(light := _gaussian(narrow, narrow, 0, half))
    # The scatter is above 1 where the noise is correlated or understated.
    least = SIGNIFICANCE * np.fmax([image_noise(image) for image in seen], 1)[:, None, None]
    sharp = np.zeros(images.shape, bool)
    for angle in np.pi / 4 * np.arange(4):
        heavy = _gaussian(sigma, narrow, angle, half)
        factor = _filtered(psf[None], light).max() / _filtered(psf[None], heavy).max()
        is_covered = _filtered(usable.astype(float), heavy) > 0.98
        sharp |= (signal_to_noise(light - MARGIN * factor * heavy) > least) & is_covered
    return int(np.count_nonzero(sharp & (seen > least))), int(np.count_nonzero(seen > least))


def check_psf_width(values: Array, weight: Array, psf: PSF, grid: Grid) -> None:
    """For a cube's values and 1 / noise, both zero where unusable."""
    if psf.kind == "dirty":  # its sidelobes are negative
        return
    image = pixel_response(psf, grid.pixel_to_sky, 1, max(values.shape[1:]) // 2)
    sharp, detected = too_sharp(values, weight, image)
    if sharp >= max(FEWEST_PIXELS, SMALLEST_SHARE * detected):
        width = core_width(image) * grid.pixel_size
        raise XlenskinError(
            f"The PSF, {width:.2g}″ wide at half its peak, is wider than features in the data ({sharp} of "
            f"{detected} bright pixels), so no source can give them. Check its width; for an image, its "
            "pixel size, as in PSF.from_image(image, oversampling=3). If they are cosmic rays, mask them."
        )
