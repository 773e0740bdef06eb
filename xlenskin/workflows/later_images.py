"""A later image of a joint fit, cut down to the lens."""

from dataclasses import replace

import numpy as np

from ..core.errors import XlenskinError
from ..data import arrays
from ..data.labels import is_visibilities
from ..lens.placement import Placement
from ..observations.data import Data
from .members import Member

FIELD = 1.6  # the part of a wide image that is searched, against the first observation's fitted box
FIELD_MARGIN = 0.5  # arcsec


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
