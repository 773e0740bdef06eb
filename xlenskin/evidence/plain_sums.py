"""The products of a block's whitened images with one another, before anything is integrated out."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.common import Array
from ..core.parallel import side_by_side
from ..observations.data import Block
from ..response.vectors import blank_rows
from .images import Scene, tile_images
from .products import add_channels
from .separable import SharedModes

LANES = 8  # tasks that share out a block: each costs the memory of its sums
GROUP_BYTES = 32e6  # for the products with δ's modes, which each channel keeps until its last tile is done


class Job(NamedTuple):
    """Some channels, and the images X whose products are wanted."""

    block: Block
    scene: Scene
    probes: Array  # (channel, n, pixel)
    known: int  # how many of those are not to be multiplied by one another
    blind: int  # the most patterns to which a channel is blind
    shared: SharedModes | None = None  # in the place of the scene's modes

    @property
    def first_slope(self) -> int:
        return self.scene.size + 1 + self.probes.shape[1]

    @property
    def width(self) -> int:
        """The number of images in X."""
        return self.first_slope + sum(parts.size for parts in self.scene.slopes)

    @property
    def leading(self) -> int:
        """A pattern to which a channel is blind counts as a mode with no prior, before δ's own."""
        return self.blind + len(self.scene.modes)

    def groups(self) -> list["Job"]:
        columns = self.width + (0 if self.shared else self.leading)
        size = max(int(GROUP_BYTES / (8 * self.leading * columns + 1)), 1)
        spans = (slice(k, k + size) for k in range(0, len(self.probes), size))
        return [self._replace(block=self.block.part(own), probes=self.probes[own]) for own in spans]


class Products(NamedTuple):
    plain: Array  # Σ Xᵀ X, with each pair on one side of the diagonal or the other
    # (channel, leading, n): the leading images' products with X, and then, unless shared, with one another
    own: Array


def _padded(patterns: list[Array], count: int) -> Array:
    stack = np.zeros((len(patterns), count, patterns[0].shape[1]))
    for padded, own in zip(stack, patterns, strict=True) if count else ():
        padded[: len(own)] = own
    return stack


def _on_tiles(job: Job, tiles: slice) -> Products:
    (block, scene, probes, known, _, shared), width = job, job.width
    at, dtype, channels = scene.size, scene.light.dtype, len(probes)
    blind, modes = _padded(block.blind, job.blind), scene.modes[:0] if shared else scene.modes
    leading = job.blind + len(modes)
    total = np.zeros((width + channels * leading, width + leading))
    crossed = np.zeros((channels, width, job.leading - leading))
    residuals, misfit, unseen = np.empty(block.weight.shape, dtype), 0.0, np.zeros(blind.shape[:2])
    given = np.ascontiguousarray(block.weight), residuals, blind, np.ascontiguousarray(probes), modes
    for tile in scene.data.response.tiles[tiles]:
        outputs = tile.outputs
        model = scene.data.response.of_cells(scene.cells, scene.light[block.channels], tile)
        images = tile_images(scene, tile, block.channels, job.first_slope)
        # The residual's large sums need double precision.
        residual = block.whitened[:, outputs] - block.weight[:, outputs] * model
        residuals[:, outputs], misfit = residual, misfit + np.vdot(residual, residual)
        if blind.size:
            unseen += np.einsum("inp,ip->in", blind[:, :, outputs], residual)
        rows = blank_rows(width + leading, residual.shape[1], dtype)
        add_channels(images[:], given, (outputs.start, outputs.stop), (at, known, width), rows, total)
        if shared:
            shared.add_crossed(block, outputs, images, crossed)
            whole = [residuals[:, None, outputs], *([probes[:, :, outputs]] if probes.size else [])]
            crossed[:, at : job.first_slope] += shared.crossed(block, outputs, np.hstack(whole))
    own = total[width:].reshape(channels, leading, width + leading)
    total[at, at], own[:, : job.blind, at] = misfit, unseen
    return Products(total[:width, :width], crossed.swapaxes(1, 2) if shared else own)


def in_lanes(function: Callable[[slice], tuple[Array, ...]], count: int) -> list[Array]:
    """The sums of what `function` gives for shares of `count` things, added in one fixed order."""
    first, *others = side_by_side(
        *(partial(function, slice(k, None, LANES)) for k in range(min(count, LANES)))
    )
    for other in others:
        for total, part in zip(first, other, strict=True):
            total += part
    return list(first)


def products(job: Job) -> Products:
    return Products(*in_lanes(partial(_on_tiles, job), len(job.scene.data.response.tiles)))
