"""Visibilities summed up as a dirty cube with one dirty beam, which hold all that the evidence needs.

Each channel has its own beam, since u and v scale with frequency and flags differ. CLEAN's components are
moved from that beam to the mean one, as in the major cycle of Schwab (1984). What is left to differ is the
change of beam times the noise.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.diagnostics import Diagnostic
from ..core.errors import XlenskinError
from ..data.arrays import channel_edges
from ..data.labels import Setup, labelled_cube, read_setup
from ..data.visibility_chunks import Chunk, frequencies, summed
from ..response import fourier
from ..response.dirty import clean, convolved, lobe_area
from ..response.grid import Grid
from ..response.psf import PSF

PIXELS_PER_BEAM = 4.5
MAX_BEAM_VALUES = 100_000_000
UNLIKE_BEAM = 0.3  # how far a channel's beam may differ from the mean before the errors suffer


class Imaged(NamedTuple):
    cube: xr.DataArray  # dirty, in Jy/beam
    correlation: Array  # of its noise
    log_null: float  # ln L of an empty sky, for all the visibilities
    doubts: list[Diagnostic]


class Coverage(NamedTuple):
    beam: tuple[float, float]  # the minor and major FWHM, in arcsec
    weight: Array  # the total in each channel

    def taper_for(self, fwhm: float) -> float:
        """The width of the smoothing that widens the beam to `fwhm`."""
        return math.sqrt(max(fwhm**2 - self.beam[0] ** 2, 0))

    def taper_for_pixels(self, size: float) -> float:
        """Zero, unless the pixels are clearly too coarse for the beam."""
        return self.taper_for(PIXELS_PER_BEAM * size) if PIXELS_PER_BEAM * size > 1.1 * self.beam[0] else 0.0


def _chunk_coverage(chunk: Chunk) -> tuple[Array, Array]:
    scales = fourier.cycles_per_arcsec(np.ones(1), chunk.frequency) ** 2
    return (chunk.metres * (scales @ chunk.weight)) @ chunk.metres.T, chunk.weight.sum(axis=1)


def coverage(vis: xr.DataArray) -> Coverage:
    moments, weight = summed(_chunk_coverage, vis)
    if not weight.any():
        raise XlenskinError(
            "No visibility is usable: all are flagged, NaN or of zero weight. Check the mask."
        )
    minor, major = fourier.curvature_widths(moments / weight.sum())
    if major > 50 * minor or major > 3600:
        raise XlenskinError(
            "The baselines lie along one line or at zero, so they give no image. Check u and v."
        )
    return Coverage((float(minor), float(major)), weight)


def _chunk_images(grid: Grid, taper: float, others: Array | None, chunk: Chunk) -> tuple[Any, ...]:
    count, lags = len(chunk.frequency), tuple(2 * n - 1 for n in grid.shape)
    images, beams = np.zeros((count, *grid.shape)), np.zeros((count, *lags))
    covariance, sums, log_null = np.zeros(lags), np.zeros((2, count)), 0.0
    for i in np.flatnonzero(chunk.weight.any(axis=1)).tolist():
        usable = chunk.weight[i] > 0
        (u, v), values, weight = chunk.points(i)[:, usable], chunk.values[i, usable], chunk.weight[i, usable]
        if others is not None and others[2 + i].any():
            values = values - fourier.of_points(others[:2], others[2 + i], u, v)
        smoothing = fourier.taper(u, v, taper)
        images[i] = fourier.back_projection(grid, u, v, weight * smoothing * values)
        beams[i] = fourier.beam_sum(grid, u, v, weight * smoothing)
        covariance += fourier.beam_sum(grid, u, v, weight * smoothing**2) if taper else beams[i]
        sums[:, i] = weight @ smoothing, weight @ smoothing**2
        log_null += np.sum(np.log(weight / (2 * np.pi)) - weight * np.abs(values.astype(complex)) ** 2 / 2)
    return images, beams, covariance, sums, log_null


def _beam_doubts(beams: Array, mean: Array, totals: Array) -> list[Diagnostic]:
    changes = np.array([np.linalg.norm(b / t - mean) for b, t in zip(beams, totals, strict=True) if t])
    if unlike := np.count_nonzero(changes > UNLIKE_BEAM * np.linalg.norm(mean)):
        return [
            Diagnostic(
                "uneven_coverage",
                f"The uv coverage of {unlike} channels differs much from the rest, so their noise is "
                "described only roughly. Mask those channels, or average channels together.",
                float(unlike),
            )
        ]
    return []


def dirty_cube(vis: xr.DataArray, grid: Grid, taper: float, others: Array | None = None) -> Imaged:
    """Naturally weighted images on `grid`, smoothed by a Gaussian of FWHM `taper` arcsec.

    `others` (2 + channel, n) are point sources to take out first: west, north, and each channel's flux.
    """
    if 4 * vis.sizes["velocity"] * math.prod(grid.shape) > MAX_BEAM_VALUES:
        raise XlenskinError(
            f"{vis.sizes['velocity']} channels of {grid.shape[0]} x {grid.shape[1]} pixels are past the "
            f"limit of {MAX_BEAM_VALUES // 4:,} voxels for visibilities. Select or bin channels first."
        )
    images, beams, covariance, (totals, variances), log_null = summed(
        partial(_chunk_images, grid, taper, others), vis
    )
    mean = beams.sum(axis=0) / totals.sum()
    doubts = _beam_doubts(beams, mean, totals)
    noise = np.divide(np.sqrt(variances), totals, out=np.full(totals.size, np.nan), where=totals > 0)
    for i in np.flatnonzero(totals):
        images[i], beam = images[i] / totals[i], beams[i] / totals[i]
        components, _ = clean(images[i], np.full(grid.shape, 1 / noise[i]), beam)
        change = convolved(components[None], mean - beam)[0]
        images[i] += change
        log_null -= np.sum(components * change) / (2 * noise[i] ** 2)
    cube = labelled_images(vis, grid, images, noise, channel_edges(vis), PSF.dirty_beam(mean))
    cube = cube.assign_coords(
        velocity=vis["velocity"].variable, frequency=("velocity", frequencies(vis), {"units": "Hz"})
    )
    if "truth" in vis.coords:  # a mock's source, from Jy/arcsec² to Jy/beam
        truth = vis["truth"].variable
        cube = cube.assign_coords(truth=truth.copy(data=truth.values * lobe_area(mean) * grid.pixel_size**2))
    return Imaged(cube, covariance / variances.sum(), float(log_null), doubts)


def labelled_images(
    vis: xr.DataArray, grid: Grid, images: Array, noise: Array, edges: Array, psf: PSF
) -> xr.DataArray:
    """Images made from `vis`, as a cube. `noise` is one for each channel, and NaN for an empty one."""
    x, y = (grid.origin[k] + grid.pixel_size * np.arange(n) for k, n in enumerate(grid.shape[::-1]))
    setup = replace(
        read_setup(vis) or Setup(), pixel_size=(grid.pixel_size,) * 2, psf=psf, noise_origin="given"
    )
    noise = np.broadcast_to(noise[:, None, None], images.shape)
    return labelled_cube(
        np.where(np.isfinite(noise), images, np.nan),
        velocity=edges.mean(axis=1),
        channel_width=np.diff(edges)[:, 0],
        y=y,
        x=x,
        noise=noise,
        mask=np.isfinite(noise),
        setup=setup,
        unit="Jy/beam",
    )


def _chunk_survey(grid: Grid, taper: float, groups: list[Array], chunk: Chunk) -> tuple[Array, ...]:
    images, sums = np.zeros((len(groups), *grid.shape)), np.zeros((2, len(groups)))
    for k, channels in enumerate(groups):
        for i in channels:
            u, v = chunk.points(i)
            smoothing = fourier.taper(u, v, taper)
            images[k] += fourier.back_projection(grid, u, v, chunk.weight[i] * smoothing * chunk.values[i])
            sums[:, k] += chunk.weight[i] @ smoothing, chunk.weight[i] @ smoothing**2
    u, v = chunk.points(len(chunk.frequency) // 2)
    return images, fourier.beam_sum(grid, u, v, chunk.weight.sum(axis=0) * fourier.taper(u, v, taper)), sums


def survey_cube(vis: xr.DataArray, grid: Grid, taper: float, groups: list[Array]) -> xr.DataArray:
    """A rough dirty cube with one plane for each group of channels, good for finding the emission."""
    images, beam, (totals, variances) = summed(partial(_chunk_survey, grid, taper, groups), vis)
    totals, edges = np.where(totals > 0, totals, np.nan), channel_edges(vis)
    spans = np.array([[edges[group[0], 0], edges[group[-1], 1]] for group in groups])
    images, noise = images / totals[:, None, None], np.sqrt(variances) / totals
    return labelled_images(vis, grid, images, noise, spans, PSF.dirty_beam(beam))
