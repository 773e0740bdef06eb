"""Curves and derived numbers over the draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..core.common import FWHM_PER_SIGMA, Array, Values
from ..core.parallel import map_tasks
from ..evidence.departures import Departures
from ..model.kinematics import curve
from ..model.model import Model
from ..results import derived

QUANTILES = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
CHANNEL_TERM = 1 / (3 * FWHM_PER_SIGMA)  # of a channel's width: Rizzo et al.'s (2018) error on a dispersion
MOST_CURVES = 4000  # draws for a band: more than any run's effective size
SOLVED_PER_FEATURE = 4  # enough that the regression adds little scatter of its own
SPEED = {"units": "km/s"}


def thinned(rows: list[Values], count: int) -> list[Values]:
    return [rows[k] for k in np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def with_departures(
    departures: Departures,
    nuisance_posterior: Callable[[Values], tuple[Array, Array]],
    rows: list[Values],
    features: Array,
    seed: int,
) -> list[Values]:
    """Each draw, with its departures' values drawn too.

    Their mean is linear in the model's image, and so nearly in the `features` (draw, n). It is computed for a
    few draws and regressed for the rest.
    """
    if not departures.values:
        return rows
    design = np.column_stack([np.ones(len(rows)), features - features.mean(axis=0)])
    some = np.unique(np.linspace(0, len(rows) - 1, SOLVED_PER_FEATURE * design.shape[1]).astype(int))
    means, roots = zip(*map_tasks(nuisance_posterior, [rows[k] for k in some]), strict=True)
    slopes = np.linalg.lstsq(design[some], np.array(means), rcond=None)[0]
    scatter = np.random.default_rng(seed).standard_normal((len(rows), roots[0].shape[1]))
    drawn = design @ slopes + scatter @ roots[len(roots) // 2].T
    return [row | departures.at(own).values for row, own in zip(rows, drawn, strict=True)]


def _curves(model: Model, rows: list[Values], radius: Array, part: str) -> Array:
    return np.array([curve(model, part, row, radius) for row in rows])


def kinematic_numbers(model: Model, rows: list[Values], extent: float) -> dict[str, tuple[Array, str]]:
    """Each number's value for each draw, and its unit."""
    speed, width = (_curves(model, rows, derived.radius_grid(extent), k) for k in derived.CURVES.values())
    found = derived.kinematic_numbers(extent, speed, width, np.array([r["disk_inclination"] for r in rows]))
    numbers, dispersion = {name: (drawn, "km/s") for name, drawn in found.items()}, found["mean_dispersion"]
    return numbers | ({"v_over_sigma": (found["v_flat"] / dispersion, "")} if dispersion.all() else {})


def _band(model: Model, rows: list[Values], radius: Array, part: str) -> Array:
    drawn = [curve(model, part, row, radius / row.get("mass_sheet", 1.0)) for row in rows]
    return np.quantile(drawn, QUANTILES, axis=0)


def curve_bands(model: Model, rows: list[Values], fit: xr.Dataset, channel_width: float) -> dict[str, Any]:
    radius, rows = fit["radius"].values, thinned(rows, MOST_CURVES)
    found = map_tasks(partial(_band, model, rows, radius), derived.CURVES.values())
    bands = dict(zip(derived.CURVES, found, strict=True))
    median = bands["dispersion"][QUANTILES == 0.5]
    term = special.ndtri(QUANTILES)[:, None] * CHANNEL_TERM * channel_width
    widened = median + np.sign(term) * np.hypot(bands["dispersion"] - median, term)
    bands["dispersion_with_channel_width"] = widened.clip(0)
    return {name: (("quantile", "radius"), band, SPEED) for name, band in bands.items()} | {
        "radius": fit["radius"].variable,
        "radial_extent": fit["radial_extent"].variable,
    }
