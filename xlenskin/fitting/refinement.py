"""Letting the evidence say how wide and how fine a layout must be.

Light too faint to detect at any one place can still matter, and deep data show a coarse mesh or sparse rays.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..core.common import Values
from ..evidence.problem import BRIGHTNESS, Problem
from .planning import Detail
from .strengths import tuned


class State(NamedTuple):
    problem: Problem
    values: Values

    @property
    def log_evidence(self) -> float:
        return self.problem.log_evidence(self.values)


class Step(NamedTuple):
    factor: float
    limit: float
    gain: float  # in ln E, for the step to be kept; more where it slows every later evaluation
    share: float = 0.0  # the same against what is left unexplained


# Behind a wrong lens more vertices always help a little, by fitting each image separately.
STEPS = {"widening": Step(1.5, 3.4, 3.0), "crowding": Step(1.8, 6.0, 10.0, 0.2), "rays": Step(1.7, 3.0, 10.0)}
NOISE_ALLOWANCE = 1.05


def _unexplained(state: State) -> float:
    """How far ln E lies below that of a model that reaches the noise."""
    data = state.problem.data
    return data.log_normalisation - NOISE_ALLOWANCE * data.count / 2 - state.log_evidence


def refined(laid_out: Callable[[Detail], State], detail: Detail, free: Iterable[str]) -> tuple[State, Detail]:
    """Raise each of the `free` fields of `detail` for as long as that pays."""

    def at_best_smoothness(trial: Detail) -> State:
        problem, values = laid_out(trial)
        return State(problem, tuned(problem, values, BRIGHTNESS))

    def raised(name: str) -> list[Detail]:
        value = getattr(detail, name) * STEPS[name].factor
        return [detail._replace(**{name: value})] if value <= STEPS[name].limit else []

    names, best = list(free), at_best_smoothness(detail)
    while names:
        step, trials = STEPS[names[0]], raised(names[0])
        needed = best.log_evidence + max(step.gain, step.share * _unexplained(best))
        if trials and (state := at_best_smoothness(trials[0])).log_evidence >= needed:
            best, detail = state, trials[0]
        else:
            names.pop(0)
    return best, detail
