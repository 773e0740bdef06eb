"""Importance sampling, and the search for a proposal that suits the posterior."""

import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.common import Array
from ..core.errors import XlenskinError
from .mixture import Mixture
from .proposal import Proposal
from .surrogate import Surrogate, term_count
from .target import Batch, Draws, Target
from .weights import PARETO_LIMIT, effective_size, pareto_k, weighted_draws

BATCH = 250  # evaluations between checks: more keep workers busy, and overshoot the end further
ROUNDS = 6  # of adaptation, at most
GOOD_EFFICIENCY = 0.3  # effective samples per evaluation, at which adaptation ends
SURROGATE_POINTS = 12_000  # for each step towards the surrogate's posterior
COMPONENTS = 8  # of the mixture, at most: more follow a bent valley better, and need more points
TEMPERING = 0.7  # costs about a fifth of the efficiency, in any number of dimensions
PATIENCE = 2000  # points with too heavy a tail of weights, after which their proposal is given up


class WeightedSample(NamedTuple):
    """Points from one proposal, inside the prior. `tried` also counts those that cost nothing."""

    points: Array
    log_likelihood: Array
    log_weights: Array
    tried: int

    @property
    def efficiency(self) -> float:
        return effective_size(self.log_weights) / len(self.points)

    def joined(self, other: "WeightedSample") -> "WeightedSample":
        arrays = [np.concatenate(pair) for pair in zip(self[:3], other[:3], strict=True)]
        return WeightedSample(arrays[0], arrays[1], arrays[2], self.tried + other.tried)

    def draws(self, wanted: int) -> Draws:
        log_evidence = float(special.logsumexp(self.log_weights)) - math.log(self.tried)
        error = math.sqrt(max(1 / effective_size(self.log_weights) - 1 / self.tried, 0))
        draws = weighted_draws(*self[:3], wanted, (log_evidence, error))
        draws.figures["pareto_k"] = shape = pareto_k(self.log_weights)
        if shape > PARETO_LIMIT:
            draws.faults.append(f"Pareto k is {shape:.2f}, over {PARETO_LIMIT}, so a few draws rule the rest")
        return draws


def weighted_points(
    log_prior: Batch, log_likelihood: Batch, proposal: Proposal, count: int, rng: np.random.Generator
) -> WeightedSample:
    points, log_density, tried = proposal.sample(log_prior, count, rng)
    likelihood = log_likelihood(points)
    return WeightedSample(points, likelihood, likelihood + log_prior(points) - log_density, tried)


def _tempered(log_weights: Array, effective: float) -> Array:
    """Weights raised to the power that leaves enough points, which keeps a step of adaptation short."""
    while effective_size(log_weights) < min(effective, np.isfinite(log_weights).sum() / 2):
        log_weights = 0.8 * log_weights
    return special.softmax(log_weights)


def _population_monte_carlo(
    log_prior: Batch, log_likelihood: Batch, mixture: Mixture, rng: np.random.Generator
) -> Mixture:
    """Population Monte Carlo (Cappé et al. 2008) on a likelihood that costs next to nothing."""
    for step in range(7):
        cheap = weighted_points(
            log_prior, log_likelihood, Proposal.plain(mixture, 0.2), SURROGATE_POINTS, rng
        )
        weights = _tempered(cheap.log_weights, SURROGATE_POINTS / 8)
        if step and mixture.shares.size < COMPONENTS:
            mixture = mixture.split(cheap.points, weights)
        for _ in range(2):
            mixture = mixture.em_step(cheap.points, weights)
    return mixture


def fit_proposal(
    target: Target, mixture: Mixture, points: Array, log_likelihood: Array, rng: np.random.Generator
) -> Proposal:
    """A proposal for the posterior that some evaluated points suggest."""
    usable = np.isfinite(log_likelihood)
    typical = Proposal(mixture, mixture).sample(target.log_prior, SURROGATE_POINTS, rng).points
    surrogate = Surrogate(target.features(points[usable]), log_likelihood[usable], target.features(typical))

    def tempered_surrogate(tempering: float, x: Array) -> Array:
        """Than the likelihood, so that its tails are covered whichever way they bend."""
        return (1 - tempering / math.sqrt(x.shape[1] + 1)) * surrogate(target.features(x))

    mixture = _population_monte_carlo(target.log_prior, partial(tempered_surrogate, TEMPERING), mixture, rng)
    approximate = target._replace(log_likelihood=partial(tempered_surrogate, TEMPERING / 3))
    proposal = Proposal.plain(mixture, 0.2).with_rejection(lambda x: approximate.evaluate(x)[1], rng)
    return replace(proposal, training=(np.column_stack([points, log_likelihood]),))


def adapt(target: Target, wanted: int, rng: np.random.Generator) -> Generator[Draws, None, Proposal]:
    """Find a proposal, starting from the fit's Gaussian. Each round's own draws are yielded on the way."""
    proposal = Proposal.plain(Mixture.single(target.centre, target.covariance), 0.3)
    terms, weigh = (
        term_count(target.features(target.centre[None]).shape[1]),
        partial(weighted_points, *target[:2]),
    )
    known = weigh(proposal, terms + BATCH, rng)
    if not np.isfinite(known.log_likelihood).any():
        raise XlenskinError("The evidence is zero all round the fit; check that the fit converged.")
    yield known.draws(wanted)
    for _ in range(ROUNDS):
        proposal = fit_proposal(target, proposal.mixture, known.points, known.log_likelihood, rng)
        latest = weigh(proposal, max(terms, BATCH), rng)
        known = known.joined(latest)
        yield latest.draws(wanted)
        if latest.efficiency > GOOD_EFFICIENCY:
            break
    return fit_proposal(target, proposal.mixture, known.points, known.log_likelihood, rng)


def importance(target: Target, proposal: Proposal, wanted: int, rng: np.random.Generator) -> Iterator[Draws]:
    """Fresh points only: those that shaped the proposal would bias the evidence."""
    weigh, patience = partial(weighted_points, *target[:2]), PATIENCE
    sample = weigh(proposal, BATCH, rng)
    while True:
        yield (draws := sample.draws(wanted))
        if len(sample.points) < patience or draws.figures["pareto_k"] <= PARETO_LIMIT:
            sample = sample.joined(weigh(proposal, max(BATCH, len(sample.points) // 10), rng))
            continue
        # The heavy points show where the surrogate is wrong. Learn from them, and start again without it.
        mixture = fit_proposal(target, proposal.mixture, sample.points, sample.log_likelihood, rng).mixture
        for _ in range(4):
            mixture = mixture.em_step(sample.points, _tempered(sample.log_weights, 50))
        proposal, patience = Proposal.plain(mixture), 2 * patience
        sample = weigh(proposal, BATCH, rng)
