"""Absorption against a continuum, which a disc that only emits cannot give.

It has the continuum's shape on the sky and any spectrum, so the evidence integrates out that shape's
amplitude in every channel: also in those where emission hides it.
"""

import numpy as np
from scipy import ndimage

from ..core.common import FWHM_PER_SIGMA, Array, robust_scatter
from ..core.diagnostics import Diagnostic
from .backgrounds import Absorption
from .data import Data
from .detection import OUTLINE, significance, significant
from .islands import watershed

CAUTION = 1.3  # on the noise: the continuum's own error is shared by channels, and is measured only roughly
DEEPEST = 2.0  # against the continuum: a deeper feature lies on one that was subtracted before
NOTICED = 0.2  # of an absorber's peak: the user is told if that much falls on the source


def _absorbers(whole: Data, absorbed: Array, continuum: Array) -> list[Array]:
    """The image of each source that is absorbed."""
    width, reach = whole.resolution / FWHM_PER_SIGMA, round(whole.resolution)
    smooth = ndimage.gaussian_filter(continuum, width)
    noise = robust_scatter(smooth[smooth < 0]) if (smooth < 0).any() else 0.0
    sources = watershed(smooth * ndimage.binary_dilation(smooth > OUTLINE * noise, iterations=reach))
    features, count = ndimage.label(absorbed.any(axis=0))
    images = {}
    for number in range(1, count + 1):
        own = features == number
        depth = -whole.values[absorbed[:, own].any(axis=1)].mean(axis=0)
        smooth_depth = ndimage.gaussian_filter(depth, width)
        peak = ndimage.maximum_position(smooth_depth, own)
        if (source := sources[peak]) and smooth_depth[peak] < DEEPEST * smooth[peak]:
            # A dirty beam's sidelobes reach over the whole field.
            images[0 if whole.dirty else source] = continuum * (1 if whole.dirty else sources == source)
        elif not whole.psf_is_known:  # an interferometer's images have negative bowls of their own
            images[-number] = depth.clip(0) * ndimage.binary_dilation(own, iterations=reach)
    return [image for image in images.values() if image.max() > 0]


def find_absorption(whole: Data, continuum: Array) -> Absorption | None:
    """In data that are without their `continuum` (row, column), which is in the cube's unit."""
    if (
        len(whole.values) == 1
        or not (absorbed := significant(-significance(whole, broad=False) / CAUTION)).any()
    ):
        return None
    width, images, depths = whole.resolution / FWHM_PER_SIGMA / 2, [], []
    smooth = ndimage.gaussian_filter(whole.values, width, axes=(1, 2))
    for image in _absorbers(whole, absorbed, continuum / whole.flux_scale):
        own = ndimage.gaussian_filter(image, width)
        core = own > own.max() / 2
        depth = np.min(smooth[:, core] / own[core], axis=1).clip(max=0) * absorbed[:, image > 0].any(axis=1)
        # The second image lets a nucleus be absorbed more than its host.
        images += [image, image.clip(0) ** 2 / image.max()]
        depths += [depth, 0 * depth]
    return Absorption(np.array(images) * whole.flux_scale, np.transpose(depths)) if images else None


def absorption_doubts(absorption: Absorption, whole: Data, emission: Array) -> list[Diagnostic]:
    """Of the deepest absorber among the pixels of the source's `emission`."""
    images, depths = absorption
    peaks = np.max(images * emission, axis=(1, 2))
    strength = -depths * peaks * (peaks > NOTICED * images.max(axis=(1, 2)))
    if not strength.any():
        return []
    channel, number = np.unravel_index(strength.argmax(), strength.shape)
    x, y = whole.grid.points()[:, images[number].argmax()]
    velocity = float(whole.edges[channel].mean())
    return [
        Diagnostic(
            "absorption",
            f"The line is negative at ({x:.2f}″, {y:.2f}″), most of all at {velocity:.0f} km/s, as from "
            "absorption against a continuum. Any spectrum of that shape on the sky is integrated out, so the "
            "disc is measured from the light around it, and fit.residual still shows some of it.",
            velocity,
        )
    ]
