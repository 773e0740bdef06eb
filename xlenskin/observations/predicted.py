"""What a model gives on the whole field, beyond the pixels that were fitted."""

import numpy as np

from ..core.common import Array
from ..response.blur import blur_images, needed_margin
from ..response.dirty import dirty_images
from ..response.reshaping import Blurs
from .data import Data


def model_cube(data: Data, light: Array, whole: Data) -> Array:
    """The model on the whole field, from the light (channel, row, column) in the box's cells."""
    step, margin = data.blur[3:]
    corner = np.array([before for before, _ in data.room])
    # The same cells, seen from a grid wide enough for the PSF's wings.
    pad = max(3 * margin, needed_margin(data.psf, data.grid), *(np.ravel(data.room) if data.dirty else [0]))
    wide = data.grid.cropped(*(slice(-pad, n + pad) for n in data.grid.shape))
    at = np.indices(wide.shape).reshape(2, -1) + (corner - pad)[:, None]
    inside = np.flatnonzero(np.all((at >= 0) & (at < np.array(whole.grid.shape)[:, None]), axis=0))
    blur, model = (
        Blurs(data.psf, wide, step, margin - pad, data.psf_terms).after(data.psf_change),
        np.zeros(whole.values.shape),
    )
    for channel, image in zip(model, light, strict=True):
        if data.dirty:
            seen = dirty_images(data.dirty.beam, np.pad(image, (pad - margin) * step)[None], step)
        else:
            seen = blur_images(blur, image[None])
        channel[*at[:, inside]] = seen.flat[inside]
    return model
