"""Curves and derived numbers over the draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, special

from ..core.common import FWHM_PER_SIGMA, Array, Values
from ..core.parallel import map_tasks
from ..evidence.departures import Departures
from ..evidence.problem import Problem
from ..model.kinematics import curve
from ..model.model import Model
from ..results import derived, reconstruction
from ..results.propagation import drawn_case

QUANTILES = np.array([0.025, 0.16, 0.5, 0.84, 0.975])
CHANNEL_TERM = 1 / (3 * FWHM_PER_SIGMA)  # of a channel's width: Rizzo et al.'s (2018) error on a dispersion
MOST_CURVES = 4000  # draws for a band: more than any run's effective size
SOLVED_PER_FEATURE = 4  # enough that the regression adds little scatter of its own
SPEED = {"units": "km/s"}


def thinned(rows: list[Values], count: int) -> list[Values]:
    return [rows[k] for k in np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def with_departed_curves(
    departures: Departures,
    amounts_given: Callable[[Values], tuple[Array, Array]],
    rows: list[Values],
    features: Array,
    seed: int,
) -> list[Values]:
    """Each draw, with its curves' departures drawn too.

    Their mean is linear in the model's image, and so nearly in the `features` (draw, n). It is computed for a
    few draws and regressed for the rest.
    """
    if not departures.curve_values:
        return rows
    design = np.column_stack([np.ones(len(rows)), features - features.mean(axis=0)])
    some = np.unique(np.linspace(0, len(rows) - 1, SOLVED_PER_FEATURE * design.shape[1]).astype(int))
    means, roots = zip(*map_tasks(amounts_given, [rows[k] for k in some]), strict=True)
    slopes = np.linalg.lstsq(design[some], np.array(means), rcond=None)[0]
    scatter = np.random.default_rng(seed).standard_normal((len(rows), roots[0].shape[1]))
    drawn = design @ slopes + scatter @ roots[len(roots) // 2].T
    return [row | departures.at(amounts).curve_values for row, amounts in zip(rows, drawn, strict=True)]


def kinematic_numbers(model: Model, rows: list[Values], extent: float) -> dict[str, tuple[Array, str]]:
    """Each number's value for each draw, and its unit."""
    speed = np.array([derived.v_flat(model, row, extent) for row in rows])
    dispersion = np.array([derived.mean_dispersion(model, row, extent) for row in rows])
    projected = speed * np.sin(np.radians([row["disk_inclination"] for row in rows]))
    numbers = {
        "v_flat": (speed, "km/s"),
        "v_sin_i": (projected, "km/s"),
        "mean_dispersion": (dispersion, "km/s"),
    }
    return numbers | ({"v_over_sigma": (speed / dispersion, "")} if dispersion.all() else {})


def _band(model: Model, rows: list[Values], radius: Array, part: str) -> Array:
    return np.quantile([curve(model, part, row, radius) for row in rows], QUANTILES, axis=0)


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


def _magnification(problem: Problem, draw: tuple[Values, int]) -> float:
    """With the brightness and the departures drawn from their posterior, and δ at its most probable."""
    problem, values, _, seed = drawn_case(problem, *draw)
    solution = problem.solve(values)
    if solution.root.size:
        scatter = np.random.default_rng(seed).standard_normal(len(solution.root))
        solution = solution._replace(
            coefficients=solution.coefficients + linalg.solve_triangular(solution.root.T, scatter)
        )
    modes = reconstruction.structure_modes(problem, values, solution, all_modes=False)
    summed = reconstruction.summed_structure(problem, modes)
    return reconstruction.magnification(problem, values, solution, summed)[0]


def magnification_band(problem: Problem, rows: list[Values], count: int) -> Array:
    """Quantiles over `count` of the draws: each costs several evaluations."""
    draws = [(row, seed) for seed, row in enumerate(thinned(rows, count))]
    return np.quantile(map_tasks(partial(_magnification, problem), draws), QUANTILES)
