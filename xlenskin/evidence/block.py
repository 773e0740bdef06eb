"""The work on a block of channels: each channel's free structure δ is integrated out.

Channel i is dᵢ = Aᵢ c + Mᵢ δᵢ + nᵢ, in units of its noise. The brightness c is shared by all channels.
δᵢ is written in modes that its prior makes independent, each of variance 1/λᵢ.
X stands for the coefficients' images, the residual, any probes and any slopes, in that order.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..core.common import Array, kernel
from ..core.parallel import map_here
from ..observations.data import Block
from ..response.vectors import blank_rows
from .images import Scene, reference_images, tile_images
from .products import add_channels

LANES = 8  # tasks that share out a block: each costs the memory of its sums
GROUP_BYTES = 24e6  # for the products with δ's modes, which each channel keeps until its last tile is done
BATCH_MODES = 200  # of channels that are solved together: with fewer, the calls would cost more than the sums


class Channel(NamedTuple):
    places: Array  # of the images that it holds, among X's: the lit coefficients, the residual …
    root: Array  # the Cholesky factor L of Mᵀ M + λ
    absorbed: Array  # (mode, image): L⁻¹ Mᵀ X, what δ can take of each


class Sums(NamedTuple):
    """A block's terms of the evidence. Blocks add."""

    normal: Array  # Σ Xᵀ C⁻¹ X, with C = 1 + M Mᵀ / λ
    log_determinant: float  # Σ ln det C
    structure: Array  # (channel, mode): the most probable δ, given the reference coefficients

    def joined(self, later: "Sums") -> "Sums":
        """With those of the channels that follow."""
        structure = np.vstack([self.structure, later.structure])
        return Sums(self.normal + later.normal, self.log_determinant + later.log_determinant, structure)


class _Job(NamedTuple):
    """Some channels, and the images whose products are wanted."""

    block: Block
    scene: Scene
    probes: Array  # (channel, n, pixel)
    known: int
    blind: int  # the most patterns to which a channel is blind

    @property
    def width(self) -> int:
        return self.scene.size + 1 + self.probes.shape[1] + sum(parts.size for parts in self.scene.slopes)

    @property
    def leading(self) -> int:
        """A pattern to which a channel is blind counts as a mode with no prior, before δ's own."""
        return self.blind + len(self.scene.modes)

    def part(self, own: slice) -> "_Job":
        return self._replace(block=self.block.part(own), probes=self.probes[own])

    def groups(self) -> list["_Job"]:
        size = max(int(GROUP_BYTES / (8 * self.leading * (self.width + self.leading) + 1)), 1)
        return [self.part(slice(k, k + size)) for k in range(0, len(self.probes), size)]


class _Products(NamedTuple):
    plain: Array  # Σ Xᵀ X, with each pair on one side of the diagonal or the other
    own: Array  # (channel, leading, width + leading): the leading images' products with X and then their own


def _on_tiles(job: _Job, tiles: slice) -> _Products:
    (block, scene, probes, known, _), width, leading = job, job.width, job.leading
    at, dtype, channels = scene.size, scene.light.dtype, len(probes)
    total = np.zeros((width + channels * leading, width + leading))
    own = total[width:].reshape(channels, leading, width + leading)
    blind = np.zeros((channels, job.blind, block.weight.shape[1]))
    for padded, patterns in zip(blind, block.blind, strict=True) if blind.size else ():
        padded[: len(patterns)] = patterns
    residuals, misfit, unseen = np.empty(block.weight.shape, dtype), 0.0, np.zeros(blind.shape[:2])
    given = np.ascontiguousarray(block.weight), residuals, blind, np.ascontiguousarray(probes), scene.modes
    for tile in scene.data.response.shares[tiles]:
        outputs = tile.outputs
        # The residual's large sums need double precision.
        residual = block.whitened[:, outputs] - block.weight[:, outputs] * reference_images(
            scene, tile, block.channels
        )
        residuals[:, outputs], misfit = residual, misfit + np.vdot(residual, residual)
        if blind.size:
            unseen += np.einsum("inp,ip->in", blind[:, :, outputs], residual)
        images = tile_images(scene, tile, block.channels, at + 1 + probes.shape[1])
        rows = blank_rows(width + leading, residual.shape[1], dtype)
        add_channels(tuple(images), given, (outputs.start, outputs.stop), (at, known, width), rows, total)
    total[at, at], own[:, : blind.shape[1], at] = misfit, unseen
    return _Products(total[:width, :width], own)


