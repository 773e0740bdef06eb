"""A cube of many channels is fitted in as few as its line allows. Only the results have them all."""

from dataclasses import replace

import numpy as np

from ..evidence.problem import Problem
from ..observations.binning import in_wide_channels
from ..observations.misfit import misfit_share, with_misfit
from .constants import BINNED_CHANNELS, WIDEST_CHANNEL
from .meshes import optimise_regularisation
from .task import State, Task

NARROW = 0.1  # the share of the light whose lines may be narrower than those that set the channels


def _binned(task: Task, factor: int) -> Task:
    delivered = task.delivered or (task.observed, task.emission)
    data, emission = in_wide_channels(*delivered, factor)
    data = with_misfit(data, misfit_share(task.observed))
    return replace(task, observed=data, emission=emission, binning=factor, delivered=delivered)


def in_few_channels(moment: State) -> State:
    """For the first rounds, before the line's width is known."""
    factor = len(moment.task.data.edges) // BINNED_CHANNELS
    return moment._replace(task=_binned(moment.task, factor)) if factor > 1 else moment


def with_binning(state: State, factor: int) -> State:
    """The same model and mesh, with each `factor` of the cube's own channels as one."""
    task, old, values, *_ = state
    if factor == task.binning:
        return state
    task = _binned(task, factor)
    assumptions = old.assumptions._replace(channel_strength=np.ones(len(task.data.edges)))
    problem = Problem(task.data, old.model, old.layout, assumptions, values)
    return optimise_regularisation(state._replace(task=task, problem=problem))


def allowed_binning(state: State) -> int:
    """The most that loses little of what the lines' centres and widths tell. Without a disc, none."""
    task, problem, values, *_ = state
    if task.binning == 1 or not problem.has_gas:
        return 1
    parcels = problem.basis.emitters(values, problem.sightlines(values))
    light = parcels.brightness(problem.solve(values).coefficients) * problem.rays.area[parcels.ray]
    assert parcels.dispersion is not None
    width = np.quantile(parcels.dispersion, NARROW, weights=light.clip(1e-300), method="inverted_cdf")
    channel = np.median(np.diff(task.data.edges)) / task.binning
    return int(np.clip(WIDEST_CHANNEL * width / channel, 1, task.binning))
