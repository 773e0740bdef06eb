"""δ's modes where the noise is a map times a spectrum, as an interferometer's is.

Mᵀ M is then the same in every channel but for a factor, and its eigenvectors make all of them diagonal.
"""

from typing import NamedTuple

import numpy as np

from ..core.common import Array, kernel
from ..observations.data import Block
from .images import TileImages

FEWEST_MODES, FEWEST_CHANNELS = 12, 4  # with fewer, each channel's own products cost no more
ROUNDING = 10  # in units of the images' precision: weights that differ by less are the same


class SharedModes(NamedTuple):
    weight: Array  # (pixel,): the map. A channel's weights are that times its `levels`.
    images: Array  # (mode, pixel): orthogonal, and times the map
    power: Array  # of each of those
    axes: Array  # (δ's own mode, mode)

    @classmethod
    def of(cls, block: Block, modes: Array) -> "SharedModes | None":
        """None if the block's noise is not of that kind, or if nothing would be gained."""
        if len(modes) < FEWEST_MODES or len(block.weight) < FEWEST_CHANNELS or any(map(len, block.blind)):
            return None
        if not (weight := block.weight.mean(axis=0)).any():
            return None
        tolerance = ROUNDING * np.finfo(modes.dtype).eps
        for own, level in zip(block.weight, _levels(block, weight), strict=True):
            if np.any(np.abs(own - level * weight) > tolerance * own):
                return None
        images = modes * weight
        power, axes = np.linalg.eigh(images @ images.T)
        return cls(weight, (axes.T @ images).astype(modes.dtype), power.clip(0), axes)

    def levels(self, block: Block) -> Array:
        return _levels(block, self.weight)

    def add_crossed(self, block: Block, outputs: slice, parts: TileImages, total: Array) -> None:
        """Add the products with a tile's images to `total` (channel, image, mode)."""
        modes = self.images[:, outputs] * self.weight[outputs].astype(self.images.dtype)
        products = parts.rows[: parts.owner.size, : modes.shape[1]] @ modes.T
        _add_sums(products, parts.owner, parts.amounts * self.levels(block)[:, None] ** 2, total)

    def crossed(self, block: Block, outputs: slice, images: Array) -> Array:
        """(channel, n, mode), for whitened images (channel, n, pixel) of a tile."""
        return self.levels(block)[:, None, None] * (images @ self.images[:, outputs].T)


def _levels(block: Block, weight: Array) -> Array:
    return block.weight.sum(axis=1) / weight.sum()


@kernel
def _add_sums(products: Array, owner: Array, amounts: Array, total: Array) -> None:
    for i in range(len(amounts)):
        for n in range(owner.size):
            for k in range(products.shape[1] * (amounts[i, n] != 0)):
                total[i, owner[n], k] += amounts[i, n] * products[n, k]
