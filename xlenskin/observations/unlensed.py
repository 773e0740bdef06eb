"""An image's unlensed light as linear terms: the lens galaxy's, its neighbours' and the sky's.

Among the arcs alone their smooth parts could pass for a wide source. So they are also fitted to the
surroundings, which hold no emission, and that posterior is their prior in the fitted pixels. It has the same
form whatever amounts of them were subtracted before.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.common import Array
from .backgrounds import Backgrounds
from .data import Data
from .emission import bounding_box
from .foreground import Foreground, foreground_patterns
from .neighbours import neighbour_patterns
from .whitening import NoiseFacts

REACH = 0.3  # of the fitted region's width: how far from it the surroundings extend
TRUST = 0.3  # their weight against the fitted pixels': faint arcs and other galaxies lie there too
UNMEASURED = 1e-3  # of a pattern's (signal / noise)²: with less of it in the surroundings, its prior is flat


def unlensed_patterns(whole: Data, region: Array, noise: NoiseFacts) -> Array:
    """(n, row, column): the lens galaxy's, and then those of the neighbours that reach a `region`."""
    patterns = [np.empty((0, *whole.grid.shape))]
    if noise.foreground is not None:
        patterns.append(foreground_patterns(Foreground.unpacked(noise.foreground), whole))
    if noise.neighbours is not None:
        patterns.append(neighbour_patterns(noise.neighbours, whole.grid, region))
    return np.vstack(patterns)


def surroundings(whole: Data, emission: Array) -> Array:
    """(row, column): one for the pixels about the fitted ones that are clear of some `emission`."""
    width = max(span.stop - span.start for span in bounding_box(whole.region))
    near = ndimage.distance_transform_edt(~whole.region) <= REACH * width
    clear = ndimage.distance_transform_edt(~emission) > 2 * whole.resolution
    return (near & clear & ~whole.region).astype(np.int8)


def unlensed_weight(whole: Data, region: Array, noise: NoiseFacts) -> Array:
    """(row, column): 1 / noise of the pixels that measure this light."""
    return whole.weight[0] * (region + (0 if noise.surroundings is None else TRUST * noise.surroundings))


def with_unlensed_light(data: Data, whole: Data, region: Array, noise: NoiseFacts) -> Data:
    """The box `data` of the `whole` image about a `region`, with this light integrated out."""
    if not (patterns := unlensed_patterns(whole, region, noise)).size:
        return data
    box, weight = bounding_box(region), unlensed_weight(whole, region, noise)
    seen = (patterns * weight).reshape(len(patterns), -1)
    norms = np.linalg.norm(seen, axis=1) + 1e-300
    # Orthonormal over all these pixels, and orthogonal over the surroundings.
    mixing, sizes, axes = np.linalg.svd(seen / norms[:, None], full_matrices=False)
    mixing, axes = (mixing[:, kept := sizes > 1e-7] / sizes[kept]).T / norms, axes[kept] * ~region.ravel()
    shares, turn = np.linalg.eigh(axes @ axes.T)
    images, known = np.tensordot(turn.T @ mixing, patterns[:, *box], 1), shares > UNMEASURED
    means = (turn.T @ axes @ (whole.values[0] * weight).ravel())[known] / shares[known]
    parts = [
        (images[known], whole.flux_scale / np.sqrt(shares[None, known])),
        *filter(None, [data.backgrounds]),
    ]
    return replace(
        data,
        unlensed=np.tensordot(means, images[known], 1) * whole.flux_scale,
        foreground=None if known.all() else images[~known],
        backgrounds=Backgrounds(np.vstack([own for own, _ in parts]), np.hstack([own for _, own in parts])),
    )
