"""Amplitude against baseline length, for the data and a model."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.diagnostics import Diagnostic
from ..data.visibility_chunks import Chunk, frequencies, summed
from ..response import fourier
from ..response.grid import Grid

BINS = 40
MISWEIGHTED = 0.2  # in χ² per value: errors are then wrong by a tenth


def _chunk_sums(cells: Grid, flux: Array, centre: Array, edges: Array, chunk: Chunk) -> tuple[Any, ...]:
    sums, chi_square = np.zeros((3, BINS), complex), 0.0
    for i, image in enumerate(flux):
        u, v = chunk.points(i)
        turned = chunk.weight[i] / fourier.phase_of(centre, u, v)
        model = fourier.predicted(cells, u, v, image)
        terms = chunk.weight[i], turned * chunk.values[i], turned * model
        chi_square += chunk.weight[i] @ np.abs(chunk.values[i] - model) ** 2
        place = np.digitize(np.hypot(u, v), edges[1:-1])
        sums += [np.bincount(place, t.real, BINS) + 1j * np.bincount(place, t.imag, BINS) for t in terms]
    return sums, chi_square, 2 * np.count_nonzero(chunk.weight)


def amplitudes(vis: xr.DataArray, cells: Grid, flux: Array) -> dict[str, Any]:
    """`flux` (channel, row, column) is the model's, in Jy per cell as the dishes see it.

    The averages are of complex values, over all channels and about the centroid, so noise adds no bias.
    """
    light = flux.sum(axis=0).clip(0).ravel()
    longest = fourier.cycles_per_arcsec(
        np.hypot(vis["u"].values, vis["v"].values).max(), frequencies(vis).max()
    )
    edges = longest * np.linspace(0, 1, BINS + 1) ** 1.5
    sums, chi_square, count = summed(
        partial(_chunk_sums, cells, flux, cells.points() @ light / light.sum(), edges), vis
    )
    used, jansky = sums[0].real > 0, {"units": "Jy"}
    weight, data, model = np.abs(sums[:, used])
    return {
        "baseline": ("baseline", (edges[1:] + edges[:-1])[used] / (2e3 * fourier.ARCSEC), {"units": "kλ"}),
        "amplitude": ("baseline", data / weight, jansky),
        "amplitude_error": ("baseline", weight**-0.5, jansky),
        "visibility_chi_square": float(chi_square / count),
        "model_amplitude": ("baseline", model / weight, jansky),
    }


def weight_doubts(reduced: float) -> list[Diagnostic]:
    """`reduced` is χ² per value over all the visibilities, most of which is noise."""
    if abs(reduced - 1) < MISWEIGHTED:
        return []
    return [
        Diagnostic(
            "visibility_scatter",
            f"The visibilities scatter about the model by {np.sqrt(reduced):.2f} times their noise, so they "
            "hold other sources or errors of calibration. Look at fit.residual; self-calibrate, or mask "
            "the baselines on which fit.amplitude stands out.",
            float(np.sqrt(reduced)),
        )
    ]
