"""Would a bar, an outflow, a companion, disorder or a freed parameter raise the evidence? A linear test.

Each trial is one more image beside the slopes of the parameters and the departures, at the peak. All of those
readjust, and so do the departures' strengths, which may have grown to hide it.
"""

import math
from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..core.common import Array, Values
from ..core.parallel import map_tasks
from ..core.parameters import Prior
from ..disk.additions import Bar, Companion, Outflow, streaming_profile
from ..evidence.linear import NUDGE, Nudged
from ..evidence.problem import Problem
from ..model.model import declarations, held_by_choice, parts_of, with_parts
from .additions import Match, matches
from .departures import Pattern, Scales, patterns
from .objective import Objective
from .refinement import State
from .settling import positive
from .space import Space, default_prior
from .starts import data_scales
from .variances import covariance_of, fitted_strengths

# The prior of a component's size, flat in the logarithm. Its lower end says what counts as one at all:
# without that, deep data would find a faint one in every real galaxy.
SIZES = np.geomspace(0.04, 1, 200)
FASTEST_BAR = 200.0  # km/s at a size of one. An emitter is then as strong as the whole signal.
BAR_ANGLES, BAR_RATIOS = np.arange(0, 180, 10.0), (0.0, 0.5, 1.0, 1.5)
BAR_RADII, BAR_TAPERS = np.geomspace(0.1, 0.55, 6), (0.6, 1.0, 1.5, 2.5)
UNIT_RADII = (0.1, 0.25, 0.6)  # against the rings' extent, as those are; each costs four images
BROAD = {"dispersion": Prior(80.0, 1000.0), "velocity": Prior(-300.0, 300.0)}
HELD_MISS = 0.06  # of a parameter's default range, at a size of one: 50 km/s in a band of 800
TRIAL = "trial_bar"
DISTURBED = 4.0  # times a disc's departures: 60 km/s, about the rotation of a faint galaxy on the sky


class Alternative(NamedTuple):
    log_bayes_factor: float  # against the model without it
    fields: Values  # roughly


class Family(NamedTuple):
    """Trials of one kind of component."""

    weights: Array  # (trial, probe): each one's image at a size of one
    fields: list[Values]
    searched: int  # the trials from which these were picked


class Linear(NamedTuple):
    """ln L = drive·a − ½ a·curvature·a, in the departures' amounts and then the probes' coefficients."""

    drive: Array
    curvature: Array

    def without(self, place: Array, precision: Array) -> tuple["Linear", float]:
        """With some of them integrated out under a Gaussian prior, and what that adds to ln E."""
        rest = np.delete(np.arange(self.drive.size), place)
        own = positive(self.curvature[np.ix_(place, place)]) + precision
        crossed, pull = self.curvature[np.ix_(place, rest)], np.linalg.solve(own, self.drive[place])
        left = self.curvature[np.ix_(rest, rest)] - crossed.T @ np.linalg.solve(own, crossed)
        volume = np.linalg.slogdet(precision)[1] - np.linalg.slogdet(own)[1]
        return Linear(self.drive[rest] - pull @ crossed, left), (self.drive[place] @ pull + volume) / 2


def _given_departures(whole: Linear, shapes: list[Pattern], size: int, trial: Array) -> tuple[Linear, float]:
    """With the departures integrated out, at the strengths that they take beside a trial (probe, 0 or 1)."""
    basis = linalg.block_diag(np.eye(size), trial)
    narrowed = Linear(whole.drive @ basis, basis.T @ whole.curvature @ basis)
    beside, _ = narrowed.without(np.arange(size, basis.shape[1]), np.eye(trial.shape[1]))
    variances, mean, volume = fitted_strengths(shapes, np.ones(len(shapes)), *beside)
    pull = whole.curvature[:, :size] @ mean
    about_mean = Linear(whole.drive - pull, whole.curvature)
    probes, level = about_mean.without(np.arange(size), np.linalg.inv(covariance_of(shapes, variances, size)))
    return probes, level + volume + mean @ (whole.drive - pull / 2)[:size]


def _gains(probes: Linear, family: Family) -> Array:
    """ln B of each trial, times its prior probability."""
    drive, power = (
        family.weights @ probes.drive,
        np.sum(family.weights @ probes.curvature * family.weights, 1),
    )
    gains = special.logsumexp(np.outer(drive, SIZES) - np.outer(power.clip(0), SIZES**2) / 2, axis=1)
    return gains - math.log(SIZES.size * family.searched)


def _verdict(
    whole: Linear, shapes: list[Pattern], plain: Linear, level: float, family: Family
) -> Alternative:
    """`plain` and `level` are what `_given_departures` gives with no trial."""
    best = family.weights[_gains(plain, family).argmax()]
    probes, own = _given_departures(whole, shapes, whole.drive.size - best.size, best[:, None])
    gains = _gains(probes, family)
    return Alternative(float(own - level + special.logsumexp(gains)), family.fields[gains.argmax()])


