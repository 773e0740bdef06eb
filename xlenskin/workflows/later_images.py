"""An image made ready for a joint fit: cut down to the lens, and without the lens galaxy's light."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.common import Array, Values
from ..core.errors import XlenskinError
from ..core.parameters import Prior
from ..data import arrays
from ..data.labels import is_visibilities
from ..lens.placement import Placement
from ..model.model import Model, main_lens, roles, settings
from ..observations.data import Data
from ..observations.foreground import fitted_foreground, foreground_image, peak_near
from ..observations.kinds import Frame, Image
from ..observations.loading import whole_field
from .members import Member

FIELD = 1.6  # the part of a wide image that is searched, against the first observation's fitted box
FIELD_MARGIN = 0.5  # arcsec
CORE = 0.15  # of the Einstein radius: hardly any image of a source lies nearer to the lens's centre


@dataclass(frozen=True, eq=False)
class _Subtracted(Image):
    foreground: Array | None = None

    def framed(self, mask: Any, spread: float) -> Frame:
        frame = super().framed(mask, spread)
        return frame._replace(noise=frame.noise._replace(foreground=self.foreground))


def near_arcs(member: Member, first: str, data: Data, place: Placement) -> Member:
    """An image may be of a far wider field than the `data` that were fitted for the `first` observation."""
    if is_visibilities(labelled := member.observation.labelled):
        return member
    points = data.grid.points()[:, data.pixels] - place.shift(0.0, 0.0)
    points = np.linalg.solve(np.reshape(arrays.setup_of(labelled).grid_to_sky, (2, 2)), points)
    middle = (points.max(axis=1) + points.min(axis=1)) / 2
    half = FIELD * max(place.scale, 1) * np.ptp(points, axis=1).max() / 2 + FIELD_MARGIN
    window = {dim: slice(at - half, at + half) for dim, at in zip("xy", middle, strict=True)}
    if min((near := labelled.sel(window)).shape[1:]) < 4:
        raise XlenskinError(
            f"Its field misses the arcs of {first!r}: their origins are {np.hypot(*place.origin):.3g}″ apart "
            "on the sky. Check the WCS of both."
        )
    whole = "mask" in member.extras or not member.is_image
    return member if whole else member._replace(observation=replace(member.observation, labelled=near))


def without_lens_light(member: Member, model: Model, found: Values, place: Placement) -> Member:
    """`found` holds the lens that another observation found. Only then is its light looked for unasked."""
    wanted, labelled = member.extras.get("lens_light"), member.observation.labelled
    named = roles(model, main_lens(model))
    known = {name: value for name, value in settings(model).items() if isinstance(value, float)} | found
    placed = "x" in named and {named["x"], named["y"]} <= known.keys()
    if (
        not member.is_image
        or is_visibilities(labelled)
        or not (placed and found if wanted is None else wanted)
    ):
        return member
    arrays.check_size(labelled)
    labelled = labelled.compute()
    whole = whole_field(labelled, member.observation.setup, 1.0, (1,))
    if wanted is None and whole.psf_is_known:  # lens galaxies are faint in the radio
        return member
    centre = np.subtract([known[named["x"]], known[named["y"]]], place.origin) if placed else np.zeros(2)
    error = place.x.frozen().std() if isinstance(place.x, Prior) else 0.0
    reach = CORE * known.get(named.get("einstein_radius", ""), 1.0) + 2 * error + whole.grid.pixel_size
    if (peak := peak_near(whole, centre, reach if placed else np.inf)) is None and not wanted:
        return member
    light = fitted_foreground(whole, centre if peak is None else peak)
    cleared = labelled.copy(data=labelled.values - foreground_image(light, whole))
    return member._replace(observation=_Subtracted(cleared, light.packed))
