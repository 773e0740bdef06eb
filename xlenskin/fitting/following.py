"""A later observation, whose lens, and perhaps whose disc, an earlier one has found already."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.common import Array, Values
from ..core.parameters import Prior
from ..evidence.brightness import brightness_operator, source_map
from ..evidence.departures import KINDS, Departures, Nodes, in_order
from ..lens.critical import inverse_magnification
from ..model.joint import Tie, slack_priors
from ..model.model import PLACEMENT
from ..observations.data import Data
from ..observations.emission import Emission
from ..observations.islands import Selection, find_islands
from .rounds import System
from .search import climbed
from .simple_source import Misfit, leading_images
from .space import Space
from .starts import neutral_start
from .task import State, Task

REACH = 1.3  # the most by which a source is larger in another light, as far as its brighter part goes
OFFSETS = (f"{PLACEMENT}_x", f"{PLACEMENT}_y")
ROTATION = "rotation_curve"


def images_of_one_source(
    rays: Callable[[Array], Array], source: Array | None, data: Data, emission: Emission
) -> Selection:
    """The islands whose `rays` land among the points (2, n) of a `source`.

    If none is known, it is that of the island with the most mirrored light, which only a lensed one has.
    """
    labels, points, light = find_islands(emission), data.grid.points(), emission.sharp.ravel()
    own, count = labels.ravel(), labels.max() + 1
    if source is None:
        mirrored = np.bincount(own, light * (1e-9 + (inverse_magnification(rays, points) < 0)))
        source = rays(points[:, own == 1 + np.argmax(mirrored[1:])])
    centre = np.median(source, axis=1, keepdims=True)
    reach = np.quantile(np.hypot(*(source - centre)), 0.9) + data.resolution * data.grid.pixel_size
    near = np.bincount(own, light * (np.hypot(*(rays(points) - centre)) < REACH * reach), count)
    kept = [k for k in range(1, count) if near[k] > np.sum(light[own == k]) / 3]
    return Selection(labels, tuple(kept or range(1, count)))


def search_offset(task: Task) -> tuple[Values, ...]:
    """Where to begin: the offset that best suits a simple source, and none if that is another place."""
    start = neutral_start(task.model, task.priors) | task.given
    space = Space(task.model, task.priors, [name for name in OFFSETS if name not in task.given])
    if len(space.names) < len(OFFSETS):
        return ({},)
    steps = task.priors[OFFSETS[0]].high * np.linspace(-0.6, 0.6, 9)
    trials = [dict(zip(OFFSETS, pair, strict=True)) for pair in itertools.product(steps, steps)]
    misfit = Misfit(leading_images(task.observed, task.emission), task.on_moment.model, space, start)
    best = space.decode(climbed(misfit, trials, ((4, 8),))[0][:-1])
    return (best, {}) if math.hypot(*best.values()) > task.observed.grid.pixel_size else (best,)


def outline_priors(tie: Tie, state: State) -> dict[str, Prior]:
    """Of how an image's outline differs from the gas's. Its lumps show in its harmonics 3 to 5."""
    if not tie.slack:
        return {}
    problem, values, basis = state.problem, state.values, state.problem.basis
    points, light = source_map(problem, values, solution := problem.solve(values))
    on_mesh = solution.coefficients * (np.arange(basis.size) < basis.mesh.free)  # the rings have no lumps
    lumps = brightness_operator(basis, values, points) @ on_mesh * (light > 0)
    at = basis.plain_gas(values, basis.sightlines(values, points)).at
    share, azimuth = light[at.ray] / light.sum(), np.arctan2(at.outward, at.projection)
    lumpiness = np.sqrt(
        np.mean(np.abs(np.exp(1j * np.outer([3, 4, 5], azimuth)) @ lumps[at.ray] / light.sum()) ** 2)
    )
    priors = slack_priors(
        basis.kpc_per_arcsec, float(lumpiness), float(at.radius @ share / basis.kpc_per_arcsec)
    )
    return {name: priors[k] for k, name in tie.slack.items()}


def _sharing(system: System, own: Departures, host: int | None) -> tuple[Departures, dict[str, int]]:
    """The lens's departures are the first observation's, and a shared rotation's are the `host`'s."""
    shared = {kind.name: 0 for kind, _ in system.states[0].problem.departures if kind.cause == "lens"}
    kept, nodes = {k: v for k, v in own.coefficients.items() if KINDS[k].cause != "lens"}, own.nodes
    theirs = system.states[host or 0].problem.departures
    if host is not None and nodes and ROTATION in kept.keys() & theirs.coefficients:
        shared[ROTATION], nodes = host, Nodes(nodes.layout._replace(edge=theirs.reach))
    taken = {name: system.states[k].problem.departures.coefficients[name] for name, k in shared.items()}
    return Departures(in_order(kept | taken), nodes), shared


def joined(system: System, state: State, tie: Tie, host: int | None) -> System:
    """With one more observation. `host` is the earlier one whose rotation it shares, if any."""
    departures, shared = _sharing(system, state.problem.departures, host)
    strengths = {name: tie.prefix + name for name in state.problem.strength_names}
    outline = outline_priors(tie, state)
    middles = {name: float(prior.frozen().median()) for name, prior in outline.items()}
    values = {tie.names[name]: state.values[name] for name in tie.own} | tie.slack_for(
        state.values, system.values | middles
    )
    priors = {
        tie.names[name]: prior for name, prior in state.task.priors.items() if name in tie.names
    } | outline
    return system._replace(
        states=(*system.states, state._replace(problem=state.problem.changed(departures=departures))),
        ties=(*system.ties, replace(tie, names=tie.names | strengths, shared=shared)),
        priors=system.priors | priors,
        values=system.values | values,
    )
