"""A posterior as a Dataset, and as a table.

Every data variable lies on (chain, draw), as ArviZ needs. Bands and fixed parameters are coordinates.
"""

import json
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.common import Values
from ..core.errors import XlenskinError
from ..core.saving import FORMAT_VERSIONS
from ..evidence.problem import Problem
from ..results.dataset import library_versions
from ..results.draws import in_true_size
from ..results.saved import Saved
from ..results.stored import estimates
from . import bands
from .priors import Priors
from .target import Draws

POSTERIOR_FORMAT_VERSION = FORMAT_VERSIONS["posterior"]
DERIVED_DRAWS = 200  # each costs a new source; they give an error to 7 %
DIMS = ("chain", "draw")
LIBRARIES = ("zeus-mcmc", "nautilus-sampler", "arviz")


def rows_of(priors: Priors, held: Values, points: np.ndarray) -> list[Values]:
    """Every parameter's value at each point."""
    free = {name: column.tolist() for name, column in priors.decode(points).items()}
    return [held | dict(zip(free, row, strict=True)) for row in zip(*free.values(), strict=True)]


def posterior_dataset(
    saved: Saved,
    problem: Problem,
    priors: Priors,
    rows: list[Values],
    draws: Draws,
    further: dict[str, Any],
) -> xr.Dataset:
    """`rows` are the draws' values. The magnification and the mesh's error, which cost more, are left NaN."""
    fit, names = saved.whole, list(priors.declared)
    shape, held = draws.log_likelihood.shape, estimates(fit)
    units = dict(zip(held, map(str, fit["unit"].values), strict=True))
    sheet = np.array([row.get("mass_sheet", 1.0) for row in rows])
    table = in_true_size(saved.model, names, np.array([[row[name] for name in names] for row in rows]), sheet)
    numbers = {name: (column, units[name]) for name, column in zip(names, table.T, strict=True)}
    numbers |= {"mass_sheet": (sheet, "")} if "mass_sheet" in rows[0] else {}
    coords: dict[str, Any] = {dim: np.arange(size) for dim, size in zip(DIMS, shape, strict=True)}
    coords |= {name: ((), held[name], {"units": units[name]}) for name in held if name not in numbers}
    coords |= {
        "quantile": bands.QUANTILES,
        "magnification": ("quantile", np.full(bands.QUANTILES.size, np.nan)),
    }
    if "radial_extent" in fit:
        numbers |= bands.kinematic_numbers(problem.model, rows, float(fit["radial_extent"]))
        width = float(np.median(np.diff(problem.data.edges)))
        coords |= bands.curve_bands(problem.model, rows, fit, width)
    numbers |= further | {"log_evidence": (draws.log_likelihood, "")}
    variables = {name: (DIMS, v.reshape(shape), {"units": unit}) for name, (v, unit) in numbers.items()}
    versions = json.loads(library_versions()) | {name: metadata.version(name) for name in LIBRARIES}
    attrs = {
        "xlenskin_result": "posterior",
        "format_version": POSTERIOR_FORMAT_VERSION,
        "parameters": " ".join(priors.declared),
        "model": fit.attrs["model"],
        "priors": json.dumps(priors.record()),
        "options": fit.attrs["options"],
        "versions": json.dumps(versions),
    }
    attrs |= {"mesh_error": np.nan} if "log_marginal_evidence" in draws.figures else {}
    return xr.Dataset(variables, coords, attrs | draws.figures)


def check_posterior(posterior: Any, name: str = "This") -> None:
    if not isinstance(posterior, xr.Dataset) or posterior.attrs.get("xlenskin_result") != "posterior":
        raise XlenskinError(
            f"{name} is not a posterior. Pass what cube.lenskin.sample returned, or a saved one opened "
            "with xarray.open_dataset."
        )
    if (version := posterior.attrs["format_version"]) > POSTERIOR_FORMAT_VERSION:
        raise XlenskinError(f"{name} has format version {version}, from a later xlenskin; upgrade xlenskin.")


def draws_of(posterior: xr.Dataset, saved: Saved) -> list[Values]:
    """Every parameter's value at some draws, spread evenly over the chains, before their mass sheets."""
    check_posterior(posterior, "posterior")
    held, names = estimates(saved.whole), posterior.attrs["parameters"].split()
    if posterior.attrs["model"] != saved.whole.attrs["model"]:
        raise XlenskinError("The posterior is of another model than the fit; give the fit that was sampled.")
    if set(names) != set(saved.priors):
        raise XlenskinError("This posterior was drawn from another fit; give the fit that was sampled.")
    table = np.column_stack([posterior[name].values.ravel() for name in names])
    if "mass_sheet" in posterior:
        sheet = posterior["mass_sheet"].values.ravel()
        table, names = (
            np.column_stack([in_true_size(saved.model, names, table, 1 / sheet), sheet]),
            [*names, "mass_sheet"],
        )
    return bands.thinned([held | dict(zip(names, row, strict=True)) for row in table.tolist()], DERIVED_DRAWS)


def summary(posterior: xr.Dataset) -> pd.DataFrame:
    """Medians, with half the width of the central 68 % as the error, and the quantiles themselves."""
    check_posterior(posterior)
    free, rows = posterior.attrs["parameters"].split(), {}
    for name in (*posterior.data_vars, *(k for k in posterior.coords if str(k).endswith("magnification"))):
        variable = posterior[name]
        ends = variable.values if "quantile" in variable.dims else np.quantile(variable, bands.QUANTILES)
        unit, status = variable.attrs.get("units", ""), "free" if name in free else "derived"
        rows[name] = (ends[2], (ends[3] - ends[1]) / 2, unit, status, *np.delete(ends, 2))
    columns = [
        "estimate",
        "error",
        "unit",
        "status",
        *(f"{100 * q:g}%" for q in np.delete(bands.QUANTILES, 2)),
    ]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
