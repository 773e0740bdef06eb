"""Mock visibilities, made one chunk of rows at a time."""

import math
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from scipy import ndimage

from ..core.common import FWHM_PER_SIGMA, Array
from ..core.errors import XlenskinError
from ..data import arrays
from ..data.labels import VISIBILITY_DIMS
from ..data.visibility_chunks import baselines, frequencies, on_both_dims
from ..observations.imaging import coverage
from ..observations.kinds import Visibilities
from ..observations.loading import dish_gain
from ..response import fourier
from ..response.grid import Grid
from .cubes import scale_for
from .light import Galaxy, Light
from .truth import with_truth

CELLS_PER_BEAM = 16  # a cell then dims a baseline that resolves the beam by under 1 %
MAX_CELLS_PER_SIDE = 1024  # bounds the memory; a wider field gets coarser cells
PROBE_SIDE = 400  # of the grid that finds the light: a coarser one could step over a thin arc
FIELD_EDGE = 1e-4  # against the peak: the field is cut where the light has fallen this far


def _lit_field(galaxy: Galaxy, beam: float) -> Grid:
    """Cells over all the lensed light, found by looking at ever narrower fields."""
    centre, extent = np.zeros(2), np.full(2, max(40.0, 40 * beam))
    for _ in range(2):
        probe = fourier.centred_grid((PROBE_SIDE,) * 2, extent.max() / PROBE_SIDE, centre)
        light = np.abs(galaxy.total(galaxy.trace(probe.points())))
        lit = probe.points()[:, light >= FIELD_EDGE * light.max()]
        centre, extent = (lit.max(axis=1) + lit.min(axis=1)) / 2, np.ptp(lit, axis=1) + 6 * probe.pixel_size
    cell = max(min(beam / CELLS_PER_BEAM, extent.max() / 128), extent.max() / MAX_CELLS_PER_SIDE)
    if cell > beam / 4:
        raise XlenskinError(
            f"The light spans {extent.max():.3g}″, past the limit of {MAX_CELLS_PER_SIDE // 4} beams; give a "
            "brightness that falls to zero, or shorter baselines."
        )
    columns, rows = np.ceil(extent / cell).astype(int).tolist()
    return fourier.centred_grid((rows, columns), cell, centre)


@dataclass(frozen=True, eq=False)
class _Array:
    """The interferometer, with the sky that it sees."""

    light: Light
    cells: Grid
    jansky: Array  # in each cell, for a brightness of one
    edges: Array
    frequency: Array

    def flux(self, channel: int) -> Array:
        return (self.light.image(*self.edges[channel]) * self.jansky).reshape(self.cells.shape)

    def observe(
        self, metres: Array, sigma: Array, scale: float, entropy: int | None, block_info: Any
    ) -> Array:
        values = np.empty(sigma.shape, complex)
        for i, frequency in enumerate(self.frequency):
            u, v = fourier.cycles_per_arcsec(metres, frequency)
            values[i] = scale * fourier.predicted(self.cells, u, v, self.flux(i))
            if entropy is not None:
                values[i] += sigma[i] * _unit_noise([entropy, i], *block_info[0]["array-location"][1])
        return values


def _unit_noise(seed: list[int], first: int, last: int) -> Array:
    """Box and Muller's method takes two numbers a row, so a chunk can start anywhere in the stream."""
    size, turn = np.random.Generator(np.random.PCG64(seed).advance(2 * first)).random((last - first, 2)).T
    return np.sqrt(-2 * np.log1p(-size)) * np.exp(2j * np.pi * turn)


def _with_noise_level(vis: xr.DataArray, noise: Any) -> xr.DataArray:
    if noise is None:
        return vis
    level = np.asarray(noise, dtype=float)
    if level.shape not in ((), vis.shape[:1], vis.shape) or not np.all(level > 0):
        raise XlenskinError("noise must be above zero: a number in Jy, or one per channel or per value.")
    return vis.assign_coords(noise=(VISIBILITY_DIMS[: level.ndim], level, {"units": "Jy"}))


def mock_visibilities(
    observation: Visibilities, galaxy: Galaxy, entropy: int | None, snr: Any, noise: Any, gain: Any
) -> xr.DataArray:
    """Without `entropy` no noise is added."""
    if gain is not None:
        raise XlenskinError("Visibilities have no photon noise; leave gain out.")
    vis = _with_noise_level(observation.labelled, noise)
    seen, scale = coverage(vis), 1.0
    cells, sigma = _lit_field(galaxy, seen.beam[0]), on_both_dims(vis, "noise")
    jansky = dish_gain(vis, observation.setup, cells.points()) * cells.pixel_size**2 / galaxy.unit_area
    array = _Array(galaxy.lensed(cells), cells, jansky, arrays.channel_edges(vis), frequencies(vis))
    width = math.sqrt(math.prod(seen.beam)) / FWHM_PER_SIGMA
    if snr is not None:
        live, spread = np.flatnonzero(seen.weight).tolist(), width / cells.pixel_size
        images = [ndimage.gaussian_filter(array.flux(i), spread, mode="constant")[::2, ::2] for i in live]
        signal = 2 * np.pi * spread**2 * np.array(images)
        scale = scale_for(snr, signal, seen.weight[live, None, None] ** -0.5, 0.0)
    shape: dict[str, Any] = {"chunks": sigma.chunks, "meta": np.empty((0, 0), complex)}
    data = dask.array.map_blocks(array.observe, baselines(vis), sigma, scale=scale, entropy=entropy, **shape)
    return with_truth(vis.copy(data=data), galaxy, cells, scale)
