"""A first look at large data, in wide channels, to find the part that is worth fitting."""

import itertools
import math

import numpy as np
import xarray as xr

from ..core.common import Array
from ..core.errors import XlenskinError
from ..data import arrays
from ..data.labels import DIMS, Setup, read_setup
from ..response.fourier import centred_grid
from ..response.grid import Grid
from .continuum import above_baseline, find_continuum
from .data import Data
from .detection import detected, significance, significant
from .emission import automatic_region, bright_pixels, find_emission
from .imaging import PIXELS_PER_BEAM, Coverage, coverage, survey_cube
from .loading import dish_gain, whole_field, with_region, without_voxels
from .outliers import find_outliers
from .sky import find_sky, less_sky

MANY_CHANNELS = 100  # with more, only those about the line are fitted
LINE_REACH = 2000.0  # km/s: how far from the stated redshift the line is sought
FEWEST_KEPT = 30  # a band that is wider than that reach is cut down too, if it has more channels
REDSHIFT_ERROR = 250.0  # km/s: the usual one. A line three times as far off must be 1000 times as bright.
HORNS = 600.0  # km/s: nearer peaks may be the two sides of one disc
DIP = 0.25  # between two lines, the spectrum falls below this share of the fainter
GROUP_WIDTH = 120.0  # km/s
MOST_GROUPS = 48
SURVEY_SIDE = 224  # pixels
NARROWEST_SURVEY = 16.0  # arcsec
EDGE_OF_BEAM = 0.2  # of the primary beam's peak: imaging pipelines stop there too
FINEST_BOX = 170  # pixels across the emission; a finer beam is tapered


def _has_velocities(labelled: xr.DataArray) -> bool:
    """Whether zero is where the named line should be."""
    setup = read_setup(labelled)
    return setup is not None and None not in (setup.line, setup.redshift)


def is_long(labelled: xr.DataArray, spread: float) -> bool:
    """`spread` is the span of the line's components."""
    velocity = labelled["velocity"].values
    wide = _has_velocities(labelled) and np.ptp(velocity) > 2 * (LINE_REACH + spread)
    return velocity.size > (FEWEST_KEPT if wide else MANY_CHANNELS)


def near_line(labelled: xr.DataArray, spread: float) -> xr.DataArray:
    """The channels in which a line of known redshift can lie."""
    if not is_long(labelled, spread) or not _has_velocities(labelled):
        return labelled
    near = labelled.sel(velocity=slice(-LINE_REACH - spread, LINE_REACH + spread))
    return near if near.sizes["velocity"] > 2 else labelled


def channel_groups(labelled: xr.DataArray) -> list[Array]:
    edges = arrays.channel_edges(labelled)
    count = np.clip(round(np.diff(edges).sum() / GROUP_WIDTH), 1, min(MOST_GROUPS, len(edges)))
    return np.array_split(np.arange(len(edges)), count)


def _bin_channels(cube: xr.DataArray, groups: list[Array]) -> xr.DataArray:
    """The weighted mean of each group of channels, read a group at a time."""
    planes, edges = np.zeros((2, len(groups), *cube.shape[1:])), arrays.channel_edges(cube)
    for k, group in enumerate(groups):
        for part in np.array_split(group, math.ceil(group.size * planes[0, 0].size / 4e6)):
            values, weight = arrays.usable_voxels(cube.isel(velocity=slice(part[0], part[-1] + 1)))
            planes[:, k] += np.sum(values * weight**2, axis=0), np.sum(weight**2, axis=0)
    total = np.where(planes[1] > 0, planes[1], np.nan)
    spans = np.array([[edges[group[0], 0], edges[group[-1], 1]] for group in groups])
    first = cube.isel(velocity=[group[0] for group in groups]).drop_vars("mask", errors="ignore")
    return first.copy(data=planes[0] / total).assign_coords(
        velocity=spans.mean(axis=1),
        channel_width=("velocity", np.diff(spans)[:, 0]),
        noise=(DIMS, total**-0.5),
    )


def _survey_field(coarse: xr.DataArray, region: Array | None) -> Data:
    whole = whole_field(coarse, arrays.setup_of(coarse), 1.0, (len(coarse),))
    if (outliers := find_outliers(whole)) is not None:
        whole = whole_field(without_voxels(coarse, outliers), arrays.setup_of(coarse), 1.0, (len(coarse),))
    if sky := find_sky(whole):  # a sky line's residual would pass for the line
        whole = less_sky(whole, sky.mean / whole.flux_scale)
    return whole if region is None else with_region(whole, region)


def _split_lines(spectrum: Array, velocity: Array) -> list[Array]:
    """The channels of each line. Peaks that are near, or have a shallow dip between them, are one line's."""
    peaks: list[int] = []
    for k in np.argsort(-spectrum)[: np.count_nonzero(spectrum > 0)].tolist():
        dips = (spectrum[min(k, other) : max(k, other) + 1].min() for other in peaks)
        if all(abs(velocity[peaks] - velocity[k]) > HORNS) and all(dip < DIP * spectrum[k] for dip in dips):
            peaks.append(k)
    borders = []
    for a, b in itertools.pairwise(sorted(peaks)):  # the middle of the valley's floor, which is noisy
        floor = spectrum[a:b].min() + DIP / 2 * min(spectrum[a], spectrum[b])
        borders.append(a + round(np.flatnonzero(spectrum[a:b] <= floor).mean()))
    return np.split(np.arange(spectrum.size), borders)


