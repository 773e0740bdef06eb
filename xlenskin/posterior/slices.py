"""Markov chains: zeus's slice steps, with independence Metropolis jumps between them.

Where the proposal is good, the jumps make draws nearly independent. The slices need no such luck.
"""

import importlib.util
import logging
import math
import warnings
from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import Array
from .importance import fit_proposal
from .mixture import whitened_axes
from .proposal import Proposal
from .target import Draws, Target, too_few

R_HAT_LIMIT = 1.05  # a lower one costs longer chains; a higher one passes chains that disagree
JUMPS = 8  # for each walker after each slice step, which costs about as much as four
SLICE_LENGTH = 8.0  # standard deviations: so long that stepping out would be a waste
FEWEST_STEPS, FEWEST_SLICES = 7, 5  # the second along each axis, among all the walkers
FIRST_REFIT = 4  # steps; later ones come at three, nine … times that
REFIT_POINTS = 3000  # more make a better surrogate, and a slower regression
BURN_IN_SHARES = (0.1, 0.25, 0.5)  # each one tried costs a round of diagnostics


def _zeus_sampler(rng: np.random.Generator) -> Any:
    """zeus's `EnsembleSampler`, from a private copy of its module that has `rng` and a logger of its own.

    zeus has no option for either: it draws from numpy's global generator, and resets the root logger.
    """
    spec: Any = importlib.util.find_spec("zeus.ensemble")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    logger = logging.Logger("zeus")
    own_logging = {"getLogger": lambda: logger, "info": logger.info, "warning": logger.warning}
    vars(module).update(
        np=SimpleNamespace(**vars(np) | {"random": rng}),
        logging=SimpleNamespace(**vars(logging) | own_logging),
    )
    return module.EnsembleSampler


