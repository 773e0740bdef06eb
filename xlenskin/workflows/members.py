"""What each observation of a fit is, where it lies on the sky, and what it shares with the others."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.common import SPEED_OF_LIGHT, Array, as_number, check_choice
from ..core.cosmology import distance_ratio
from ..core.errors import XlenskinError, about
from ..core.parameters import Prior, read_sequence
from ..data import arrays
from ..data.labels import Setup, is_visibilities, with_setup
from ..data.sky import sky_positions
from ..disk.additions import Emitter
from ..disk.component import Disk
from ..fitting.options import Options
from ..lens.placement import Placement
from ..model.joint import OUTLINE, Tie
from ..model.model import (
    PLACEMENT,
    Model,
    component,
    declarations,
    deflectors,
    lens_only,
    parts_of,
    with_parts,
)
from ..observations.kinds import Observation, observation_of
from ..results.joint import check_name

SAME_GALAXY = 2000.0  # km/s: redshifts that differ by less are of one source
ASTROMETRY = 0.1  # arcsec
WIDEST_OFFSET = 10.0  # standard deviations
FIT_OPTIONS = tuple(field.name for field in fields(Options) if field.name != "brightness")
OWN_OPTIONS = ("mask", "start", "astrometry", "untie", "components", "lens_light")
ALWAYS_OWN = ("dispersion", "lines", PLACEMENT, "disk_systemic_velocity")


class Member(NamedTuple):
    name: str
    observation: Observation
    options: Options
    extras: dict[str, Any]  # those of OWN_OPTIONS that were given
    summed: bool = False  # whether only its moment 0 is fitted, as an image's always is

    @property
    def is_image(self) -> bool:
        return len(self.observation.labelled) == 1

    @property
    def redshift(self) -> float | None:
        return self.observation.setup.redshift


def _member(name: str, array: Any, common: Mapping[str, Any], own: Any) -> Member:
    if not isinstance(array, xr.DataArray):
        raise XlenskinError(
            f"It is a {type(array).__name__}; give what open_cube or open_visibilities returns."
        )
    if not isinstance(own, Mapping):
        raise XlenskinError(f"Its options are {own!r}; give a mapping, such as {{'vertices': 200}}.")
    for key in own:
        check_choice("option", key, (*OWN_OPTIONS, *FIT_OPTIONS))
    chosen = {"regularisation": "gradient", **common, **{k: v for k, v in own.items() if k in FIT_OPTIONS}}
    extras = {key: value for key, value in own.items() if key in OWN_OPTIONS}
    member = Member(name, observation_of(array).seen_through(None), Options(**chosen), extras)
    member = member._replace(summed=member.is_image)
    if not isinstance(wanted := extras.get("lens_light"), bool | None):
        raise XlenskinError(f"lens_light is {wanted!r}; give True, False or None.")
    if wanted and (is_visibilities(array) or not member.is_image):
        raise XlenskinError(
            "lens_light is for images. A cube's continuum is allowed for without it; drop it."
        )
    return member


def members_of(observations: Any, common: Mapping[str, Any], options: Any) -> list[Member]:
    """The lines first, since they set the discs, and otherwise in the order given."""
    if isinstance(observations, xr.Dataset) or not isinstance(observations, Mapping) or not observations:
        raise XlenskinError(
            "Give the observations by name, as in xlenskin.fit({'gas': cube, 'stars': image})."
        )
    if not isinstance(options := {} if options is None else options, Mapping):
        raise XlenskinError(
            f"options is {options!r}; give them by observation: {{'stars': {{'vertices': 200}}}}."
        )
    for name in options:
        check_choice("observation", name, observations)
    members = []
    for name, array in observations.items():
        check_name(name)
        with about(name):
            members.append(_member(name, array, common, options.get(name, {})))
    first, *rest = sorted(members, key=lambda member: member.is_image)
    if idle := [key for key in ("astrometry", "untie", "components") if key in first.extras]:
        raise XlenskinError(
            f"{first.name!r} sets the frame and the model that the others are tied to, so it takes no "
            f"{idle[0]}; give that for another observation."
        )
    return [first, *rest]


def origin_in(frame: Setup, setup: Setup) -> Array:
    """Arcseconds (west, north) from one origin to another. Data without a WCS share their origin."""
    if frame.wcs is None or setup.wcs is None:
        return np.zeros(2)
    here, there = (sky_positions(one, 0.0, 0.0) for one in (frame, setup))
    if len(names := {here.frame.name, there.frame.name}) > 1 and not names <= {"icrs", "fk5"}:
        raise XlenskinError(f"North differs between the frames {' and '.join(names)}; reproject one of them.")
    east, north = here.spherical_offsets_to(there.transform_to(here.frame))
    return np.array([-east.arcsec, north.arcsec])


def same_source(one: float | None, other: float | None) -> bool:
    """An observation that states no redshift is of the first one's source."""
    return one is None or other is None or abs(one - other) / (1 + one) < SAME_GALAXY / SPEED_OF_LIGHT


