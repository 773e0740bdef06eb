"""The images that the evidence multiplies, made a tile at a time."""

from typing import NamedTuple

import numpy as np

from ..core.common import Array
from ..observations.data import Data
from ..response.operators import Stretch
from ..response.patches import Parts
from ..response.stencil import Tile
from ..response.vectors import blank_rows
from .scene import Emitters


class Scene(NamedTuple):
    """All that a block needs from one set of parameters. Its channels are the blocks'."""

    emitters: Emitters
    cells: Array  # those that have rays
    light: Array  # (channel, cell): the reference's, from which residuals are taken
    coefficients: Parts | None  # the lensed light of each, unless the brightness is held at the reference
    modes: Array  # (mode, pixel): the lensed and blurred modes of δ
    strength: Array  # λ of every channel
    data: Data  # for its response
    slopes: tuple[Parts, ...] = ()  # further images of that kind

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return 0 if self.coefficients is None else self.coefficients.size


class TileImages(NamedTuple):
    """Each of the scene's images is a sum of these, with amounts that depend on the channel."""

    rows: Array
    owner: Array  # the place of the sum to which each belongs
    amounts: Array  # (channel, n)


def tile_images(scene: Scene, tile: Tile | Stretch, channels: slice, first_slope: int) -> TileImages:
    """The coefficients take the first places, and the slopes those from `first_slope`."""
    firsts = first_slope + np.cumsum([0, *(parts.size for parts in scene.slopes)])
    kinds = [(0, scene.coefficients), *zip(firsts, scene.slopes, strict=False)]
    wanted = [(first, parts.seen_in(channels)) for first, parts in kinds if parts is not None]
    size, dtype = tile.outputs.stop - tile.outputs.start, scene.light.dtype
    rows = blank_rows(sum(parts.patches.images for _, parts in wanted), size, dtype)
    owners, spectra, used = [np.empty(0, np.int64)], [np.empty((0, len(scene.light[channels])), dtype)], 0
    for first, parts in wanted:
        lit = tile.of_patches(parts.patches, rows[used:])
        owners.append(first + parts.owner[lit])
        spectra.append(parts.spectra[lit])
        used += lit.size
    return TileImages(rows, np.concatenate(owners), np.ascontiguousarray(np.vstack(spectra).T))