class _Ensemble:
    """The walkers. It is also zeus's move and its pool."""

    def __init__(self, target: Target, proposal: Proposal, walkers: int, rng: np.random.Generator) -> None:
        self.target, self.rng, self.steps, self._halves = target, rng, 0, 0
        self._sampler, self._evaluated = _zeus_sampler(rng), list(proposal.training)
        self._jumps, self._jump_density = np.empty((0, target.centre.size)), np.empty(0)  # of this step
        self.use(proposal)
        self.points, self.log_density = np.empty((0, target.centre.size)), np.empty(0)
        while len(self.points) < walkers:
            points = proposal.sample(target.log_prior, walkers, rng).points
            density = target.evaluate(points)[1]
            self.points = np.vstack([self.points, points[np.isfinite(density)]])[:walkers]
            self.log_density = np.r_[self.log_density, density[np.isfinite(density)]][:walkers]

    def use(self, proposal: Proposal) -> None:
        self._proposal, self.mixture = proposal, proposal.mixture
        self._axes = np.array([whitened_axes(root) for root in self.mixture.roots])

    def refit(self, visited: Array) -> None:
        """Stretch the proposal over where the walkers have been. One that it misses would stick."""
        known, mixture = self.rng.permutation(np.vstack(self._evaluated))[:REFIT_POINTS], self.mixture
        self._evaluated = [known]
        for _ in range(3):
            mixture = mixture.em_step(visited, np.ones(len(visited)))
        self.use(fit_proposal(self.target, mixture, known[:, :-1], known[:, -1], self.rng))

    def _log_density(self, points: Array) -> Array:
        likelihood, density = self.target.evaluate(points)
        self._evaluated.append(np.column_stack([points, likelihood]))
        return density

    def get_direction(self, others: Array, mu: float) -> tuple[Array, bool]:
        """The whitened axes in turn, which mix twice as fast as random directions do."""
        self._halves, size = self._halves + 1, others.shape[1]
        components = self.rng.choice(len(self._axes), len(others), p=self.mixture.shares)
        axes = (self.steps + np.arange(len(others)) * size // len(others)) % size
        return SLICE_LENGTH * self._axes[components, axes], False

    def map(self, wrapped: Any, slice_points: Iterable[Array]) -> Array:
        """ln P of zeus's points, together. Its `wrapped` takes one, and prints a traceback at Ctrl-C."""
        points = np.reshape(list(slice_points), (-1, self.points.shape[1]))
        if self._halves > 1:
            return np.zeros(len(points))
        # zeus asks for ever fewer as slices end. Jumps fill each batch, so that no worker is idle.
        filling = self._jumps[len(self._jump_density) :][: len(self.points) - len(points)]
        density = self._log_density(np.vstack([points, filling]))
        self._jump_density = np.r_[self._jump_density, density[len(points) :]]
        return density[: len(points)]

    def _slice_step(self) -> tuple[Array, Array]:
        """zeus moves half of its walkers at a time. No direction here depends on the other half, so ours all
        go in the first, in fewer and larger batches. The second half is a dummy, and costs nothing.
        """
        (walkers, size), self._halves = self.points.shape, 0
        options = {"tune": False, "maxsteps": 1, "check_walkers": False, "shuffle_ensemble": False}
        sampler = self._sampler(2 * walkers, size, None, moves=self, pool=self, verbose=False, **options)
        start = np.vstack([self.points, self.points]), np.r_[self.log_density, np.zeros(walkers)]
        ((points, density, _),) = sampler.sample(*start, progress=False)
        return points[:walkers].copy(), density[:walkers].copy()

    def step(self) -> list[tuple[Array, Array]]:
        """A slice and some jumps. Returns the points and their log density after each jump."""
        walkers, states = len(self.points), []
        jumps, proposal_density, _ = self._proposal.sample(self.target.log_prior, JUMPS * walkers, self.rng)
        self._jumps, self._jump_density = jumps, np.empty(0)
        points, density = self._slice_step()
        jump_density = np.r_[self._jump_density, self._log_density(jumps[len(self._jump_density) :])]
        weight = density - self._proposal.log_density(points)
        jump_weight = jump_density - proposal_density
        for candidates in np.arange(len(jumps)).reshape(JUMPS, walkers):
            moved = jump_weight[candidates] > weight - self.rng.exponential(size=walkers)
            taken = candidates[moved]
            points[moved], density[moved], weight[moved] = (
                jumps[taken],
                jump_density[taken],
                jump_weight[taken],
            )
            states.append((points.copy(), density.copy()))
        self.points, self.log_density, self.steps = points, density, self.steps + 1
        return states


def chain_diagnostics(values: Array) -> tuple[Array, Array]:
    """The lesser of the bulk and tail effective sample sizes, and R-hat, of (chain, draw, parameter)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        chains = xr.Dataset({"values": (("chain", "draw", "parameter"), values)})
        sizes = [arviz.ess(chains, method=method)["values"].values for method in ("bulk", "tail")]
        return np.nan_to_num(np.min(sizes, axis=0)), np.nan_to_num(
            arviz.rhat(chains)["values"].values, nan=np.inf
        )


def _after_burn_in(target: Target, points: Array, log_density: Array, wanted: int) -> Draws:
    """The chains without their burn-in: the shortest that is enough, or else the best."""
    walkers, length, size = points.shape
    values = target.parameters(points.reshape(-1, size)).reshape(walkers, length, -1)
    values = np.dstack([values, log_density])
    trials, least = [], math.ceil(FEWEST_SLICES * size / walkers)
    for burn_in in (int(share * length) for share in BURN_IN_SHARES):
        sizes, r_hats = chain_diagnostics(values[:, burn_in:])
        trials.append((r_hats.max() < R_HAT_LIMIT, float(sizes.min()), float(r_hats.max()), burn_in))
        if length < JUMPS * least or trials[-1][:2] >= (True, wanted):
            break  # no other burn-in could change the verdict
    mixed, effective, r_hat, burn_in = max(trials)
    faults = too_few(effective, wanted) + ([] if mixed else [f"R-hat is {r_hat:.3f}, over {R_HAT_LIMIT}"])
    if length < JUMPS * least:
        faults.append(f"the chains have made {length // JUMPS} slice steps of the least {least}")
    kept = points[:, burn_in:]
    likelihood = log_density[:, burn_in:] - target.log_prior(kept.reshape(-1, size)).reshape(walkers, -1)
    figures = {"effective_sample_size": effective, "r_hat": r_hat, "burn_in": burn_in}
    return Draws(kept, likelihood, figures, faults)


def slices(
    target: Target, proposal: Proposal, wanted: int, rng: np.random.Generator, *, walkers: int
) -> Iterator[Draws]:
    ensemble, states = _Ensemble(target, proposal, walkers, rng), list[tuple[Array, Array]]()
    next_check, next_refit = FEWEST_STEPS, FIRST_REFIT
    while True:
        # Ever rarer, so that the chains keep their limit (Roberts & Rosenthal 2007).
        if ensemble.steps == next_refit:
            ensemble.refit(np.vstack([points for points, _ in states[len(states) // 2 :]]))
            next_refit *= 3
        states += ensemble.step()
        if ensemble.steps == next_check:
            next_check = next_check + max(2, next_check // 10)
            points, densities = (np.stack(part, axis=1) for part in zip(*states, strict=True))
            yield _after_burn_in(target, points, densities, wanted)