def placement(first: Member, member: Member, lens_redshift: Any, cosmology: Any) -> Placement:
    scale, error = 1.0, as_number(member.extras.get("astrometry", ASTROMETRY), "arcsec", "astrometry")
    if error < 0:
        raise XlenskinError(f"astrometry is {error:g}; give its standard deviation in arcseconds, or 0.")
    if not same_source(first.redshift, member.redshift):
        if lens_redshift is None:
            raise XlenskinError(
                f"Its redshift is {member.redshift:g} and that of {first.name!r} is {first.redshift:g}, so "
                "the lens bends their light unequally; give lens_redshift."
            )
        own, reference = (distance_ratio(lens_redshift, one.redshift, cosmology) for one in (member, first))
        scale = own / reference
    offset = (
        Prior(-WIDEST_OFFSET * error, WIDEST_OFFSET * error, "norm", (("scale", error),)) if error else 0.0
    )
    west, north = origin_in(first.observation.setup, member.observation.setup).tolist()
    return Placement(x=offset, y=offset, origin=(west, north), scale=scale)


def _named_by(parameter: str, words: Sequence[str]) -> bool:
    return any(parameter == word or parameter.startswith(f"{word}_") for word in words)


def _untied(member: Member, model: Model) -> list[str]:
    """`model` has all that the observation could share."""
    untied = member.extras.get("untie", [])
    untied = [untied] if isinstance(untied, str) else read_sequence(untied, "untie", "['rotation']")
    lens = lens_only(model)
    shared = [name for name in (*model._components, *declarations(model)) if not _named_by(name, ALWAYS_OWN)]
    choices = [n for n in shared if n not in declarations(lens) and n not in lens._components]
    for word in untied:
        check_choice("tie", word, ("disk", *OUTLINE) if member.is_image else choices or ["disk"])
    return untied


def _components(member: Member, model: Model) -> dict[str, Any]:
    if not isinstance(parts := member.extras.get("components", {}), Mapping):
        raise XlenskinError(
            f"components is {parts!r}; give a mapping, such as {{'dispersion': 'exponential'}}."
        )
    if parts and member.is_image:
        raise XlenskinError("An image has no gas to describe; drop its components.")
    lens = {"lens", "shear", "images", *deflectors(model), *deflectors(with_parts(model, **parts))}
    if changed := sorted(lens & parts.keys()):
        raise XlenskinError(f"All the observations share the lens; give {changed[0]} in the model instead.")
    return dict(parts)


def with_emitters(member: Member, model: Model, added: Collection[str]) -> Member:
    """A later line has its own of each outflow or companion that the fit `added` to the first's `model`."""
    own = {name: type(part)() for name, part in parts_of(model, Emitter).items() if name in added}
    if member.is_image or not own:
        return member
    return member._replace(extras=member.extras | {"components": own | _components(member, model)})


def tied_model(member: Member, model: Model, host: Tie | None, place: Placement) -> tuple[Model, Tie]:
    """`host` is the first line of the same source, if there is one, and `model` is then that line's."""
    untied, parts, prefix = _untied(member, model), _components(member, model), f"{member.name}_"
    model = with_parts(model, images=None, **{PLACEMENT: place})
    gas: dict[str, str] = {}
    if not member.is_image:
        model = with_parts(model, **dict.fromkeys(["lines", *parts_of(model, Emitter)]) | parts)
    elif host is None or "disk" in untied or component(model, "disk") is None:
        model = lens_only(model)
    else:
        model = with_parts(lens_only(model), disk=Disk(systemic_velocity=0.0, inclination=(0.5, 88.0)))
        gas = {name: host.names[name] for name in OUTLINE if name not in untied}
    lens = declarations(with_parts(lens_only(model), **{PLACEMENT: None}))

    def source(name: str) -> str:
        if name in lens:
            return name
        shared = host and not member.is_image and not _named_by(name, [*ALWAYS_OWN, *untied, *parts])
        return host.names[name] if host and shared else prefix + name

    idle = {name for name in declarations(model) if member.is_image and name.startswith("disk_")} - set(
        OUTLINE
    )
    names = {name: source(name) for name in declarations(model) if name not in (*gas, *idle)}
    return model, Tie(member.name, names, gas, prefix)


def at_redshift_of(member: Member, other: Member) -> Member:
    """An image that states no redshift gets that of its source."""
    if member.redshift is not None or other.redshift is None or not member.is_image:
        return member
    labelled = with_setup(member.observation.labelled, redshift=other.redshift)
    return member._replace(observation=replace(member.observation, labelled=labelled))


def check_ties(
    first: Member, rest: Sequence[Member], model: Model, lens_redshift: Any, cosmology: Any
) -> None:
    """Refuse before the first observation's long fit, not after it."""
    if rest and component(model, PLACEMENT) is not None:
        raise XlenskinError(f"A joint fit needs the name {PLACEMENT!r} for itself; rename that component.")
    for member in rest:
        with about(member.name):
            if member.name in model._components:
                raise XlenskinError("The model has a component of that name; rename one of the two.")
            tied_model(
                member,
                model,
                Tie.whole(first.name, model),
                placement(first, member, lens_redshift, cosmology),
            )
            if not member.is_image and component(model, "disk") is not None:
                arrays.kpc_per_arcsec(member.observation.setup, cosmology)