def _line_window(labelled: xr.DataArray, groups: list[Array], survey: Data, spread: float) -> xr.DataArray:
    """The named line's channels, with room for its wings, its other components and any continuum.

    Without a redshift, it is the brightest line.
    """
    if len(groups) < 3:
        return labelled
    has_continuum = find_continuum(survey) is not None
    survey = above_baseline(survey) if has_continuum else survey
    spectrum = np.sum(survey.values * detected(significance(survey) * survey.region), axis=(1, 2)).clip(0)
    velocity, known = survey.edges.mean(axis=1), _has_velocities(labelled)

    def likelihood(own: Array) -> float:
        middle = spectrum[own] @ velocity[own] / (spectrum[own].sum() + 1e-300)
        return float(spectrum[own].sum() / (1 + known * (middle / REDSHIFT_ERROR) ** 2) ** 3)

    # Smoothing spreads a bright line over the noise beside it, which is no line of its own.
    lines, narrow = _split_lines(spectrum, velocity), significance(survey, broad=False) * survey.region
    own = max([one for one in lines if significant(narrow[one]).any()] or lines, key=likelihood)
    line = survey.edges[own[spectrum[own] >= 0.02 * spectrum[own].max()]]
    room = (0.65 if has_continuum else 0.15) * np.ptp(line) + GROUP_WIDTH
    low = max(line.min() - room, survey.edges[own].min()) - spread
    high = min(line.max() + room, survey.edges[own].max()) + spread
    near = labelled.sel(velocity=slice(low, high))
    return near if len(near) > 2 else labelled


def cut_to_line(cube: xr.DataArray, region: Array | None, spread: float) -> xr.DataArray:
    if not is_long(cube, spread):
        return cube
    groups = channel_groups(cube := near_line(cube, spread))
    arrays.check_size(cube.isel(velocity=slice(len(groups))))
    return _line_window(cube, groups, _survey_field(_bin_channels(cube, groups), region), spread)


def field_about(points: Array, seen: Coverage) -> Grid:
    """A grid about positions (2, n), with pixels that suit the beam."""
    extent = np.ptp(points, axis=1)
    pixel = max(seen.beam[0] / PIXELS_PER_BEAM, math.sqrt(extent.prod()) / FINEST_BOX)
    digit = 10.0 ** (math.floor(math.log10(pixel)) - 1)
    pixel = math.floor(pixel / digit) * digit
    columns, rows = 2 * np.ceil((0.6 * extent + 2 * seen.beam[1]) / pixel).astype(int) + 1
    centre = np.round((points.max(axis=1) + points.min(axis=1)) / (2 * pixel)) * pixel
    return centred_grid((int(rows), int(columns)), pixel, centre)


def _masked_points(mask: xr.DataArray) -> Array:
    if (
        not isinstance(mask, xr.DataArray)
        or set(mask.dims) != {"y", "x"}
        or not {"y", "x"} <= set(mask.coords)
    ):
        raise XlenskinError(
            "For visibilities, mask must be a DataArray with coordinates y and x in arcseconds. Make it from "
            "the grid of vis.lenskin.dirty_cube()."
        )
    rows, columns = np.nonzero(mask.transpose("y", "x").values)
    if rows.size < 16:
        raise XlenskinError(f"mask selects {rows.size} pixels; set it True where the arcs are.")
    return np.array([mask["x"].values[columns], mask["y"].values[rows]], float)


def survey_visibilities(
    vis: xr.DataArray, mask: xr.DataArray | None, spread: float
) -> tuple[xr.DataArray, Grid, float]:
    """The channels and the field to image, and the FWHM of the taper that the field's pixels need."""
    many = is_long(vis, spread)
    groups, seen = channel_groups(vis), coverage(vis)
    if mask is None:
        grid = centred_grid(
            (SURVEY_SIDE,) * 2, max(seen.beam[0] / 2.5, NARROWEST_SURVEY / SURVEY_SIDE), (0, 0)
        )
    else:
        grid = field_about(_masked_points(mask), seen)
    survey = _survey_field(survey_cube(vis, grid, seen.taper_for(2.5 * grid.pixel_size), groups), None)
    if mask is None:
        gain = dish_gain(vis, read_setup(vis) or Setup(), grid.points()).reshape(grid.shape)
        survey = with_region(survey, gain > EDGE_OF_BEAM * gain.max())
        grid = field_about(
            grid.points()[:, automatic_region(survey, bright_pixels(find_emission(survey))).ravel()], seen
        )
    if many:
        seen = coverage(vis := _line_window(vis, groups, survey, spread))
    return vis, grid, seen.taper_for_pixels(grid.pixel_size)