def _in_lanes(function: Callable[[slice], tuple[Array, ...]], count: int) -> list[Array]:
    """The sums of what `function` gives for shares of `count` things, whose order no scheduler changes."""
    lanes = [slice(k, None, LANES) for k in range(min(count, LANES))]
    first, *others = map_here(function, lanes)
    for other in others:
        for total, part in zip(first, other, strict=True):
            total += part
    return list(first)


def _products(job: _Job) -> _Products:
    return _Products(*_in_lanes(partial(_on_tiles, job), len(job.scene.data.response.shares)))


class _Batch(NamedTuple):
    """Some channels' `Channel`s, with the blind patterns before the modes."""

    places: Array
    roots: Array
    inverses: Array
    absorbed: Array


def _solved(job: _Job, own: Array, span: slice) -> _Batch:
    own, width, blind = own[span], job.width, job.blind
    diagonal = np.einsum("ijj->ij", square := own[:, :, width:])
    diagonal[:, :blind] += diagonal[:, :blind] == 0  # where a channel has fewer patterns than another
    diagonal[:, blind:] += job.scene.strength[job.block.channels][span, None]
    roots = inverses = np.linalg.cholesky(square.swapaxes(1, 2))
    if roots.size:
        inverses = np.array([lapack.dtrtri(root, lower=1)[0] for root in roots])
    places = np.flatnonzero(own[:, :, :width].any(axis=(0, 1)) | (np.arange(width) == job.scene.size))
    return _Batch(places, roots, inverses, inverses @ own.take(places, 2))


def _spans(job: _Job) -> list[slice]:
    size = max(BATCH_MODES // max(job.leading, 1), 1)
    return [slice(k, k + size) for k in range(0, len(job.probes), size)]


def _job(block: Block, scene: Scene, probes: Array | None = None, known: bool = False) -> _Job:
    probes = np.empty((len(block.weight), 0, 0), scene.light.dtype) if probes is None else probes
    return _Job(block, scene, probes, known * probes.shape[1], max(map(len, block.blind)))


def channel_terms(block: Block, scene: Scene) -> Iterator[Channel]:
    for job in _job(block, scene).groups():
        own, blind = _products(job).own, job.blind
        for places, roots, _, absorbed in map(partial(_solved, job, own), _spans(job)):
            yield from (
                Channel(places, *pair)
                for pair in zip(roots[:, blind:, blind:], absorbed[:, blind:], strict=True)
            )


@kernel
def _add_at(total: Array, places: Array, square: Array) -> None:
    for i in range(places.size):
        for j in range(places.size):
            total[places[i], places[j]] += square[i, j]


def _taken(job: _Job, own: Array, lane: slice) -> tuple[Array, Array]:
    """What δ and the blind patterns take from Xᵀ X; and (2, channel, mode), δ and the pivots, in a `lane`."""
    blind, at = job.blind, job.scene.size
    taken, found = np.zeros((job.width,) * 2), np.zeros((2, len(own), len(job.scene.modes)))
    for span in _spans(job)[lane]:
        places, roots, inverses, absorbed = _solved(job, own, span)
        stacked = absorbed.reshape(-1, places.size)
        _add_at(taken, places, stacked.T @ stacked)
        drive = absorbed[:, None, blind:, np.searchsorted(places, at)]
        found[:, span] = (drive @ inverses[:, blind:, blind:])[:, 0], np.einsum("ijj->ij", roots)[:, blind:]
    return taken, found


def _group_sums(job: _Job) -> Sums:
    plain, own = _products(job)
    normal = plain + plain.T
    np.fill_diagonal(normal, plain.diagonal())
    if not job.leading:
        return Sums(normal, 0.0, np.empty((len(own), 0)))
    taken, (structure, pivots) = _in_lanes(partial(_taken, job, own), len(_spans(job)))
    strengths = job.scene.strength[job.block.channels]
    return Sums(normal - taken, float(np.log(pivots**2 / strengths[:, None]).sum()), structure)


def block_sums(block: Block, scene: Scene, probes: Array | None = None, known: bool = False) -> Sums:
    """The block function: called directly for a cube of one chunk, mapped by dask otherwise.

    `probes` are further whitened images (channel, n, pixel). If their products with one another are `known`,
    those are left to the caller.
    """
    return reduce(Sums.joined, map(_group_sums, _job(block, scene, probes, known).groups()))
