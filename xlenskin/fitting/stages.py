"""The later stages of Rizzo et al. (2018), repeated until the evidence stops rising."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.common import Array, Values
from ..core.parallel import map_tasks, side_by_side
from ..evidence.problem import BRIGHTNESS, STRUCTURE, Assumptions, Problem
from ..model.kinematics import with_gas_like
from ..model.model import declarations
from ..observations.emission import in_wide_channels
from .additions import with_additions, without_additions
from .departures import none_yet, patterns
from .first_stage import LensFinder
from .light import detected_extent, fitted_surface, light_from_pixels, source_map
from .objective import Objective, approach
from .planning import PLAIN, Detail, lay_out
from .refinement import State
from .scatter import peak_shifts
from .settling import Peak, settle
from .space import Space
from .starts import allowed, disk_starts
from .strengths import NO_STRUCTURE, all_tuned, channel_strengths, tuned
from .valley import Valley, inclination_axis

RISE = 3.0  # a round that gains less ln E than this is the last: a new mesh alone changes it as much
NO_MATTER = 0.2  # a change of ln E too small to look into
ROUGH_CHANNELS = 32
ROUGH_GAIN, FINE_GAIN = 1.0, 0.1  # of ln E, too small to take: on the way, and at the end
STIFFENING = 30.0  # λ of the brightness against its best value, while the first disc is found


class Outcome(NamedTuple):
    problem: Problem
    values: Values
    peak: Peak
    shifts: Array  # of the peak: between meshes, and down the inclination's valley
    extent: float  # kpc; zero without a disc
    converged: bool
    history: list[tuple[str, float]]
    start: Values  # where each parameter's climb began
    covariance: tuple[Array, Array] | None = None  # of a joint peak: from the curvature, and from the shifts


class Round(NamedTuple):
    state: State
    log_evidence: float  # with any departures integrated out
    peak: Peak | None = None  # if they were

    @property
    def stayed(self) -> bool:
        """Whether its mesh hardly moved the peak."""
        return self.peak is not None and self.peak.climbed < RISE


def _trial(
    problem: Problem, space: Space, steps: int, trial: tuple[Values, Values]
) -> tuple[float, tuple[Values, Values]]:
    """Climb from a trial, given as its start and where it has got to; score it at its best smoothness."""
    values = approach(Objective(problem, space, trial[1]), steps=steps)
    return problem.log_evidence(tuned(problem, values, BRIGHTNESS)), (trial[0], values)


@dataclass
class Fitter(LensFinder):
    rough: bool = False  # whether a joint fit goes on from the outcome, and finds the peak and errors itself

    def _with_departures(self, state: State) -> State:
        problem, values = state
        if problem.assumptions.departures.amounts:
            return state
        return State(problem.departed(none_yet(problem, values, self.scales, self.priors)), values)

    def _settled(
        self, state: State, stage: str, tolerance: float, passes: int, tilt: Array | None = None
    ) -> Peak:
        problem, values = self._with_departures(state)
        space, tick = Space(problem.model, self.priors), partial(self.report, stage)
        return settle(
            problem, space, values, self.scales, tolerance=tolerance, passes=passes, tilt=tilt, tick=tick
        )

    def _brightness_state(self, state: State) -> State:
        """The state whose posterior describes the brightness: this one, or moment 0's on the same mesh."""
        if state.problem.joint:
            return state
        return self._moment_on(state.problem.layout, state.values)

    def _extent(self, known: State) -> float:
        if not self.has_disk:
            return 0.0
        solution = known.problem.solve(known.values)
        return self.options.radial_extent or detected_extent(
            known.problem, self.model, known.values, solution
        )

    def _cube_state(self, known: State, channel_strength: Array | None, detail: Detail = PLAIN) -> State:
        """A fresh layout for the cube, from what `known` says of the brightness."""
        joint, values = self.has_disk and self.options.brightness == "joint", known.values
        light, extent, vertices = self._light(known), self._extent(known), self.options.vertices
        model = with_gas_like(self.model, partial(fitted_surface, known.problem, self.model, values, extent))
        layout = lay_out(self.data, model, values, light, vertices, self.spill, detail, extent, joint)
        departures = known.problem.assumptions.departures
        fixed = None if joint else np.zeros(len(layout.vertices))
        if self.has_disk and not joint:
            moment, values = self._moment_on(layout, values)
            fixed = moment.solve(values).coefficients
        assumptions = Assumptions(self.options.regularisation, fixed, channel_strength, departures)
        return State(Problem(self.data, model, layout, assumptions, values), values)

    def _first_disk(self, moment: State) -> State:
        """Stage 2 from nothing: the best of a few starting discs, with no free structure to hide behind."""
        if (plain := without_additions(self.model)) != self.model:
            priors = {name: self.priors[name] for name in declarations(plain) if name in self.priors}
            state = replace(self, model=plain, priors=priors)._first_disk(moment)
            state = with_additions(state, self.model, self.priors, self.given)
            self.start |= {name: state.values[name] for name in self.disk_names if name not in priors}
            return state
        shared, values = np.ones(len(self.data.edges)), moment.values | {STRUCTURE: NO_STRUCTURE}
        self.start[STRUCTURE] = NO_STRUCTURE
        if not self.has_disk:
            return self._cube_state(State(moment.problem, values), shared)
        starts = self._disk_starts(values, source_map(*moment, moment.problem.solve(moment.values)))
        problem, first = self._cube_state(State(moment.problem, starts[0]), shared)
        if problem.joint:
            # The search saw the spectra, so in shallow data its lens can be better than moment 0's.
            searched = values | {name: self.start[name] for name in self.lens_names}
            light = light_from_pixels(self.data, self.emission, self.lens, searched)
            starts += self._disk_starts(searched, (light.points, light.brightness))
        # A stiff mesh leaves the light to the rings, so that its shape guides the disc's.
        stiff = {BRIGHTNESS: STIFFENING * first[BRIGHTNESS]}
        trials = [(start, start | stiff) for start in starts]
        for count, names, steps in ((len(trials), self.disk_names, 3), (3, None, 6)):
            climbed = map_tasks(
                partial(_trial, problem, Space(self.model, self._early_priors, names), steps), trials[:count]
            )
            trials = [trial for _, trial in sorted(climbed, key=lambda pair: -pair[0])]
        self.start |= {name: trials[0][0][name] for name in self.disk_names}
        return State(problem, trials[0][1])

    def _disk_starts(self, values: Values, source: tuple[Array, Array]) -> list[Values]:
        lens = {name: values[name] for name in self.lens_names}
        guesses = disk_starts(self.data, self.emission, self.model, values, source)
        return [allowed(guess | self.given, self.model, self.priors) | lens for guess in guesses]

    def _with_strengths(self, state: State) -> State:
        problem, values = state.problem, all_tuned(*state)
        if not self.options.lambda_per_channel:
            return State(problem, values)
        strengths = channel_strengths(problem, values)
        values[STRUCTURE] = float(strengths.min())
        assumptions = problem.assumptions._replace(channel_strength=strengths / strengths.min())
        problem = Problem(self.data, problem.model, problem.layout, assumptions, values)
        return State(problem, all_tuned(problem, values))

    def _in_turn(self, state: State) -> State:
        state = self._recorded("2: disc", self._climbed(state, self.disk_names, 1))
        state = self._recorded("3: lens", self._climbed(state, self.lens_names, 1))
        return self._recorded("4: lens and disc", self._climbed(state, None, 15))

    def _laid_again(self, state: State, *, final: bool = True) -> State:
        known, strength = self._brightness_state(state), state.problem.assumptions.channel_strength
        return self._refined(partial(self._cube_state, known, strength), final=final)

    def _departed(self, state: State) -> Round:
        peak = self._settled(state, stage := "5: departures", ROUGH_GAIN, 1)
        self.history.append((stage, peak.log_evidence))
        return Round(State(peak.point.problem, peak.point.values), peak.log_evidence, peak)

    def _cube_round(self, state: State) -> Round:
        state = self._with_strengths(self._laid_again(state))
        if self.scales and self.has_disk:
            return self._departed(state)
        return Round(state := self._in_turn(state), state.log_evidence)

    def _edge_decided(self, state: State) -> State:
        """Let the evidence say whether the cube holds light from beyond its edge.

        The sky blurs it in, but a cube that was cut before it was smoothed has none.
        """
        old, values = state
        rays = old.layout.rays_per_side * old.data.cells_in_field
        if np.array_equal(rays, old.layout.rays_per_side):
            return state
        layout = old.layout._replace(rays_per_side=rays)
        other = State(Problem(old.data, old.model, layout, old.assumptions, values), values)
        if abs(other.log_evidence - state.log_evidence) < NO_MATTER:
            return state
        other = self._climbed(other, None, 10)
        other = State(other.problem, tuned(*other, BRIGHTNESS))
        self.spill = other.log_evidence < old.log_evidence(tuned(old, values, BRIGHTNESS)) + RISE
        return state if self.spill else self._recorded("field's edge", other)

    def _until_level(self, last: Round, another_round: Callable[[State], Round]) -> tuple[Round, bool]:
        for _ in range(self.options.max_rounds - 1):
            before, last = last, another_round(last.state)
            if last.log_evidence < before.log_evidence + RISE or last.stayed:
                return max(before, last, key=lambda one: one.log_evidence), True
        return last, False

    def _shifts(self, peak: Peak) -> Array:
        if inclination_axis(point := peak.point) is None:
            return peak_shifts(peak)
        shapes = patterns(point.problem, point.values, self.scales)
        valley = Valley(peak, shapes, point, np.arange(peak.tilt.size))
        return np.vstack(side_by_side(partial(peak_shifts, peak), valley.shift))

    def _finished(self, last: Round, level: bool) -> Outcome:
        effort, state = (ROUGH_GAIN, 1) if self.rough else (FINE_GAIN, 4), last.state
        tilt = last.peak.tilt if last.peak and last.stayed else None
        peak = self._settled(State(state.problem, all_tuned(*state)), "errors", *effort, tilt)
        old, values = peak.point.problem, peak.point.values
        # Built at the peak, as it will be again from the saved fit.
        final = State(Problem(old.data, old.model, old.layout, old.assumptions, values), values)
        self.history.append(("peak", peak.log_evidence))
        # A brightness that is held fixed belongs to its own mesh.
        scattered = self.scales and not self.rough and (old.joint or not self.has_disk)
        shifts = self._shifts(peak) if scattered else np.empty((0, peak.tilt.size))
        extent = self._extent(self._brightness_state(final))
        return Outcome(*final, peak, shifts, extent, level and peak.settled, self.history, self.start)

    def fit_image(self) -> Outcome:
        def another_round(state: State) -> Round:
            state = self._recorded("1: lens on moment 0", self._moment_round(state, final=True))
            return Round(state, state.log_evidence)

        first = self._edge_decided(self.moment_stage())
        return self._finished(*self._until_level(Round(first, first.log_evidence), another_round))

    def _first_rounds(self) -> Round:
        state = self._first_disk(self.moment_stage())
        if not self.has_disk:
            state = self._with_strengths(state)
        state = self._edge_decided(self._in_turn(State(state.problem, tuned(*state, BRIGHTNESS))))
        if self.scales and self.has_disk:
            # The departures come before δ, which would hide them, and on a mesh that holds all the light.
            return self._departed(self._laid_again(state, final=False))
        return Round(state, state.log_evidence)

    def _from_wide_channels(self) -> Round:
        """Do the long climbs on a cube of binned channels, where they cost less."""
        factor = len(self.data.edges) // ROUGH_CHANNELS
        data, emission = in_wide_channels(self.data, self.emission, factor)
        rough = replace(self, data=data, emission=emission, history=[])
        problem, values = rough._cube_round(rough._first_rounds().state).state
        self.history += [(f"{stage}, channels binned", evidence) for stage, evidence in rough.history]
        self.start, self.spill, self.detail = rough.start, rough.spill, rough.detail
        assumptions = problem.assumptions._replace(channel_strength=np.ones(len(self.data.edges)))
        state = State(Problem(self.data, problem.model, problem.layout, assumptions, values), values)
        state = self._with_strengths(state)
        return self._departed(state) if assumptions.departures.amounts else Round(state, state.log_evidence)

    def fit_cube(self) -> Outcome:
        binned = len(self.data.edges) >= 2 * ROUGH_CHANNELS
        first = self._from_wide_channels() if binned else self._first_rounds()
        return self._finished(*self._until_level(first, self._cube_round))
