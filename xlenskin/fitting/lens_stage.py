"""The first stage of Rizzo et al. (2018): the lens from moment 0, and any rival to it."""

from functools import partial

from ..core.common import Values
from ..evidence.brightness import light_from_pixels
from ..evidence.problem import BRIGHTNESS
from .constants import LENS_SMOOTHING, RIVAL_MARGIN, UNFINISHED
from .meshes import on_moment, optimise_regularisation, rebuild_mesh
from .planning import lay_out
from .population import PopulationPrior
from .rivals import differ, is_copy, looks_wrong
from .search import STUBBORN, search_lens
from .starts import neutral_start
from .task import State, Task


def _first_look(task: Task, lens: Values) -> State:
    """A few steps on a mesh for the deconvolved image. The slope waits until the images are paired."""
    moment = task.on_moment
    light = light_from_pixels(task.observed, task.emission, moment.model, lens)
    layout = lay_out(moment.data, moment.model, lens, light, task.options.vertices)
    state = State(moment, *on_moment(task, layout, lens), lens).smoother(LENS_SMOOTHING)
    return state.approached(4, [name for name in task.lens_names if not name.endswith("slope")])


def _second_look(state: State) -> State:
    return rebuild_mesh(state, final=False).approached(10)


def _finer_look(state: State) -> State:
    finer = optimise_regularisation(rebuild_mesh(state))
    return finer.approached(5) if finer.detail.crowding > state.detail.crowding else state


def fit_lens_on_moment(task: Task) -> list[State]:
    """The best lens, and after it any other that moment 0 cannot rule out."""
    data, emission, model = task.observed, task.emission, task.on_moment.model
    start = neutral_start(task.model, task.priors) | task.given | {BRIGHTNESS: 1.0}
    search = partial(search_lens, data, emission, model, task.priors, start, task.given)
    lenses = task.lenses or search(task.hints)
    task.report("search")
    leeway = UNFINISHED * max(task.on_moment.data.signal_power, 0) / 2

    def odds(state: State) -> float:
        """Where the lens is too simple, a source that copies each image by itself fits better."""
        copied = len(lenses) > 1 and is_copy(data, emission, model, state.values)
        return (
            state.log_evidence + PopulationPrior(model, task.priors).log_prior(state.values) - copied * leeway
        )

    looks = [_first_look(task, start | lens) for lens in lenses]
    if not task.lenses and looks_wrong(data, emission, model, task.priors, max(looks, key=odds).values):
        looks += [_first_look(task, start | lens) for lens in search((), STUBBORN)]
    first, *others = sorted(looks, key=odds, reverse=True)
    found, unlike = [_second_look(first)], partial(differ, data, emission, model)
    hopeful = (other for other in others if odds(other) > odds(first) - RIVAL_MARGIN - leeway)
    if second := next((other for other in hopeful if unlike(other.values, found[0].values)), None):
        best, rival = sorted([*found, _second_look(second)], key=odds, reverse=True)
        undecided = odds(rival) > odds(best) - RIVAL_MARGIN and unlike(rival.values, best.values)
        found = [best, rival] if undecided else [best]
    if task.is_image:  # else the departures would bend the lens to put the few vertices on the knots
        found = [_finer_look(state) for state in found]
    return [state.recorded("1: lens on moment 0")._replace(task=task) for state in found]
