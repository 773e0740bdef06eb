"""What no model reaches in bright data, as more noise: a share of each pixel's line, added in quadrature.

A PSF, a flat field and a line's shape are each known to a few per cent, and a galaxy has structure finer than
any mesh. Taken for exact, the brightest pixels would bend every parameter, with errors far too small.

Such an error is shared by a line's channels, and does not average out over them. So each channel gets that
share of the whole line's norm: the line's flux, centre and width are then known no better than to about that.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.common import FWHM_PER_SIGMA, Array
from .data import Data

USUAL_SHARE = 0.02  # until a fit has measured it
BRIGHT = 1.5  # the most by which that share may exceed the noise, and be left out until then


def line_norm(data: Data) -> Array:
    """As `values`. It is smoothed, and less what noise could give, so that no weight heeds its own noise."""
    widths = 0.8, *[data.resolution / FWHM_PER_SIGMA] * 2
    total, usable = (ndimage.gaussian_filter(part, widths) for part in (data.values, (data.weight > 0) * 1.0))
    signal = (total / (usable + 1e-9) - 1 / (data.weight + 1e-9)).clip(0)
    return np.broadcast_to(np.linalg.norm(signal, axis=0), signal.shape)


def with_misfit(data: Data, share: float) -> Data:
    return replace(data, misfit=share * line_norm(data) if share else None)


def misfit_share(data: Data) -> float:
    return 0.0 if data.misfit is None else float(data.misfit.sum() / (line_norm(data).sum() + 1e-300))


def with_usual_misfit(data: Data) -> Data:
    is_bright = USUAL_SHARE * np.max(line_norm(data) * data.weight * data.region) > BRIGHT
    return with_misfit(data, USUAL_SHARE) if is_bright else data
