"""Visibilities that no sky can give. One of them is enough to fill an image with stripes."""

import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.diagnostics import Diagnostic
from ..data.visibility_chunks import Chunk, summed

WILD = "wild_visibilities"
EDGES = 2.0 ** np.arange(-20, 100)  # of amplitude over noise
GAP = 2  # empty bins: a sky's amplitudes change smoothly with the baseline, and leave none
LEAST = 8.0  # amplitude over noise, which noise never reaches
MOST_WILD = 0.01  # of the visibilities


def _counts(chunk: Chunk) -> tuple[Array]:
    usable = chunk.weight > 0
    ratio = np.abs(chunk.values[usable]) * np.sqrt(chunk.weight[usable])
    return (np.bincount(EDGES[1:].searchsorted(ratio), minlength=EDGES.size),)


def wild_limit(vis: xr.DataArray) -> tuple[float | None, list[Diagnostic]]:
    """The amplitude over noise past which a few visibilities stand apart from all the rest, if any do."""
    (counts,) = summed(_counts, vis)
    above = np.cumsum(counts[::-1])[::-1]
    apart = (above[:-GAP] == above[GAP:]) & (EDGES[GAP:] >= LEAST)
    if not (apart := apart & (above[GAP:] > 0) & (above[GAP:] <= MOST_WILD * above[0])).any():
        return None, []
    limit, count = float(EDGES[apart.argmax() + 1]), int(above[apart.argmax()])
    message = (
        f"{count} of the {above[0]:,} visibilities stand far above all the others, past {limit:g} times "
        "their noise, and are left out. Check the flags and the weights."
    )
    return limit, [Diagnostic(WILD, message, count)]


def without_wild(vis: xr.DataArray, limit: Array | float | None) -> xr.DataArray:
    if limit is None:
        return vis
    tame = abs(vis.variable) <= limit * vis["noise"].variable
    return vis.assign_coords(mask=tame & vis["mask"].variable if "mask" in vis.coords else tame)
