"""What is asked of each observation: of the first, which finds the lens, and of any that follow it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from ..data.sharpness import check_psf_width
from ..fitting.following import OFFSETS, images_of_one_source, search_offset
from ..fitting.memory import check_memory
from ..fitting.rounds import System
from ..fitting.selection import select_emission
from ..fitting.starts import allowed, checked_start, neutral_start, start_values
from ..fitting.task import Task
from ..lens.placement import Placement
from ..model.joint import Tie
from ..model.kinematics import with_warp_radius
from ..model.model import Model, deflectors, lens_only, trace, with_parts
from ..results.stored import estimates
from .later_images import near_arcs
from .lens_light import without_lens_light
from .members import Member, at_redshift_of, placement, same_source, tied_model, with_emitters
from .staging import Staged, stage

Start = Mapping[str, Any] | xr.Dataset | None


def first_task(
    member: Member, model: Model, start: Start, cosmology: Any, report: Callable[[str], object]
) -> tuple[Staged, Task]:
    model, options = lens_only(model) if member.summed else model, member.options
    member = without_lens_light(member, model, {}, Placement(x=0, y=0))
    earlier = estimates(start) if isinstance(start, xr.Dataset) else start_values(start or {}, model)
    staged = stage(member, model, partial(select_emission, model, earlier), cosmology)
    (*_, whole, data, emission, _, _, field), model, priors = staged.prepared, staged.model, staged.priors()
    check_psf_width(whole.values, whole.weight, whole.psf, whole.grid)
    check_memory(whole, data, len(priors), options.vertices)
    if isinstance(start, xr.Dataset):
        moved = allowed(neutral_start(model, priors) | earlier, model, priors)
        start = {name: moved[name] for name in priors if name in earlier}
    given = checked_start(start or {}, model, priors)
    return staged, Task(
        data, emission, model, priors, given, options, report, member.name, member.summed, field.lenses
    )


def later_task(
    member: Member,
    earlier: Sequence[Member],
    system: System,
    model: Model,
    lens_redshift: Any,
    cosmology: Any,
) -> tuple[Staged, Task, Tie, int | None]:
    """With its tie, and the earlier observation whose rotation it shares, if any."""
    member, first = at_redshift_of(member, earlier[0]), system.states[0]
    place, model = (
        placement(earlier[0], member, lens_redshift, cosmology),
        with_parts(model, **deflectors(first.problem.model)),
    )
    same = [k for k, other in enumerate(earlier) if same_source(other.redshift, member.redshift)]
    host, scale, seen = next((k for k in same if not earlier[k].is_image), None), None, None
    if host is not None:
        _, problem, values, *_ = system.states[host]
        member = with_emitters(member, problem.model, dict(system.adopted))
        model, scale = (
            with_warp_radius(problem.model, problem.sightlines(values).edge),
            problem.data.kpc_per_arcsec,
        )
    if same:
        _, problem, values, *_ = system.states[same[0]]
        seen = problem.basis.mesh_points(values)[:, : problem.basis.mesh.free]
    model, tie = tied_model(member, model, None if host is None else system.ties[host], place)
    held = {name: system.values[source] for name, source in tie.names.items() if source in system.values}
    member = without_lens_light(
        near_arcs(member, earlier[0].name, first.problem.data, place), model, held, place
    )
    rays = partial(trace, model, held | dict.fromkeys(OFFSETS, 0.0))
    staged = stage(member, model, partial(images_of_one_source, rays, seen), cosmology, scale)

    free = {name: prior for name, prior in staged.priors(place.origin).items() if name not in held}
    given, prepared = (
        checked_start(member.extras.get("start", {}), staged.model, free) | held,
        staged.prepared,
    )
    check_memory(prepared.whole, prepared.data, len(free) + len(held), member.options.vertices)
    own_rotation = any(name.startswith("rotation_") for name in tie.own)
    task = Task(
        prepared.data,
        prepared.emission,
        staged.model,
        free,
        given,
        member.options,
        id,
        member.name,
        member.summed,
        own_gas=own_rotation,
    )
    return staged, replace(task, lenses=search_offset(task)), tie, None if own_rotation else host
