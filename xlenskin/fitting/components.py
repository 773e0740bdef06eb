"""Adding the components that the evidence asks for, and weighing those that the model has."""

from dataclasses import replace
from itertools import count

from ..core.common import Values
from ..core.parameters import Component
from ..disk.additions import Addition
from ..evidence.problem import Problem
from ..lens.base import Deflector
from ..model.model import component, parts_of, with_parts
from .candidates import CANDIDATES, Candidate
from .constants import DECISIVE, MISFIT_SHARE, ROUND_GAIN
from .disc_stage import fit_first_disc
from .lens_stage import fit_lens_on_moment
from .meshes import unexplained
from .rounds import System, converge, first_optimum, optimise
from .score import Alternative, score_test
from .space import resolve_priors
from .starts import allowed, data_scales
from .task import State

MOST_ADOPTED = 3
OUTGROWN = 2.0  # of a variance, against the expected one


def _changed(state: State, name: str, part: Component | None = None, fields: Values | None = None) -> State:
    """On the same mesh, with a component added or taken away."""
    task, old = state.task, state.problem
    model = with_parts(old.model, **{name: part})
    usual = resolve_priors(model, data_scales(task.observed))
    priors = {key: task.priors.get(key, prior) for key, prior in usual.items()}
    values = allowed(state.values | {f"{name}_{k}": v for k, v in (fields or {}).items()}, model, priors)
    task = replace(task, model=with_parts(task.model, **{name: part}), priors=priors)
    problem = Problem(old.data, model, old.layout, old.assumptions, values)
    return state._replace(task=task, problem=problem, values=values, start=values | state.start)


def _fitted_with(state: State, candidate: Candidate, found: Alternative) -> tuple[str, State]:
    """Its name, and the best state that the score test's trials lead to.

    A deflector is also searched for from the start: the lens may have bent far to do without it.
    """
    names = (candidate.name + str(k) * (k > 1) for k in count(1))
    name = next(name for name in names if component(state.task.model, name) is None)
    trials = [_changed(state, name, candidate.component, own) for own in (found.fields, *found.runners_up)]
    trials = [max((trial.approached(4) for trial in trials), key=lambda one: one.log_evidence).approached(10)]
    if isinstance(candidate.component, Deflector) and state.task.emission.centre is None:
        trials.append(fit_first_disc(fit_lens_on_moment(trials[0].task)[0]))
    best = max(trials, key=lambda one: one.log_evidence)
    return name, best._replace(history=state.history).recorded(f"with {name}")


def _suspected(candidate: Candidate, score: Alternative, system: System) -> bool:
    """By the score test, or by a departure that has outgrown its expected size and may stand in for it."""
    peak, mimic = system.peak, system.states[0].problem.departures.places.get(candidate.mimic, ())
    grown = (
        own
        for term, own in zip(peak.terms, peak.hyperparameters.variances, strict=True)
        if term.place[0] in mimic
    )
    return score.log_bayes_factor > candidate.hint or max(grown, default=0) > OUTGROWN


def _outdone(state: State, candidate: Candidate, score: Alternative) -> bool:
    """Whether a part that the fit can only advise explains the gas better, as an outflow may for wings."""
    advised = [CANDIDATES[name] for name in candidate.rivals]
    rivals = score_test(System.of(state).point, advised) if advised else {}
    return any(
        rivals[name].log_bayes_factor > max(score.log_bayes_factor, DECISIVE)
        for name in rivals.keys() & candidate.rivals
    )


def _least_gain(system: System) -> float:
    """In ln B, for a component that it has."""
    return max(DECISIVE, MISFIT_SHARE * unexplained(system.states[0]))


def _higher(state: State, other: State) -> bool:
    return state.log_evidence > other.log_evidence + DECISIVE


def adopt_components(state: State) -> System:
    """The first optimum with the departures, and with each candidate that raises its evidence decisively.

    The score test only proposes, and does so before the departures have bent to hide what is missing. They
    are free on both sides of each comparison, so a richer smooth lens or disc gets its chance.
    """
    waiting = {name: one for name, one in CANDIDATES.items() if one.adopted and name in state.task.sizes}
    system, adopted = first_optimum(state), list[tuple[str, float]]()
    while waiting and len(adopted) < MOST_ADOPTED:
        scores = score_test(System.of(state).point, waiting.values())
        waiting = {k: v for k, v in waiting.items() if k in scores and _suspected(v, scores[k], system)}
        for kind in sorted(waiting, key=lambda kind: -scores[kind].log_bayes_factor):
            if _outdone(state, waiting[kind], scores[kind]):
                del waiting[kind]
                continue
            name, trial = _fitted_with(state, waiting[kind], scores[kind])
            # It may only have led the way to a better lens.
            if _higher(trial, state) and _higher(plain := _changed(trial, name).approached(10), state):
                state = plain._replace(history=state.history)
                system = max(system, first_optimum(state), key=lambda one: one.peak.log_marginal)
            if _higher(trial, state):
                other = first_optimum(trial)
                if (factor := other.peak.log_marginal - system.peak.log_marginal) > _least_gain(other):
                    state, system = trial, other
                    adopted.append((name, factor))
                    break
            del waiting[kind]
    return system._replace(adopted=tuple(adopted))


def without(system: System, name: str) -> tuple[System, float]:
    """A system of one observation less a component, and ln B for that component."""
    other = System.of(_changed(system.states[0], name))._replace(rounds=1)
    other = optimise(other, f"without {name}", ROUND_GAIN)
    return other, system.peak.log_marginal - other.peak.log_marginal


def confirm_components(system: System) -> System:
    """Each that was adopted is weighed again on the final mesh, since a first round may have flattered it."""
    kept = dict(system.adopted)
    for name, _ in system.adopted:
        other, kept[name] = without(system, name)
        if kept[name] < _least_gain(system):
            system = converge(other)
            del kept[name]
    return system._replace(adopted=tuple(kept.items()))


def unwanted_components(system: System) -> dict[str, tuple[System, float]]:
    """Each of the user's additions to the disc that lowers the evidence, with what `without` gives for it."""
    own = parts_of(system.states[0].problem.model, Addition).keys() - dict(system.adopted)
    found = {name: without(system, name) for name in sorted(own)}
    return {name: pair for name, pair in found.items() if pair[1] < 0}
