"""The evidence of a finished fit as a plain function, for samplers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from astropy import units

from ..core.common import Values, as_number, unknown_name
from ..core.errors import XlenskinError
from ..core.parallel import single_threaded_blas
from ..core.parameters import Parameter
from ..data import arrays
from ..evidence.linear import with_departures_free
from ..evidence.problem import STRENGTH, Problem
from ..model.model import declarations
from ..observations.emission import moment_image
from ..observations.kinds import observation_of, stretch_along
from ..observations.prepare import prepare_again
from .following import following
from .stored import read_fit


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """Call it with a mapping of parameter names to values; those left out keep the fit's.

    It returns the log evidence, without the parameters' priors, and −∞ outside a physical range.
    """

    _problem: Any  # a Problem, or a joint fit's evidence
    _values: Values
    _declared: dict[str, Parameter]

    def __call__(self, values: Mapping[str, Any] | None = None) -> float:
        changed = {}
        for name, value in ({} if values is None else values).items():
            if name not in self._declared:
                raise XlenskinError(unknown_name("parameter", name, self._declared))
            parameter = self._declared[name]
            changed[name] = (
                as_number(value, parameter.unit, name) if isinstance(value, units.Quantity) else float(value)
            )
            if not (math.isfinite(changed[name]) and parameter.allows(changed[name])):
                return -math.inf
        with single_threaded_blas(), np.errstate(all="ignore"):
            return self._problem.log_evidence(self._values | changed)


def _fitted_channels(observed: xr.DataArray, fit: xr.Dataset) -> slice:
    if "velocity" in fit.dims:
        return stretch_along(observed, "velocity", fit["velocity"].values)
    if len(observed) == 1:
        return slice(None)
    if "channel_range" not in fit.attrs:
        raise XlenskinError("This fit is of an image; call likelihood on that image, not on a cube.")
    ends = fit.attrs["channel_range"] + np.array([-1e-6, 1e-6])
    return slice(*np.searchsorted(observed["velocity"].values, ends))


@single_threaded_blas()
def rebuild_problem(observed: xr.DataArray, fit: xr.Dataset) -> Problem:
    """The evidence of an observation with the fit's model, mask, mesh and rays."""
    stored, observation = read_fit(fit), observation_of(observed)
    observation = observation.in_channels(_fitted_channels(observation.labelled, fit))
    data = prepare_again(
        observation, arrays.as_cube(fit["data"]), stored.choices, stored.basis.kpc_per_arcsec
    )
    if "velocity_range" in fit.attrs:
        first, last = np.searchsorted(data.edges.mean(axis=1), fit.attrs["velocity_range"])
        data = moment_image(data, slice(first, last)) if len(data.edges) > 1 else replace(data, log_null=None)
    data = data.rescaled(stored.flux_scale)
    return Problem(data, stored.basis.model, stored.basis.layout, stored.assumptions, stored.values)


@single_threaded_blas()
def free_problem(observed: xr.DataArray, fit: xr.Dataset) -> Problem:
    """The same with the departures integrated out, where `rebuild_problem` holds them."""
    stored = read_fit(fit)
    return with_departures_free(rebuild_problem(observed, fit), stored.values, stored.departure_prior)


@single_threaded_blas()
def likelihood(cube: xr.DataArray, fit: xr.Dataset) -> Likelihood:
    problem = following(free_problem(cube, fit), fit)
    declared = declarations(problem.model) | dict.fromkeys(problem.strength_names, STRENGTH)
    return Likelihood(problem, read_fit(fit).values, declared)
