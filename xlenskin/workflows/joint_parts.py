"""Each observation of a joint fit on its own, up to where they climb together."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from ..core.common import Array, Values
from ..core.errors import XlenskinError
from ..core.parameters import Prior
from ..data import arrays
from ..evidence.departures import CURVE_KINDS, KINDS, MULTIPOLE_ORDERS, Departures
from ..evidence.problem import Problem
from ..fitting.departures import chosen_scales
from ..fitting.following import OFFSETS, Follower, images_of_one_source, lumps_of
from ..fitting.joint import Part, Summit
from ..fitting.memory import check_memory
from ..fitting.refinement import State
from ..fitting.settling import Peak
from ..fitting.space import as_found_in_nature, resolve_priors
from ..fitting.stages import Fitter, Outcome
from ..fitting.starts import checked_start, data_scales
from ..lens.placement import Placement
from ..model.joint import Tie, slack_priors
from ..model.kinematics import with_warp_radius
from ..model.model import PLACEMENT, Model, component, declarations, lens_only, trace
from ..results.solutions import Rival
from .fit import Chooser, Staged, Start, chooser, run, staged_cube, staged_moment
from .joint_field import near_arcs, without_lens_light
from .joint_plan import Member, about, at_redshift_of, placement, same_source, tied_model


@dataclass
class Begun:
    member: Member
    staged: Staged
    fitter: Fitter
    priors: dict[str, Prior]  # of all that is free in the joint fit, under this part's names
    part: Part
    added_priors: dict[str, Prior]  # what it brings to the joint fit, under the joint fit's names
    added_values: Values
    outcome: Outcome | None = None  # the first observation has a whole fit of its own
    rival: Rival | None = None

    def laid_again(self, part: Part) -> Part:
        if not isinstance(self.fitter, Follower):
            return part
        problem, values = self.fitter.laid_again(State(part.problem, part.values))
        return part._replace(problem=problem, values=values)

    def finished(self, peak: Peak, shifts: Array, covariance: tuple[Array, Array], summit: Summit) -> Outcome:
        old, values = peak.point.problem, peak.point.values
        # Built at the peak, as it will be again from the saved fit.
        state = State(Problem(old.data, old.model, old.layout, old.assumptions, values), values)
        alone, extent = self.outcome, self.fitter._extent(state)
        history = [*(alone or self.fitter).history, ("together", state.log_evidence)]
        start = values | (alone or self.fitter).start
        return Outcome(*state, peak, shifts, extent, summit.peak.settled, history, start, covariance)

    def result(self, outcome: Outcome) -> xr.Dataset:
        return self.staged.result(outcome, self.priors, self.rival)


def _staged(member: Member, model: Model, choose: Chooser, cosmology: Any, scale: float | None) -> Staged:
    common = member.observation, model, member.options, choose, member.extras.get("mask")
    return staged_moment(*common, scale or 1.0) if member.is_image else staged_cube(*common, cosmology, scale)


def leading(first: Member, model: Model, start: Start, cosmology: Any, *, alone: bool) -> Begun:
    model = lens_only(model) if first.is_image else model
    first = without_lens_light(first, model, {}, Placement(x=0, y=0))
    staged = _staged(first, model, chooser(model, start), cosmology, None)

    def how(fitter: Fitter) -> Outcome:
        fitter.rough = not alone
        return fitter.fit_image() if first.is_image else fitter.fit_cube()

    outcome, fitter, rival = run(staged.prepared, staged.model, start, first.options, False, how)
    problem, values = outcome.problem, outcome.values
    tie = Tie(first.name, {name: name for name in (*declarations(problem.model), *problem.strength_names)})
    part = Part(tie, problem, values, chosen_scales(first.options.departures), {})
    physical = {name: values[name] for name in declarations(problem.model)}
    return Begun(first, staged, fitter, fitter.priors, part, fitter.priors, physical, outcome, rival)


def check_ties(first: Member, rest: list[Member], model: Model, lens_redshift: Any, cosmology: Any) -> None:
    """Refuse before the first observation's long fit, not after it."""
    tie = Tie(first.name, {name: name for name in declarations(model)})
    if rest and component(model, PLACEMENT) is not None:
        raise XlenskinError(f"A joint fit needs the name {PLACEMENT!r} for itself; rename that component.")
    for member in rest:
        with about(member.name):
            if member.name in model._components:
                raise XlenskinError("The model has a component of that name; rename one of the two.")
            tied_model(member, model, tie, placement(first, member, lens_redshift, cosmology))
            if not member.is_image and component(model, "disk") is not None:
                arrays.kpc_per_arcsec(member.observation.setup, cosmology)


