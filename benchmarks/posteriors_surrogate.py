"""What the surrogate saves: evaluations to 400 effective samples, with it and with the mixture alone.

    python benchmarks/posteriors_surrogate.py [CUBE]

Without it, the same mixture is adapted to the evaluated points by population Monte Carlo, for as many rounds.
With no cube the posterior is the closed-form one of `posteriors_sticking.py`, for three seeds.
"""

import sys
import warnings
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
from posteriors_sticking import FLARE, SIZE, white
from scenes import reference_scene

from xlenskin.core.parallel import single_threaded_blas
from xlenskin.posterior import importance, methods, slices
from xlenskin.posterior.evaluations import BudgetSpent
from xlenskin.posterior.mixture import Mixture
from xlenskin.posterior.proposal import Proposal
from xlenskin.posterior.target import Target

BUDGET = 20_000


def adapt_mixture(target, wanted, rng):
    mixture, count = Mixture.single(target.centre, target.covariance), 2 * importance.BATCH
    for step in range(importance.ROUNDS):
        sample = importance.weighted_points(*target[:2], Proposal.plain(mixture, 0.2), count, rng)
        yield sample.draws(wanted)
        weights = importance._tempered(sample.log_weights, count / 8)
        if step and mixture.shares.size < importance.COMPONENTS:
            mixture = mixture.split(sample.points, weights)
        mixture = mixture.em_step(sample.points, weights).em_step(sample.points, weights)
        if sample.efficiency > importance.GOOD_EFFICIENCY:
            break
    return Proposal.plain(mixture, 0.2)


def without_surrogate():
    stack = ExitStack()
    stack.enter_context(mock.patch.object(methods, "adapt", adapt_mixture))
    for module in (slices, importance):
        stack.enter_context(
            mock.patch.object(module, "fit_proposal", lambda _, m, *__: Proposal.plain(m, 0.2))
        )
    return stack


@single_threaded_blas()
def closed_form(method, seed):
    def log_likelihood(x):
        if sum(counts) + len(x) > BUDGET:
            raise BudgetSpent
        counts.append(len(x))
        return -np.sum(white(x) ** 2, axis=1) / 2 - FLARE * x[:, 0]

    counts, start = [], (np.zeros(SIZE), np.eye(SIZE))
    target = Target(lambda x: np.where(np.abs(x).max(axis=1) < 100, 0, -np.inf), log_likelihood, *start)
    sampler = partial(slices.slices, walkers=16) if method == "zeus" else importance.importance
    stopped = methods.run_sampler(target, sampler, 400, seed).stopped
    return sum(counts), stopped


def sampled(cube, fit, method):
    posterior = cube.lenskin.sample(fit, method=method, max_evaluations=BUDGET, seed=0, progress=False)
    return posterior.attrs["evaluations"], posterior.attrs["stopped"]


def compare(run):
    for method in ("zeus", "importance"):
        print(method, "with:", run(method), flush=True)
        with without_surrogate():
            print(method, "without:", run(method), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        scene = reference_scene(sys.argv[1])
        compare(partial(sampled, scene.cube, scene.cube.lenskin.fit(scene.model)))
    else:
        compare(lambda method: [closed_form(method, seed) for seed in range(3)])
