"""A cube in wider channels, with the noise and the spectral response that those then have."""

import numpy as np

from ..core.common import Array
from .data import Data
from .emission import Emission
from .spectral import runs

COMPLETE = 0.8  # the share of a wide channel that must be usable, or its mean would be of another velocity


def _first_channels(edges: Array, factor: int) -> Array:
    """Of each wide one. None spans a gap in the band."""
    return np.concatenate([run[::factor] for run in runs(edges)])


def in_wide_channels(data: Data, emission: Emission, factor: int) -> tuple[Data, Emission]:
    """Each `factor` channels as their mean."""
    if factor == 1:
        return data, emission
    starts, usable = _first_channels(data.edges, factor), data.weight > 0
    members = np.add.reduceat(np.eye(len(data.edges)), starts)
    count, sizes = np.add.reduceat(usable, starts, dtype=int), members.sum(axis=1)
    variance = np.add.reduceat(np.divide(1, data.weight**2, out=np.zeros(usable.shape), where=usable), starts)
    if data.spectral:
        alone = data.spectral._replace(continuum=None)
        variance *= np.array([alone.variance_of_sum(round(size)) for size in sizes])[:, None, None]
    wide = data.transformed(
        lambda values: np.add.reduceat(values, starts) / np.maximum(count, 1),
        weight=count * (count >= COMPLETE * sizes[:, None, None]) / np.sqrt(variance + 1e-300),
        edges=np.column_stack([data.edges[starts, 0], np.maximum.reduceat(data.edges[:, 1], starts)]),
        chunks=(starts.size,),
        spectral=data.spectral and data.spectral.binned(factor, starts, data.edges.mean(axis=1)),
        backgrounds=data.backgrounds and data.backgrounds.combined(members / sizes[:, None]),
    )
    first, last = np.searchsorted(starts, [emission.channels.start, emission.channels.stop - 1], "right")
    voxels = np.logical_or.reduceat(emission.voxels, starts)
    return wide, emission._replace(voxels=voxels, channels=slice(first - 1, last))
