"""The score test: would a candidate, or more disorder, raise the evidence?

Each trial is one more image beside the derivatives along the parameters and the departures, at the peak. All
of those readjust, and so do the departures' strengths, which may have grown to hide it.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..core.common import Array, Values
from ..core.parallel import map_tasks
from ..evidence.departures import PriorTerm
from ..evidence.linear import Source
from .candidates import Candidate, Trials
from .constants import DISTURBED
from .hyperparameters import covariance_of, fit_hyperparameters, positive
from .point import Point

AMPLITUDES = 200  # over which a trial's likelihood is averaged


class Alternative(NamedTuple):
    log_bayes_factor: float  # against the model without it
    fields: Values  # roughly


class Linear(NamedTuple):
    """ln L = drive·a − ½ a·curvature·a, in the departures' coefficients and then the probes'."""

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


def _given_departures(
    whole: Linear, terms: Sequence[PriorTerm], size: int, trial: Array
) -> tuple[Linear, float]:
    """With the departures integrated out, at the strengths that they take beside a trial (probe, 0 or 1)."""
    basis = linalg.block_diag(np.eye(size), trial)
    narrowed = Linear(whole.drive @ basis, basis.T @ whole.curvature @ basis)
    beside, _ = narrowed.without(np.arange(size, basis.shape[1]), np.eye(trial.shape[1]))
    variances, mean, volume, _ = fit_hyperparameters(terms, None, *beside)
    pull = whole.curvature[:, :size] @ mean
    about_mean = Linear(whole.drive - pull, whole.curvature)
    probes, level = about_mean.without(np.arange(size), np.linalg.inv(covariance_of(terms, variances, size)))
    return probes, level + volume + mean @ (whole.drive - pull / 2)[:size]


def log_odds(probes: Linear, trials: Trials, amplitudes: Array) -> Array:
    """(trial, amplitude): ln B of each, times its prior probability."""
    drive, power = (
        trials.weights @ probes.drive,
        np.sum(trials.weights @ probes.curvature * trials.weights, 1),
    )
    gains = np.outer(drive, amplitudes) - np.outer(power.clip(0), amplitudes**2) / 2
    return gains - math.log(amplitudes.size * trials.searched)


def _verdict(
    whole: Linear, terms: Sequence[PriorTerm], plain: tuple[Linear, float], pair: tuple[Candidate, Trials]
) -> Alternative:
    """`plain` is what `_given_departures` gives with no trial."""
    (candidate, trials), (probes, level) = pair, plain
    amplitudes = np.geomspace(candidate.least, 1, AMPLITUDES)
    best = trials.weights[log_odds(probes, trials, amplitudes).max(axis=1).argmax()]
    probes, own = _given_departures(whole, terms, whole.drive.size - best.size, best[:, None])
    odds = log_odds(probes, trials, amplitudes)
    trial, best_size = np.unravel_index(odds.argmax(), odds.shape)
    scaled, share = getattr(candidate, "amplitude", None), max(amplitudes[best_size], candidate.first)
    fields = {k: share * v if k == scaled else v for k, v in trials.fields[trial].items()}
    return Alternative(float(own - level + special.logsumexp(odds)), fields)


def score_test(point: Point, candidates: Iterable[Candidate]) -> dict[str, Alternative]:
    """For a `point` of one observation: each candidate that applies, and for a disc, "disturbed"."""
    ((problem, values, _, sizes),), count, size = point.parts, point.x.size, point.u.size
    source = Source.of(problem, values)
    offered = [(one, own) for one in candidates if (own := one.trials(source, sizes.get(one.name, one.size)))]
    if not (further := [probe for _, trials in offered for probe in trials.probes]):
        return {}
    _, gradient, curvature = point.linearise(0, point.jacobian(0, source, further))
    slope, bend = point.space.prior_quadratic(point.x)
    gradient[:count] += slope

    first = count + len(further)
    order, drive = (
        np.r_[:count, first : gradient.size, count:first],
        gradient + curvature[:, first:] @ point.u,
    )
    whole, _ = Linear(drive[order], curvature[np.ix_(order, order)]).without(
        np.arange(count), np.eye(count) + bend
    )
    terms, untried = point.prior_terms(), np.empty((len(further), 0))
    plain, start = _given_departures(whole, terms, size, untried), 0
    for k, (candidate, trials) in enumerate(offered):
        offered[k] = (
            candidate,
            trials._replace(
                weights=trials.weights @ np.eye(len(trials.probes), len(further), start), probes=[]
            ),
        )
        start += len(trials.probes)
    verdicts = map_tasks(partial(_verdict, whole, terms, plain), offered)
    found = {candidate.name: verdict for (candidate, _), verdict in zip(offered, verdicts, strict=True)}
    if problem.has_gas:
        maps = [problem.departures.places[name][0] for name in problem.departures.meshes]
        wilder = [
            term._replace(root=DISTURBED * term.root) if term.place[0] in maps else term for term in terms
        ]
        found["disturbed"] = Alternative(
            float(_given_departures(whole, wilder, size, untried)[1] - plain[1]), {}
        )
    return found
