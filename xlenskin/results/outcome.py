"""The last inference on each observation of a fit. What follows it only formats."""

from typing import Any, NamedTuple

import numpy as np

from ..core.common import Array, Values
from ..core.diagnostics import Diagnostic
from ..core.parallel import side_by_side
from ..core.parameters import Prior, shortest_change
from ..evidence.nuisance import NuisancePrior, with_departures_free
from ..evidence.problem import Problem
from ..fitting.channels import with_binning
from ..fitting.meshes import radial_extent
from ..fitting.regularisation import log_strength_error
from ..fitting.stages import Inference, Rival
from ..fitting.task import State
from ..model.model import declarations
from .diagnosis import Diagnosis, component_diagnostics, diagnose
from .draws import Draws, mixture_draws, nuisance_draws
from .rings import ring_variables


class Outcome(NamedTuple):
    state: State  # at the reported model
    priors: dict[str, Prior]  # of all that is free in the whole fit, under this observation's names
    nuisance_prior: NuisancePrior
    free: Problem  # with the departures integrated out
    extent: float  # kpc; zero without a disc
    converged: bool
    draws: Draws
    nuisance: Array  # (draw, coefficient)
    strength_errors: Values
    rings: dict[str, Any]
    diagnosis: Diagnosis | None
    doubts: list[Diagnostic]
    rival: Rival | None


def _nuisance_prior(inference: Inference, k: int) -> NuisancePrior:
    """Part k's, with which a saved fit's evidence is rebuilt."""
    mixture, (problem, *_) = inference.mixture, inference.mixture.point.parts[k]
    point, reported, declared = mixture.point, mixture.reported, declarations(problem.model)
    index, gradient, hyper = point.indices[k], reported.logdet_gradients[k], reported.hyperparameters
    values = point.parts[k].values
    slopes = np.zeros((index.x.size, len(declared)))
    for row, (moved, step) in zip(slopes, point.nudges(k), strict=True):
        change = np.array([moved[name] - values[name] for name in declared])
        row[:] = shortest_change(change, declared.values()) / step
    shifts = mixture.shifts[:, index.x] if point.parts[k].sizes else np.empty((0, index.x.size))
    shifts = shifts[shifts.any(axis=1)]
    return NuisancePrior(
        covariance=reported.prior_covariance[np.ix_(index.u, index.u)],
        logdet_gradient=gradient[index.x.size :],
        log_volume=0.0 if k else hyper.log_volume,
        shifts=tuple(dict(zip(declared, row, strict=True)) for row in (shifts @ slopes).tolist()),
        shift_gradient=shifts @ gradient[: index.x.size],
        mean=hyper.mean[index.u],
    )


def outcome_of(inference: Inference, k: int) -> Outcome:
    system, mixture = inference.system, inference.mixture
    task, old, values, *_ = state = with_binning(system.states[k], 1)
    # Built at the reported model, as it will be again from the saved fit.
    problem = Problem(old.data, old.model, old.layout, old.assumptions, values)
    state = state._replace(problem=problem)
    priors = task.priors | {
        own: system.priors[name] for own, name in system.ties[k].names.items() if name in system.priors
    }
    extent, prior = radial_extent(state), _nuisance_prior(inference, k)
    # A component that is not wanted must not hide what the model lacks.
    judged = next((other.states[0] for other, _ in inference.unwanted.values() if not k), system.states[k])
    draws, free, diagnosis = side_by_side(
        lambda: mixture_draws(mixture, k, priors, extent, mixture.point.with_part(k, problem, values)),
        lambda: with_departures_free(problem, values, prior),
        lambda: diagnose(judged.problem, judged.values, priors, task.sizes) if problem.has_gas else None,
    )
    rings = {}
    if problem.has_gas:
        inclination = draws["parameters"][:, list(declarations(problem.model)).index("disk_inclination")]
        rings = ring_variables(mixture, k, extent, inclination)
    return Outcome(
        state=state,
        priors=priors,
        nuisance_prior=prior,
        free=free,
        extent=extent,
        converged=inference.converged,
        draws=draws,
        nuisance=nuisance_draws(mixture, k),
        strength_errors={
            name: values[name] * log_strength_error(problem, values, name) for name in problem.strength_names
        },
        rings=rings,
        diagnosis=diagnosis and diagnosis._replace(added={} if k else dict(system.adopted)),
        doubts=[] if k else component_diagnostics(inference),
        rival=None if k else inference.rival,
    )