def _borrowing(
    own: Departures, tie: Tie, begun: list[Begun], host: int | None
) -> tuple[Departures, dict[str, int]]:
    """The lens's multipoles are the first observation's. A rotation that is shared departs as one, too."""
    lent = begun[0].part.problem.assumptions.departures.amounts
    lenders, nodes = {kind: 0 for kind in MULTIPOLE_ORDERS if kind in lent}, own.nodes
    amounts = own.amounts | {kind: lent[kind] for kind in lenders}
    if host is not None and nodes and not any(name.startswith("rotation_") for name in tie.own):
        theirs, kind = begun[host].part.problem.assumptions.departures, CURVE_KINDS["rotation"]
        if kind in theirs.amounts and kind in amounts:
            lenders[kind], amounts[kind], nodes = (
                host,
                theirs.amounts[kind],
                nodes._replace(edge=theirs.reach),
            )
    return Departures({kind: amounts[kind] for kind in KINDS if kind in amounts}, nodes), lenders


def _own_priors(staged: Staged, member: Member, place: Placement) -> dict[str, Prior]:
    scales = dict(data_scales(staged.prepared.data))
    for axis, shift in zip("xy", place.origin, strict=True):
        scales[axis] = (scales[axis][0] + shift, scales[axis][1])
    priors = resolve_priors(staged.model, scales)
    return priors if member.options.departures is False else as_found_in_nature(staged.model, priors)


def slack_of(tie: Tie, state: State) -> dict[str, Prior]:
    """The priors of how an image's outline differs from the gas's."""
    priors = slack_priors(state.problem.data.kpc_per_arcsec, *lumps_of(state)) if tie.slack else {}
    return {name: priors[k] for k, name in tie.slack.items()}


def _source_seen(begun: list[Begun], member: Member) -> Array | None:
    """Points (2, n) of an observation's source, if an earlier one has shown it."""
    for one in (one for one in begun if same_source(one.member.redshift, member.redshift)):
        basis = one.part.problem.basis
        return basis.mesh_points(one.part.values)[:, : basis.mesh.free]
    return None


def following(member: Member, begun: list[Begun], model: Model, lens_redshift: Any, cosmology: Any) -> Begun:
    first = begun[0]
    member = at_redshift_of(member, first.member)
    place = placement(first.member, member, lens_redshift, cosmology)
    lines = (k for k, one in enumerate(begun) if not one.member.is_image)
    host = next((k for k in lines if same_source(begun[k].member.redshift, member.redshift)), None)
    scale = tie = None
    if host is not None:
        tie, problem, values = begun[host].part[:3]
        model, scale = (
            with_warp_radius(problem.model, problem.sightlines(values).edge),
            problem.data.kpc_per_arcsec,
        )
    model, tie = tied_model(member, model, tie, place)
    known = {name: value for one in begun for name, value in one.added_values.items()}
    held = {name: known[source] for name, source in tie.names.items() if source in known}
    member = near_arcs(member, first.member.name, first.part.problem.data, place)
    member = without_lens_light(member, model, held, place)
    rays = partial(trace, model, held | dict.fromkeys(OFFSETS, 0.0))
    seen = _source_seen(begun, member)
    staged = _staged(member, model, partial(images_of_one_source, rays, seen), cosmology, scale)

    joint = {name: prior for one in begun for name, prior in one.added_priors.items()}
    free = {name: prior for name, prior in _own_priors(staged, member, place).items() if name not in held}
    given = checked_start(member.extras.get("start", {}), staged.model, free) | held
    prepared = staged.prepared
    check_memory(prepared.whole, prepared.data, len(free) + len(held), member.options.vertices)

    fitter = Follower(prepared.data, prepared.emission, staged.model, free, given, member.options, id)
    fitter.shares_rotation = not any(name.startswith("rotation_") for name in tie.own)
    problem, values = fitter.begun()
    departures, lenders = _borrowing(problem.assumptions.departures, tie, begun, host)
    slack = slack_of(tie, State(problem, values))
    middles = {name: float(prior.frozen().median()) for name, prior in slack.items()}
    added = {tie.names[name]: values[name] for name in tie.own} | tie.slack_for(values, known | middles)
    priors = free | {name: joint[source] for name, source in tie.names.items() if source in joint}
    tie = replace(tie, names=tie.names | {name: tie.prefix + name for name in problem.strength_names})
    scales = chosen_scales(member.options.departures) | {
        k: begun[j].part.scales[k] for k, j in lenders.items()
    }
    part = Part(tie, problem.departed(departures), values, scales, lenders)
    brought = {tie.names[name]: prior for name, prior in free.items() if name in tie.names} | slack
    return Begun(member, staged, fitter, priors, part, brought, added)
