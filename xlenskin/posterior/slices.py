"""Markov chains: zeus's slice steps, with jumps to points of the proposal between them.

Where the proposal is good, the jumps make draws nearly independent. The slices need no such luck.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from ..core.common import Array
from .importance import improved
from .mixture import Mixture, whitened_axes
from .proposal import Proposal
from .target import Batch, Draws, Target, too_few

R_HAT_LIMIT = 1.05  # a lower one costs longer chains; a higher one passes chains that disagree
JUMPS = 6  # for each walker after each slice step, which costs about as much as three
SLICE_LENGTH = 8.0  # standard deviations: so long that stepping out would be a waste
FEWEST_STEPS = 10  # and each walker must have sliced along every axis
FIRST_REFIT = 6  # steps; later ones come at three, nine … times that
REFIT_POINTS = 3000  # more make a better surrogate, and a slower regression
BURN_IN_SHARES = (0.1, 0.25, 0.5)  # each one tried costs a round of diagnostics

_zeus_lock = threading.Lock()


class _Globals(NamedTuple):
    """What zeus changes for the whole process. It has no option for a generator or a logger of its own."""

    random: Any
    handlers: list[logging.Handler]
    level: int

    def installed(self) -> "_Globals":
        """Put these in place, and return those that were there."""
        root = logging.getLogger()
        before = _Globals(np.random.get_state(legacy=False), root.handlers[:], root.level)  # noqa: NPY002
        np.random.set_state(self.random)  # noqa: NPY002
        root.handlers[:] = self.handlers
        root.setLevel(self.level)
        return before


class _ZeusPool:
    """Gives zeus globals of its own, and the caller's back for each batch, which is nearly all the time."""

    def __init__(self, evaluate: Batch, size: int, seed: int) -> None:
        self._evaluate, self._size, self._held = evaluate, size, False
        self._aside = _Globals(np.random.RandomState(seed).get_state(), [], logging.WARNING)

    def __enter__(self) -> Self:
        _zeus_lock.acquire()
        self._held, self._aside = True, self._aside.installed()
        return self

    def __exit__(self, *error: object) -> None:
        if self._held:
            self._held, self._aside = False, self._aside.installed()
            _zeus_lock.release()

    def map(self, wrapped: Any, points: Iterable[Array]) -> Array:
        """zeus's `wrapped` would take one point at a time, and print a traceback at Ctrl-C."""
        self.__exit__()
        density = self._evaluate(np.reshape(list(points), (-1, self._size)))
        self.__enter__()
        return density


class _Ensemble:
    """The walkers. It is also zeus's move, and its log probability."""

    def __init__(self, target: Target, proposal: Proposal, walkers: int, rng: np.random.Generator) -> None:
        self.target, self.rng, self.steps, self._halves = target, rng, 0, 0
        self._evaluated = list(proposal.known)
        self.use(proposal)
        self.points, self.log_density = np.empty((0, target.centre.size)), np.empty(0)
        while len(self.points) < walkers:
            points = proposal.offer(target.log_prior, walkers, rng).points
            density = target.evaluate(points)[1]
            self.points = np.vstack([self.points, points[np.isfinite(density)]])[:walkers]
            self.log_density = np.r_[self.log_density, density[np.isfinite(density)]][:walkers]

    def use(self, proposal: Proposal) -> None:
        self._proposal, self.mixture = proposal, proposal.mixture
        self._axes = np.array([whitened_axes(root) for root in self.mixture.roots])

    def refitting(self, visited: Array) -> Callable[[], Proposal]:
        """A job: stretch the proposal over where the walkers have been. One that it misses would stick."""
        known, (rng,) = self.rng.permutation(np.vstack(self._evaluated))[:REFIT_POINTS], self.rng.spawn(1)
        self._evaluated = [known]

        def job(mixture: Mixture = self.mixture) -> Proposal:
            for _ in range(3):
                mixture = mixture.refitted(visited, np.ones(len(visited)))
            return improved(self.target, mixture, known[:, :-1], known[:, -1], rng)

        return job

    def _log_density(self, points: Array) -> Array:
        likelihood, density = self.target.evaluate(points)
        self._evaluated.append(np.column_stack([points, likelihood]))
        return density

    def get_direction(self, others: Array, mu: float) -> tuple[Array, bool]:
        """Each whitened axis in turn, which mixes twice as fast as random directions do."""
        self._halves += 1
        parts = self.rng.choice(len(self._axes), len(others), p=self.mixture.shares)
        return SLICE_LENGTH * self._axes[parts, self.steps % others.shape[1]], False

    def _evaluate(self, points: Array) -> Array:
        return np.zeros(len(points)) if self._halves > 1 else self._log_density(points)

    def step(self) -> list[tuple[Array, Array]]:
        """A slice and some jumps. Returns the points and their log density after each jump."""
        from zeus import EnsembleSampler  # slow to import

        walkers, size = self.points.shape
        jumps, offered, _ = self._proposal.offer(self.target.log_prior, JUMPS * walkers, self.rng)
        self._halves, states = 0, []
        with _ZeusPool(self._evaluate, size, int(self.rng.integers(2**32))) as pool:
            # zeus moves half of its walkers at a time. No direction here depends on the others, so ours all
            # go in the first half, in fewer and larger batches. The second is on level ground, and is free.
            options = {"tune": False, "maxsteps": 1, "check_walkers": False, "verbose": False}
            slicer = EnsembleSampler(
                2 * walkers, size, self._evaluate, moves=self, pool=pool, shuffle_ensemble=False, **options
            )
            start = np.vstack([self.points, self.points]), np.r_[self.log_density, np.zeros(walkers)]
            (moved_to,) = slicer.sample(*start, progress=False)
        points, density = (part[:walkers].copy() for part in moved_to[:2])

        jump_density = self._log_density(jumps)
        weight = density - self._proposal.log_density(points)
        jump_weight = jump_density - offered
        for offer in np.arange(len(jumps)).reshape(JUMPS, walkers):
            moved = jump_weight[offer] > weight - self.rng.exponential(size=walkers)
            taken = offer[moved]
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


def _judged(target: Target, points: Array, log_density: Array, wanted: int) -> Draws:
    """The chains without their burn-in: the shortest that is enough, or else the best."""
    walkers, length, size = points.shape
    values = target.parameters(points.reshape(-1, size)).reshape(walkers, length, -1)
    values = np.dstack([values, log_density])
    trials = []
    for burn_in in (int(share * length) for share in BURN_IN_SHARES):
        sizes, r_hats = chain_diagnostics(values[:, burn_in:])
        trials.append((r_hats.max() < R_HAT_LIMIT, float(sizes.min()), float(r_hats.max()), burn_in))
        if length < JUMPS * size or trials[-1][:2] >= (True, wanted):
            break  # no other burn-in could change the verdict
    mixed, effective, r_hat, burn_in = max(trials)
    faults = too_few(effective, wanted) + ([] if mixed else [f"R-hat is {r_hat:.3f}, over {R_HAT_LIMIT}"])
    if length < JUMPS * size:
        faults.append(f"the chains have made {length // JUMPS} slice steps of the least {size}")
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
            visited = np.vstack([points for points, _ in states[len(states) // 2 :]])
            refitted = ensemble.refitting(visited)
            states += ensemble.step()
            ensemble.use(refitted())
            next_refit *= 3
        else:
            states += ensemble.step()
        if ensemble.steps == next_check:
            next_check = max(next_check + max(3, next_check // 10), target.centre.size)
            points, densities = (np.stack(part, axis=1) for part in zip(*states, strict=True))
            yield _judged(target, points, densities, wanted)
