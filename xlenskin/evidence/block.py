"""The work on a block of channels: each channel's free structure δ is integrated out.

Channel i is dᵢ = Aᵢ c + Mᵢ δᵢ + nᵢ, in units of its noise. The brightness c is shared by all channels.
δᵢ is written in modes that its prior makes independent, each of variance 1/λᵢ.
X stands for the coefficients' images, the residual, any probes and any slopes, in that order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..core.common import Array
from ..observations.data import Block
from .images import Images, Scene
from .products import add_products, blank_rows


class Channel(NamedTuple):
    places: Array  # of the images that it holds, among X's: the lit coefficients, the residual …
    root: Array  # the Cholesky factor L of Mᵀ M + λ
    absorbed: Array  # (mode, image): L⁻¹ Mᵀ X, what δ can take of each
    unseen: Array  # the same for the patterns to which the channel is blind, and then δ's


class Sums(NamedTuple):
    """A block's terms of the evidence. Blocks add."""

    normal: Array  # Σ Xᵀ C⁻¹ X, with C = 1 + M Mᵀ / λ
    log_determinant: float  # Σ ln det C
    structure: Array  # (channel, mode): the most probable δ, given the reference coefficients


def _channels(images: Images, total: Array) -> Iterator[Channel]:
    """Adds Xᵀ X to `total`: each pair on one side of the diagonal or the other."""
    block, scene, width, misfit = images.block, images.scene, images.width, 0.0
    at, modes, strengths = scene.reference.size, len(scene.modes), scene.strength[block.channels]
    for blind, strength, tiles in zip(block.blind, strengths, images, strict=True):
        held = np.zeros(images.count, bool)
        for outputs, places in tiles:
            add_products(images.rows, outputs.stop - outputs.start, places, images.known, total)
            held[places] = True
        # The residual's large sums need double precision.
        total[at, at] = misfit = misfit + float(images.residual @ images.residual)
        places, first = np.flatnonzero(held[:width]).astype(np.uint32), len(blind)
        if not (count := first + modes):
            yield Channel(places, np.empty((0, 0)), none := np.empty((0, places.size)), none)
            continue
        # A pattern to which the channel is blind is a mode with no prior.
        own = total[width : width + count]
        own[:first, at] = blind @ images.residual
        np.einsum("ii->i", own[first:, width + first : width + count])[:] += strength
        root = np.linalg.cholesky(own[:, width : width + count].T)
        unseen = lapack.dtrtri(root, lower=1)[0] @ own.take(places, 1)
        own[:] = 0
        yield Channel(places, root[first:, first:], unseen[first:], unseen)


def channel_terms(block: Block, scene: Scene) -> Iterator[Channel]:
    images = Images(block, scene, None)
    return _channels(images, np.zeros((images.count,) * 2))


def block_sums(block: Block, scene: Scene, probes: Array | None = None, known: bool = False) -> Sums:
    """The block function: called directly for a cube of one chunk, mapped by dask otherwise.

    `probes` are further whitened images (channel, n, pixel). If their products with one another are `known`,
    those are left to the caller.
    """
    images, strengths = Images(block, scene, probes, known), scene.strength[block.channels]
    total, structure = np.zeros((images.count,) * 2), np.zeros((strengths.size, len(scene.modes)))
    pivots, width = structure.copy(), images.width
    taken, rows = np.zeros((width, width)), blank_rows(width, images.count - width, float)
    for i, (places, root, absorbed, unseen) in enumerate(_channels(images, total)):
        if root.size:
            drive = absorbed[:, np.searchsorted(places, scene.reference.size)]
            pivots[i], structure[i] = root.diagonal(), lapack.dtrtrs(root.T, drive)[0]
        if unseen.size:
            rows[: places.size, : len(unseen)] = unseen.T
            add_products(rows, len(unseen), places, 0, taken)
    np.subtract(total[:width, :width], taken, out=taken)
    normal = taken + taken.T
    np.fill_diagonal(normal, taken.diagonal())
    return Sums(normal, float(np.log(pivots**2 / strengths[:, None]).sum()), structure)
