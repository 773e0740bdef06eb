"""A posterior's corner plot and traces."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import contourpy
import holoviews as hv
import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from ..core.common import Array, check_choice
from ..core.errors import XlenskinError
from ..core.tables import rounded, typeset, typeset_unit
from ..posterior.dataset import check_posterior
from ..results.words import term
from . import style

DRAW_DIMS = ("chain", "draw")
MOST_PARAMETERS = 40
BINS = 40
GAP = 0.06  # between the corner's cells, each of which is one unit wide with its gap
SIDE = 1 - GAP
SHARES = {0.95: style.PALE_BLUE, 0.68: style.MID_BLUE}  # each region's share of the draws, and its colour
ONE_SIGMA = (0.16, 0.84)  # the quantiles of the posterior's table
TRACED_CHAINS = (style.BLUE, style.ORANGE, style.GREEN, style.PURPLE)
TRACED_DRAWS = 1000


def check_pair(fit: xr.Dataset, posterior: xr.Dataset) -> None:
    check_posterior(posterior)
    extents = [float(result.get("radial_extent", 0)) for result in (fit, posterior)]
    if fit.attrs["model"] != posterior.attrs["model"] or not math.isclose(*extents, rel_tol=1e-6):
        raise XlenskinError("This posterior was drawn from another fit; give the fit that was sampled.")


def _shown(draws: xr.DataArray) -> xr.DataArray:
    """A regularisation strength spans decades, so its logarithm is shown."""
    if str(draws.name).endswith("_lambda"):
        return draws.copy(data=np.log10(draws.values)).assign_attrs(units="log10")
    return draws


def _chosen(posterior: xr.Dataset, wanted: Sequence[str] | None, *, strengths: bool) -> list[xr.DataArray]:
    check_posterior(posterior)
    known = [str(name) for name, draws in posterior.items() if draws.dims == DRAW_DIMS]
    if wanted is None:
        sampled = [name for name in posterior.attrs["parameters"].split() if name in known]
        wanted = [name for name in sampled if strengths or not name.endswith("_lambda")] or sampled
    names = list(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
    for name in names:
        check_choice("parameter", name, known)
    if not 1 <= len(names) <= MOST_PARAMETERS:
        raise XlenskinError(
            f"There are {len(names)} parameters to show; give from 1 to {MOST_PARAMETERS} as parameters=."
        )
    return [_shown(posterior[name]) for name in names]


def _span(draws: Array) -> tuple[float, float]:
    low, high = np.nanquantile(draws, [0.002, 0.998])
    margin = 0.12 * (high - low) or 0.01 * abs(low) or 1.0
    return low - margin, high + margin


def regions(x: Array, y: Array, share: float) -> list[Array]:
    """The outlines (n, 2) of the densest region that holds `share` of the points in the unit square."""
    counts = np.histogram2d(y, x, BINS, [(0, 1), (0, 1)])[0]
    # Smoothing across a narrow ridge would widen it, so the kernel takes the shape of the draws.
    spread = np.cov(y, x) * (BINS * 1.2 * np.unique(x).size ** (-1 / 6)) ** 2 + 0.1 * np.eye(2)
    offsets = np.indices((15, 15)) - 7
    kernel = np.exp(-0.5 * np.einsum("iyx,ij,jyx->yx", offsets, np.linalg.inv(spread), offsets))
    density = np.pad(ndimage.convolve(counts, kernel, mode="constant"), 1)
    # The level is set by the draws themselves, so that smoothing does not change the share inside.
    level = np.quantile(ndimage.map_coordinates(density, np.array([y, x]) * BINS + 0.5, order=1), 1 - share)
    centres = (np.arange(-1, BINS + 1) + 0.5) / BINS
    lines = contourpy.contour_generator(centres, centres, density, line_type="Separate").lines(
        max(level, 1e-9)
    )
    return [np.clip(np.asarray(line), 0, 1) for line in lines]


def _label(draws: xr.DataArray) -> str:
    """The words and the unit, wrapped to a cell's width."""
    words = style.with_unit(style.plain(term(draws.name).words), draws.attrs.get("units"))
    return textwrap.fill(words.replace("km s", "km\N{NO-BREAK SPACE}s"), 12, break_long_words=False)


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Places from 0 to 1, and their numbers."""
    inner = low + 0.08 * (high - low), high - 0.08 * (high - low)
    stops = MaxNLocator(3, steps=[1, 2, 5, 10], min_n_ticks=2).tick_values(*inner)
    step = stops[1] - stops[0]
    return [
        ((v - low) / (high - low), rounded(v, 10.01 * step).replace("-", "−"))
        for v in stops
        if inner[0] <= v <= inner[1]
    ]


class _Axis(NamedTuple):
    """One parameter of a corner plot. Places run from 0 to 1 across a cell."""

    label: str
    estimate: str
    places: Array  # of the draws
    ticks: list[tuple[float, str]]


def _axis(draws: xr.DataArray) -> _Axis:
    values = draws.values.ravel()
    (low, high), (below, above) = _span(values), np.quantile(values, ONE_SIGMA)
    estimate = typeset(float(np.median(values)), (above - below) / 2, low=below, high=above)
    return _Axis(_label(draws), estimate, (values - low) / (high - low), _ticks(low, high))


def _cells(axes: list[_Axis], tick: float) -> list[Any]:
    """The regions, frames and histograms. Cell (column, row) has its lower left corner at that point."""
    frames, histograms = [], []
    outlines: dict[float, list[Array]] = {share: [] for share in SHARES}
    for (column, across), (k, up) in itertools.combinations_with_replacement(enumerate(axes), 2):
        origin = np.array([[column], [len(axes) - 1 - k]])
        frames.append(origin + SIDE * np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]]))
        frames += [origin + np.array([[SIDE * at] * 2, [0, tick]]) for at, _ in across.ticks]
        if k == column:
            heights, edges = np.histogram(across.places, BINS // 2, (0, 1))
            steps = np.array([edges.repeat(2), np.pad(0.9 * heights.repeat(2) / heights.max(), 1)])
            histograms.append(origin + SIDE * steps)
            continue
        frames += [origin + np.array([[0, tick], [SIDE * at] * 2]) for at, _ in up.ticks]
        for share, found in outlines.items():
            found += [origin.T + SIDE * part for part in regions(across.places, up.places, share)]
    return [
        *(style.filled(hv.Polygons(found), SHARES[share]) for share, found in outlines.items() if found),
        style.line(style.joined(frames), "#404040", width=0.8),
        style.line(style.joined(histograms), style.BLUE, width=1.5),
    ]


def _lettering(axes: list[_Axis], pixel: float, size: int) -> list[hv.Labels]:
    columns = list(enumerate(axes))
    rows = [(len(axes) - 1 - k, axis) for k, axis in columns[1:]]
    estimates = [(k, len(axes) - k - GAP + 9 * pixel, axis.estimate) for k, axis in columns]
    below = [(k + SIDE * at, -4 * pixel, text) for k, axis in columns for at, text in axis.ticks]
    beside = [(-4 * pixel, k + SIDE * at, text) for k, axis in rows for at, text in axis.ticks]
    layers = [
        style.texts(estimates, size, align="left"),
        style.texts(below, size, turned=True, align="right"),
        style.texts([(k + SIDE / 2, -82 * pixel, axis.label) for k, axis in columns], size),
    ]
    if rows:
        names = [(-82 * pixel, k + SIDE / 2, axis.label) for k, axis in rows]
        layers += [style.texts(beside, size, align="right"), style.texts(names, size, turned=True)]
    return layers


def corner(posterior: xr.Dataset, wanted: Sequence[str] | None) -> hv.Overlay:
    """One plot holds every cell: a plot for each would take a browser many seconds."""
    axes = [_axis(draws) for draws in _chosen(posterior, wanted, strengths=False)]
    cell = int(np.clip(700 / len(axes), 76, 150))  # screen pixels
    layers = _cells(axes, 3 / cell) + _lettering(axes, 1 / cell, 7 if cell < 100 else 9)
    limits, size = (-116 / cell, len(axes) + 48 / cell), len(axes) * cell + 164
    bare: dict[str, Any] = {"xlim": limits, "ylim": limits, "xaxis": None, "yaxis": None, "show_frame": False}
    dimensions = [hv.Dimension("corner_x"), hv.Dimension("corner_y")]
    paper = {"fig_inches": size / 74, "show_frame": False}
    return style.framed(layers, "", dimensions, size=(size, size), paper=paper, **bare)


def trace(posterior: xr.Dataset, wanted: Sequence[str] | None) -> hv.Layout:
    """A few chains in colour, over the band that holds 68 % of all chains at each draw."""
    panels = []
    for draws in _chosen(posterior, wanted, strengths=True):
        thinned = draws.isel(draw=slice(None, None, -(-draws.sizes["draw"] // TRACED_DRAWS)))
        at, chains = thinned["draw"].values, thinned.values
        layers = [
            style.line(np.array([at, chain]), colour, width=0.7)
            for chain, colour in zip(chains, TRACED_CHAINS, strict=False)
        ]
        if len(chains) > len(TRACED_CHAINS):
            low, high = np.quantile(chains, ONE_SIGMA, axis=0)
            layers.insert(0, style.band(at, low, high, style.BLANK, ""))
        name, unit = style.plain(draws.name), style.plain(draws.attrs.get("units", ""))
        axes = [hv.Dimension("draw", label="Draw"), hv.Dimension(name, unit=unit or None)]
        panels.append(
            style.framed(
                layers, style.plain(term(name).words), axes, size=(280, 110), ylabel=typeset_unit(unit)
            )
        )
    return style.arranged(panels, 3, hspace=0.3, vspace=0.7, fig_inches=3.6)
