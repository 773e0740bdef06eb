"""A primary beam's gain, which sets a radio image's fluxes and the map of its noise."""

import math
import os
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from ...core.errors import XlenskinError
from ...data.noise_estimate import channel_noise, image_noise
from ..fits_file import read_headers
from .extensions import science_extension
from .placing import Placed, on_voxels
from .request import Request

LEAST_CONTRAST = 1.2  # of the gain between the two halves of a field, for their noise to show a correction
SAMPLED_CHANNELS = 5
HIGHEST_GAIN = 1.05


def _gain(given: Any, cube: Placed, request: Request) -> da.Array:
    if isinstance(given, str | os.PathLike):
        file = read_headers(Path(given).expanduser().resolve())
        name = f"The primary beam in {file.path.name}"
        return on_voxels(file, science_extension(file), cube, request, name)
    if np.ndim(given) < 2 or np.asarray(given).dtype.kind not in "iuf":
        raise XlenskinError(
            f"primary_beam is {given!r:.80}; give the path of the pb file, or an array in the file's order."
        )
    return cube.like_file(np.asarray(given, float), "primary_beam")


def _is_corrected(data: np.ndarray, gain: np.ndarray, request: Request) -> bool:
    """By whether the noise of some channels rises as the gain falls."""
    middle = np.nanmedian(gain)
    halves = gain > middle, gain <= middle
    if (
        halves[0].any()
        and (contrast := np.median(gain[halves[0]]) / np.median(gain[halves[1]])) > LEAST_CONTRAST
    ):
        inner, outer = ([image_noise(plane) for plane in np.where(half, data, np.nan)] for half in halves)
        if np.isfinite(ratios := np.divide(outer, inner)).any():
            return bool(np.nanmedian(ratios) > math.sqrt(contrast))
    request.notes.doubt(
        "The noise cannot show whether the cube is corrected for its primary beam, so it is taken to be, as "
        "an archive's pbcor file is. Say which with primary_beam_corrected=."
    )
    return True


def with_primary_beam(
    given: Any, corrected: bool | None, cube: Placed, request: Request, noise: da.Array, *, estimated: bool
) -> tuple[da.Array, da.Array]:
    """The data and their noise, both corrected for the gain. NaN where there is none."""
    if not isinstance(corrected, bool | None):
        raise XlenskinError(f"primary_beam_corrected is {corrected!r}; give True, False or None.")
    data = cube.ordered(cube.source.data)
    gain = _gain(given, cube, request).rechunk(data.chunks).astype(data.dtype)
    some = slice(None, None, math.ceil(len(data) / SAMPLED_CHANNELS))
    values, sample = da.compute(data[some], gain[some])
    if not 0 < (peak := np.nan_to_num(sample).max()) < HIGHEST_GAIN or (sample < 0).mean() > 0.1:
        raise XlenskinError(
            f"primary_beam runs from {np.nan_to_num(sample).min():.3g} to {peak:.3g}, and a gain runs from 0 "
            "to 1; give the pb file, not the image."
        )
    if corrected is None:
        corrected = _is_corrected(values, np.where(sample > 0, sample, np.nan), request)
    request.notes.record("Primary beam", "was corrected for already" if corrected else "divided out")
    gain = da.where(gain > 0, gain, np.nan)
    if not corrected:
        return data / gain, noise / gain
    if estimated:
        flat = (data * gain).rechunk({1: -1, 2: -1})
        noise = flat.map_blocks(channel_noise, meta=flat._meta).rechunk(data.chunks) / gain
    return data, noise