def _bars(reach: float) -> tuple[list[Values], Family]:
    """Four bars at each of a few radii, of which any other bar is nearly a sum."""
    units = [
        {"peak_radius": reach * radius, "angle": angle, "radial_ratio": ratio, "taper": 1.5}
        for radius in UNIT_RADII
        for angle in (0.0, 45.0)
        for ratio in (0.0, 1.0)
    ]
    at = np.linspace(0, 0.8, 40)
    basis = np.transpose([streaming_profile(at / radius, 1.5) for radius in UNIT_RADII])
    weights, fields = [], []
    for radius, taper in product(BAR_RADII, BAR_TAPERS):
        radial = np.linalg.lstsq(basis, streaming_profile(at / radius, taper), rcond=None)[0]
        for angle, ratio in product(BAR_ANGLES, BAR_RATIOS):
            turn = math.radians(2 * angle)
            weights.append(np.outer(radial, np.outer([math.cos(turn), math.sin(turn)], [1 - ratio, ratio])))
            fields.append({"peak_radius": reach * radius, "angle": angle})
    return units, Family(FASTEST_BAR * np.reshape(weights, (len(fields), -1)), fields, len(fields))


def _emitters(found: list[Match], power: float) -> Family:
    sizes = [math.sqrt(max(power, 1) / (np.sum(match.image**2) + 1e-300)) for match in found]
    return Family(np.diag(sizes), [match.fields for match in found], sum(match.searched for match in found))


def _held(state: State, names: list[str]) -> tuple[list[Nudged], Family]:
    """A step either way in each parameter that the user fixed and that is free by default."""
    (problem, values), nudged, fields = state, list[Nudged](), []
    declared, scales = declarations(problem.model), data_scales(problem.data)
    for name in names:
        usual, value = default_prior(declared[name], scales), values[name]
        size = HELD_MISS * (4 * value if declared[name].log else usual.high - usual.low)
        step = NUDGE * size * (1 if declared[name].allows(value + NUDGE * size) else -1)
        nudged.append((values | {name: value + step}, NUDGE))
        fields += [{name: value}] * 2
    return nudged, Family(np.kron(np.eye(len(nudged)), [[1], [-1]]), fields, len(fields))


def _trials(state: State) -> tuple[State, dict[str, tuple[list[Nudged], Family]]]:
    """The probes of each family, and the state with a bar at rest for them to move."""
    (problem, values), trials = state, dict[str, tuple[list[Nudged], Family]]()
    model, power = problem.model, problem.data.signal_power
    if not parts_of(model, Bar):
        units, bars = _bars(problem.layout.edge)
        named = [{f"{TRIAL}_{k}": v for k, v in (unit | {"velocity": NUDGE}).items()} for unit in units]
        trials["bar"] = [(values | bar, NUDGE) for bar in named], bars
        values = values | named[0] | {f"{TRIAL}_velocity": 0.0}
        barred = with_parts(model, **{TRIAL: Bar()})
        problem = Problem(problem.data, barred, problem.layout, problem.assumptions, values)
    for kind in (Companion,) if parts_of(model, Outflow) else (Outflow, Companion):
        found = matches(state, BROAD if kind is Outflow else {}, centred=kind is Outflow)
        trials[kind.__name__.lower()] = [match.image for match in found], _emitters(found, power)
    if held := held_by_choice(model):
        trials["held value"] = _held(State(state.problem, values), held)
    return State(problem, values), trials


def alternatives(state: State, priors: Mapping[str, Prior], scales: Scales) -> dict[str, Alternative]:
    """By name. A bar or an outflow is not tried if the model has one already."""
    old, ((problem, values), trials) = state.problem, _trials(state)
    space, amounts = Space(old.model, priors), old.assumptions.departures.vector
    further, x = [probe for probes, _ in trials.values() for probe in probes], space.encode(values)
    _, gradient, curvature = Objective(problem, space, values).linearised(x, departing=True, further=further)

    count, first = len(further), x.size + len(further)
    order = np.r_[: x.size, first : gradient.size, x.size : first]
    drive = gradient + curvature[:, first:] @ amounts
    whole, _ = Linear(drive[order], curvature[np.ix_(order, order)]).without(
        np.arange(x.size), np.eye(x.size)
    )
    shapes = patterns(old, state.values, scales)
    maps = [old.assumptions.departures.places[kind].start for kind in old.assumptions.departures.meshes]
    wilder = [one._replace(root=DISTURBED * one.root) if one.place[0] in maps else one for one in shapes]
    untried = partial(_given_departures, whole, size=amounts.size, trial=np.empty((count, 0)))
    (plain, level), (_, disorder) = map_tasks(untried, [shapes, wilder])

    families, start = [], 0
    for _, family in trials.values():
        width = family.weights.shape[1]
        families.append(family._replace(weights=family.weights @ np.eye(width, count, start)))
        start += width
    found = map_tasks(partial(_verdict, whole, shapes, plain, level), families)
    return dict(zip(trials, found, strict=True)) | {"disturbed": Alternative(float(disorder - level), {})}
