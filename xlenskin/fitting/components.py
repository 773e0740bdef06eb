"""Adding the components that the evidence asks for, and weighing those that the model has."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import count

import numpy as np

from ..core.common import Values
from ..core.parameters import Component
from ..disk.additions import Addition
from ..evidence.problem import BRIGHTNESS, Problem
from ..model.model import component, parts_of, ring_mass, with_parts
from .candidates import CANDIDATES, Candidate
from .constants import DECISIVE, EARLY_ROUNDS, MISFIT_SHARE, MOST_ADOPTED, OUTGROWN, OVERWHELMING, ROUND_GAIN
from .disc_stage import completed_disc, fit_first_disc
from .inclination import tangent
from .laplace import Laplace
from .lens_stage import fit_lens_on_moment
from .meshes import Plan
from .rounds import System, converge, first_optimum, log_bayes_factor, optimise
from .score import Alternative, score_test
from .space import resolve_priors
from .starts import allowed, data_scales
from .task import State, Task

FAINT = 0.05  # of its amplitude: so faint a component changes the model in proportion
Trial = tuple[Candidate, System]  # which has it
# The first optimum with the best of some candidates, if it beats the plain disc before the departures.
Restart = Callable[[Iterable[Candidate]], list[Trial]]


def _with_part(task: Task, name: str, part: Component | None) -> Task:
    model = with_parts(task.model, **{name: part})
    usual = resolve_priors(model, data_scales(task.observed))
    kept = {key: prior for key, prior in task.priors.items() if not key.startswith(f"{name}_")}
    return replace(task, model=model, priors={key: kept.get(key, own) for key, own in usual.items()})


def _changed(state: State, name: str, part: Component | None = None, fields: Values | None = None) -> State:
    """On the same mesh, with a component added or taken away."""
    task, old = _with_part(state.task, name, part), state.problem
    model = with_parts(old.model, **{name: part})
    values = allowed(state.values | {f"{name}_{k}": v for k, v in (fields or {}).items()}, model, task.priors)
    problem = Problem(old.data, model, old.layout, old.assumptions, values)
    return state._replace(task=task, problem=problem, values=values, start=values | state.start)


def _unused_name(task: Task, candidate: Candidate) -> str:
    names = (candidate.name + str(k) * (k > 1) for k in count(1))
    return next(name for name in names if component(task.model, name) is None)


def _grown(system: System, candidate: Candidate, fields: Values) -> System:
    """With the candidate, while the parameters and the departures give up what they did in its place."""
    name = _unused_name((state := system.states[0]).task, candidate)
    amplitude = f"{name}_{candidate.amplitude}"
    full = _changed(state, name, candidate.component, fields).values
    faint = fields | {candidate.amplitude: FAINT * fields[candidate.amplitude]}
    point = (other := System.of(_changed(state, name, candidate.component, faint))).point
    own = [k for k, (label, _) in enumerate(point.space.labels) if label.startswith(f"{name}_")]
    axis, peak = point.space.labels.index((amplitude, 0)), system.peak
    direction, _ = tangent(Laplace(point, peak.terms, peak.hyperparameters.variances, held=tuple(own)), axis)
    nudged, size = point.nudges(0)[axis]
    step = direction * size * (full[amplitude] - point.values[amplitude])
    step /= nudged[amplitude] - point.values[amplitude]
    step[axis] = point.space.encode(full)[axis] - point.x[axis]
    (state,) = other.at(point.stepped(step)).states
    if candidate.deflects:  # the anchors have moved. The misfit stays, or so rough a start would raise it.
        state = Plan.of(state).laid_out(state.detail)
    return optimise(System.of(state)._replace(rounds=system.rounds), f"with {name}", ROUND_GAIN)


def _begun_with(moment: State, plain: State, candidate: Candidate) -> State | None:
    """The first disc with a deflector or an emitter. Without one, the lens or the disc may have bent far."""
    task = _with_part(moment.task, _unused_name(moment.task, candidate), candidate.component)
    if task.overdue or not candidate.bends:
        return None
    if candidate.emits:
        return completed_disc(task, plain)
    # Where the user or the galaxy's light has placed the lens, a new search would end where the first did.
    placed = ring_mass(moment.task.model) not in task.priors or task.emission.centre is not None
    return None if placed else fit_first_disc(fit_lens_on_moment(task)[0])


def _restarts(moment: State, plain: State) -> Restart:
    """Each is made once, when it is first asked for."""
    begun, optima = cache(partial(_begun_with, moment, plain)), dict[Candidate, System]()

    def merit(state: State | None) -> float:
        return -np.inf if state is None else state.log_evidence - DECISIVE * len(state.task.priors)

    def restart(candidates: Iterable[Candidate]) -> list[Trial]:
        best = max(candidates, key=lambda one: merit(begun(one)), default=None)
        if not (best and (state := begun(best)) and merit(state) > merit(plain)):
            return []
        if best not in optima:
            optima[best] = first_optimum(state._replace(history=plain.history))
        return [(best, optima[best])]

    return restart


def _outgrown(candidate: Candidate, system: System) -> bool:
    """Whether a departure that may stand in for it is well past its expected size.

    A disc's brightness map may too, by fitting each image apart, or by cancelling light at the wrong speed.
    """
    peak, (_, problem, values, *_) = system.peak, system.states[0]
    mimic = problem.departures.places.get(candidate.mimic, ())
    pairs = zip(peak.terms, peak.hyperparameters.variances, strict=True)
    rough = problem.has_gas and problem.marginalised and values[BRIGHTNESS] < OUTGROWN**-2
    grown = any(variance > OUTGROWN for term, variance in pairs if term.place[0] in mimic)
    return grown or (rough and candidate.bends)


def _suspected(
    candidate: Candidate,
    scores: dict[str, Alternative],
    system: System,
    stands_out: Callable[[Candidate], bool],
) -> bool:
    """Not where a rival explains the gas better, as an outflow may for wings."""
    own, *rivals = (
        scores[name].log_bayes_factor for name in (candidate.name, *candidate.rivals) if name in scores
    )
    if max(rivals, default=0) > max(own, DECISIVE):
        return False
    disturbed = scores["disturbed"].log_bayes_factor if "disturbed" in scores else 0.0
    stretched = not candidate.one_disc and disturbed > candidate.hint  # the disc, to hold it
    return own > candidate.hint or ((stretched or _outgrown(candidate, system)) and stands_out(candidate))


def _least_gain(system: System) -> float:
    """In ln B, for a component that it has."""
    return max(DECISIVE, MISFIT_SHARE * system.states[0].unexplained)


def _adopting(system: System, trials: Iterable[Trial], least: float = 0.0) -> System | None:
    """The first of the `trials` that raises the evidence decisively, and by the `least` times its slack."""
    for candidate, trial in trials:
        if (factor := log_bayes_factor(trial, system)) <= max(_least_gain(trial), least * trial.peak.slack):
            continue
        name, (state,) = _unused_name(system.states[0].task, candidate), trial.states
        if part := candidate.with_room(state.problem.model, state.values, name):
            wider = System.of(_changed(state, name, part))._replace(rounds=1)
            trial = optimise(wider, f"with {name}", ROUND_GAIN)
        return trial._replace(adopted=(*system.adopted, (name, factor)))
    return None


def _trials(
    system: System, suspects: Sequence[Candidate], scores: dict[str, Alternative], restart: Restart
) -> Iterator[Trial]:
    """Each is made only once those before it have failed. A restart would lose what has been adopted."""
    first = next((one for one in suspects if one.bends and not system.adopted), None)
    for one in suspects:
        if one is first:
            yield from ((best, converge(trial, EARLY_ROUNDS)) for best, trial in restart(suspects))
        if not one.emits:
            yield one, _grown(system, one, scores[one.name].fields)


def _judged_as_one_disc(system: System, scores: dict[str, Alternative]) -> System:
    """Beside a second galaxy, more rounds would only bend the disc further to it."""
    apart = (scores[name] for name in scores.keys() & CANDIDATES if not CANDIDATES[name].one_disc)
    factor = max((one.log_bayes_factor for one in apart), default=0)
    return system._replace(level=True, one_disc=factor < OVERWHELMING / 2) if factor > DECISIVE else system


def adopt_components(moment: State, state: State) -> System:
    """The first rounds with the departures, and then with each candidate that raises the evidence decisively.

    `state` is the first disc. The score test only proposes. The departures are free on both sides of each
    comparison, so a richer smooth lens or disc gets its chance.
    """
    waiting = [one for name, one in CANDIDATES.items() if one.adopted and name in state.task.sizes]
    first, restart = first_optimum(state), _restarts(moment, state)
    stands_out = cache(lambda one: one.stands_out(state.problem, state.values))
    # A model that is far from right would take long over its second round, and in vain.
    hidden = [one for one in waiting if _outgrown(one, first) and stands_out(one)]
    sure = _adopting(first, restart(hidden), OVERWHELMING)
    system = converge(sure or first, EARLY_ROUNDS)
    while waiting and len(system.adopted) < MOST_ADOPTED:
        if state.task.overdue:
            return system._replace(level=False)
        names = dict.fromkeys(name for one in waiting for name in (one.name, *one.rivals))
        scores = score_test(system.point, map(CANDIDATES.__getitem__, names))
        waiting = [
            one for one in waiting if one.name in scores and _suspected(one, scores, system, stands_out)
        ]
        # A wrong lens passes for any fault of the gas, and its own score falls far short.
        waiting.sort(key=lambda one: (not one.deflects, -scores[one.name].log_bayes_factor))
        if not (other := _adopting(system, _trials(system, waiting, scores, restart))):
            return _judged_as_one_disc(system, scores)
        system = other
    return system


def against_the_plain(systems: Sequence[System]) -> list[System]:
    """A component may only have led from a wrong lens to another of these solutions, which needs none."""
    if not (plain := [one for one in systems if not one.adopted]):
        return list(systems)
    gains = [(one, min(log_bayes_factor(one, other) for other in plain)) for one in systems if one.adopted]
    return plain + [
        one._replace(adopted=tuple((name, min(factor, gain)) for name, factor in one.adopted))
        for one, gain in gains
        if gain > _least_gain(one)
    ]


def without(system: System, name: str) -> tuple[System, float]:
    """A system of one observation less a component, and ln B for that component."""
    other = System.of(_changed(system.states[0], name))._replace(rounds=1)
    other = optimise(other, f"without {name}", ROUND_GAIN)
    return other, log_bayes_factor(system, other)


def confirm_components(system: System) -> System:
    """Each that was adopted is weighed again on the final mesh, since a first round may have flattered it."""
    kept = dict(system.adopted)
    for name in (name for name, factor in system.adopted if factor < OVERWHELMING):
        other, factor = without(system, name)
        kept[name] = min(kept[name], factor)  # either fit without it may have stopped short
        if kept[name] < _least_gain(system):
            system = converge(other)
            del kept[name]
    return system._replace(adopted=tuple(kept.items()))


def unwanted_components(system: System) -> dict[str, tuple[System, float]]:
    """Each of the user's additions to the disc that lowers the evidence, with what `without` gives for it."""
    own = parts_of(system.states[0].problem.model, Addition).keys() - dict(system.adopted)
    found = {name: without(system, name) for name in sorted(own)}
    return {name: pair for name, pair in found.items() if pair[1] < 0}
