"""The mesh's share in a marginal evidence: measuring it, or removing it from a comparison."""

from functools import partial

import numpy as np
import xarray as xr

from ..core.common import Values
from ..core.errors import XlenskinError
from ..core.parallel import map_tasks
from ..evidence.problem import Problem
from ..results.stored import check_fit
from ..source.layout import jittered
from .identity import mesh_variables

MISFIT = "internal_noise_misfit"
TRIAL_MESHES = 12  # they give the scatter to a fifth, for one new problem each


def on_mesh_of(other: xr.Dataset, fit: xr.Dataset) -> xr.Dataset:
    """`fit` with the mesh, the rings, the rays and the misfit of another fit to the same data."""
    check_fit(other)
    names = mesh_variables(fit)
    strengths = [{n for n in f["parameter"].values if n.startswith("source_")} for f in (fit, other)]
    if names != mesh_variables(other) or strengths[0] != strengths[1]:
        raise XlenskinError(
            "The fit in mesh= describes the source in another way; use one with the same brightness option, "
            "and with a disc if this fit has one."
        )
    if not np.array_equal(fit["fitted_pixels"], other["fitted_pixels"]):
        raise XlenskinError(
            "The fit in mesh= is of other pixels; fit both models to one cube, with one mask."
        )
    # δ, the one other variable on the old mesh, plays no part in the evidence.
    taken = {name: other[name].variable for name in (*names, MISFIT) if name in other}
    return fit.drop_vars([*names, MISFIT, "internal_structure"], errors="ignore").assign(taken)


def _on_trial_mesh(problem: Problem, values: Values, seed: int) -> float:
    trial = jittered(problem.layout, seed)
    return Problem(problem.data, problem.model, trial, problem.assumptions, values).log_evidence(values)


def mesh_error(problem: Problem, values: Values) -> float:
    """The scatter of ln E at `values` over meshes that might as well have been laid."""
    if not problem.marginalised:
        return np.nan  # a brightness that is fixed on this mesh cannot be moved to another
    trials = np.array(map_tasks(partial(_on_trial_mesh, problem, values), range(TRIAL_MESHES)))
    return float(np.std(trials[np.isfinite(trials)], ddof=1))
