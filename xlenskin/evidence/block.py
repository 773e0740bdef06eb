"""The work on a block of channels: each channel's free structure δ is integrated out.

Channel i is dᵢ = Aᵢ c + Mᵢ δᵢ + nᵢ, in units of its noise. The brightness c is shared by all channels.
δᵢ is written in modes that its prior makes independent, each of variance 1/λᵢ.
X stands for the coefficients' images, the residual, any probes and any slopes, in that order.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..core.common import Array, kernel
from ..observations.data import Block
from .images import Scene
from .plain_sums import Job, in_lanes, products
from .separable import SharedModes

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


class _Batch(NamedTuple):
    """As `Channel`, for several, with the blind patterns before the modes."""

    places: Array
    absorbed: Array
    pivots: Array  # the roots' diagonals, of the modes alone
    structure: Array
    roots: Array | None = None


def _lit(job: Job, own: Array) -> tuple[Array, int]:
    """The places of the images that some channels hold, and where the residual lies among those."""
    held = np.asarray(own[:, :, : job.width].any(axis=(0, 1)))
    held[job.scene.size] = True
    return np.flatnonzero(held), int(np.count_nonzero(held[: job.scene.size]))


def _solved(job: Job, own: Array, span: slice) -> _Batch:
    own, blind, strengths = own[span], job.blind, job.scene.strength[job.block.channels][span, None]
    places, at = _lit(job, own)
    if shared := job.shared:
        pivots = np.sqrt(shared.levels(job.block)[span, None] ** 2 * shared.power + strengths)
        absorbed = own[:, :, places] / pivots[:, :, None]
        return _Batch(places, absorbed, pivots, absorbed[:, :, at] / pivots @ shared.axes.T)
    diagonal = np.einsum("ijj->ij", square := own[:, :, job.width :])
    diagonal[:, :blind] = 1  # so the inverse covariance is 1 − Bᵀ B, whatever the lengths of B's rows
    diagonal[:, blind:] += strengths
    roots = inverses = np.linalg.cholesky(square.swapaxes(1, 2))
    if roots.size:
        inverses = np.array([lapack.dtrtri(root, lower=1)[0] for root in roots])
    absorbed, roots = inverses @ own.take(places, 2), roots[:, blind:, blind:]
    structure = (absorbed[:, None, blind:, at] @ inverses[:, blind:, blind:])[:, 0]
    return _Batch(places, absorbed, np.einsum("ijj->ij", roots), structure, roots)


def _spans(job: Job) -> list[slice]:
    size = max(BATCH_MODES // max(job.leading, 1), 1)
    return [slice(k, k + size) for k in range(0, len(job.probes), size)]


def _job(block: Block, scene: Scene, probes: Array | None = None, known: bool = False) -> Job:
    probes = np.empty((len(block.weight), 0, 0), scene.light.dtype) if probes is None else probes
    return Job(block, scene, probes, known * probes.shape[1], max(map(len, block.blind)))


def channel_terms(block: Block, scene: Scene, probes: Array | None = None) -> Iterator[Channel]:
    for job in _job(block, scene, probes).groups():
        for batch in map(partial(_solved, job, products(job).own), _spans(job)):
            assert batch.roots is not None
            for root, absorbed in zip(batch.roots, batch.absorbed[:, job.blind :], strict=True):
                yield Channel(batch.places, root, absorbed)


@kernel
def _add_at(total: Array, places: Array, square: Array) -> None:
    for i in range(places.size):
        for j in range(places.size):
            total[places[i], places[j]] += square[i, j]


def _taken(job: Job, own: Array, lane: slice) -> tuple[Array, Array]:
    """What δ and the blind patterns take from Xᵀ X; and (2, channel, mode), δ and the pivots, in a `lane`."""
    taken, found = np.zeros((job.width,) * 2), np.zeros((2, len(own), len(job.scene.modes)))
    for span in _spans(job)[lane]:
        batch = _solved(job, own, span)
        stacked = batch.absorbed.reshape(-1, batch.places.size)
        _add_at(taken, batch.places, stacked.T @ stacked)
        found[:, span] = batch.structure, batch.pivots
    return taken, found


def _group_sums(job: Job) -> Sums:
    plain, own = products(job)
    normal = plain + plain.T
    np.fill_diagonal(normal, plain.diagonal())
    if not job.leading:
        return Sums(normal, 0.0, np.empty((len(own), 0)))
    taken, (structure, pivots) = in_lanes(partial(_taken, job, own), len(_spans(job)))
    strengths = job.scene.strength[job.block.channels]
    return Sums(normal - taken, float(np.log(pivots**2 / strengths[:, None]).sum()), structure)


def block_sums(block: Block, scene: Scene, probes: Array | None = None, known: bool = False) -> Sums:
    """The block function: called directly for a cube of one chunk, mapped by dask otherwise.

    `probes` are further whitened images (channel, n, pixel). If their products with one another are `known`,
    those are left to the caller.
    """
    job = _job(block, scene, probes, known)._replace(shared=SharedModes.of(block, scene.modes))
    return reduce(Sums.joined, map(_group_sums, job.groups()))
