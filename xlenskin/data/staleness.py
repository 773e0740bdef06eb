"""What xarray's own methods leave out of date on a cube or visibilities, checked against the coordinates."""

import warnings

import numpy as np
import xarray as xr

from ..core.common import Array, XlenskinWarning
from ..core.errors import XlenskinError

SLACK = 0.1  # of a channel: tabulated wavelengths are this uneven
MOST_SKIPPED = 50  # channels: a larger step is a velocity in another unit
MOST_PATTERNS = 10  # of blanks along a spectrum: masks of regions in some channels make no more
THRESHOLDED = (
    "The cube was blanked or clipped below a threshold: beside its blanks, no value is negative. That drops "
    "the line's wings and keeps the noise's peaks, so any fit would be biased. Give the cube as it was "
    "before; to choose where to fit, give mask= for whole pixels."
)


def up_to_date(array: xr.DataArray) -> xr.DataArray:
    """The array, whose velocity is a rising dim, with what can be restored; or a refusal by name."""
    for name in {"velocity", "x", "y", "u", "v"} & set(array.coords):
        if not np.isfinite(array[name].values).all():
            raise XlenskinError(
                f"{name} is NaN in places, as pad and reindex leave it; use the data without."
            )
    # coarsen takes the mean of every coordinate, which makes floats of the booleans and the whole numbers.
    averaged = {name for name in ("mask", "part") if name in array.coords and array[name].dtype.kind == "f"}
    if "part" in averaged and "mask" in averaged:
        raise XlenskinError(
            "Visibilities of different baselines were averaged, as by coarsen, so u, v and the noise are "
            "stale. Average in time before opening them, as with CASA's split."
        )
    _check_channels(array, is_averaged="mask" in averaged)
    if "mask" in array.coords and array["mask"].dtype.kind in "fO":  # a blank that reindex left is no True
        array = array.assign_coords(mask=array["mask"].variable.astype(float) >= 1)
    # Arithmetic drops attrs in older releases of xarray, but keeps the name unless it mixes two arrays.
    if not array.attrs and array.name in ("cube", "visibilities") and "noise" in array.coords:
        array = array.assign_attrs(array["noise"].attrs)
    return array


def _check_channels(array: xr.DataArray, *, is_averaged: bool) -> None:
    steps = np.diff(array["velocity"].values)
    if not steps.all():
        raise XlenskinError(
            "Some channels are there twice, as concat can leave them, which would count their data twice; "
            "use .drop_duplicates('velocity')."
        )
    if not steps.size or "channel_width" not in array.coords or not array["channel_width"].ndim:
        return
    width = array["channel_width"].values
    if not (known := np.isfinite(width[1:] + width[:-1])).any():
        return
    ratio = float(np.median(2 * steps[known] / (width[1:] + width[:-1])[known]))
    # A cube's channels may be skipped whole. Windows of visibilities may lie anywhere.
    is_skipped = 1 < ratio < MOST_SKIPPED and (
        abs(ratio - round(ratio)) < SLACK or np.ptp(steps) > width[1:][known].min()
    )
    if abs(ratio - 1) > SLACK and (is_averaged or not (is_skipped or "visibility" in array.dims)):
        raise XlenskinError(
            f"The channels lie {ratio:.3g} times their channel_width apart, so that and the noise are stale, "
            "as after xarray's coarsen or interp. Use .lenskin.bin_channels on the original data instead, "
            "and keep velocity in km/s."
        )


def warn_if_skipped(edges: Array) -> None:
    """A fit models the channels that are there, but a sum over them is then not the line's."""
    widths = np.diff(edges)[:, 0]
    if len(edges) > 2 and np.mean(edges[1:, 0] - edges[:-1, 1] > widths[1:] / 2) > 0.5:
        warnings.warn(
            f"Channels are skipped, as by thin or a slice with a step: their channel_width covers "
            f"{widths.sum() / np.ptp(edges):.0%} of the band, and a flux holds that share alone. For fewer "
            "channels, use .lenskin.bin_channels.",
            XlenskinWarning,
            stacklevel=4,
        )


def check_not_thresholded(values: Array, weight: Array) -> None:
    """For a cube's values and 1 / noise, both zero where unusable."""
    kept = values != 0
    lit = kept.any(axis=0)
    kept = kept[kept.any(axis=(1, 2))][:, lit]
    if len(kept) < 3 or kept.mean() > 2 / 3:
        return
    ratio = (values * weight)[(values != 0).any(axis=(1, 2))][:, lit]
    changes = kept[1:] != kept[:-1]
    beside_blanks = (ratio[1:] + ratio[:-1])[changes]
    # Noise is negative half the time. A mock without any fades away before it reaches zero.
    is_positive = beside_blanks.size > 100 and np.quantile(beside_blanks, 0.02) > 0.005
    if is_positive and len(np.unique(kept.T, axis=0)) > MOST_PATTERNS:
        raise XlenskinError(THRESHOLDED)
