"""A cluster's magnification, and its error, anywhere on the sky."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from astropy.coordinates import SkyCoord

from ...core.common import Array, XlenskinWarning, as_positive
from ...core.errors import XlenskinError
from ...data.sky import as_place
from ...lens.uncertainty import usual_allowance
from .model import Team, allowance_of


def _log_magnification(distortions: Array) -> Array:
    kappa, gamma = np.moveaxis(distortions, -2, 0)
    return -np.log(np.abs((1 - kappa) ** 2 - gamma**2) + 1e-300)


def _magnification(
    teams: Sequence[Team], sky: SkyCoord, redshifts: Array, scale: float
) -> tuple[Array, Array]:
    """|μ| and its error, which is |μ| times the scatter of ln |μ|: μ has no variance near a caustic."""
    bests, variance = [], np.zeros(len(sky))
    distinct, which = np.unique(redshifts, return_inverse=True)
    for team in teams:
        factor = scale * np.array([team.factor(z) if z > (team.lens_redshift or 0) else 0 for z in distinct])
        bests.append(best := factor[which] * team.best.distortions(sky)[0])
        for part in team.ensemble:
            changes = _log_magnification(factor[which] * part.distortions(sky)) - _log_magnification(best)
            variance += np.square(changes).sum(axis=0) * team.weight / len(teams)
    mean = np.mean(bests, axis=0)
    if len(teams) > 1:
        scatter = _log_magnification(np.array(bests)) - _log_magnification(mean)
        variance += np.square(scatter).sum(axis=0) / (len(teams) - 1)
    variance += (allowance_of(teams, usual_allowance(*mean)) * mean.any(axis=0)) ** 2
    size = np.exp(_log_magnification(mean))
    return size, size * np.sqrt(variance)


def magnification_table(teams: Sequence[Team], positions: Any, redshift: Any, scale: float) -> xr.Dataset:
    if isinstance(sky := as_place(positions), list | tuple) and sky:
        places = [as_place(place) for place in sky]
        sky = SkyCoord([p.icrs for p in places]) if all(isinstance(p, SkyCoord) for p in places) else sky
    if not isinstance(sky, SkyCoord) or sky.ndim > 2 or not sky.size:
        raise XlenskinError(f"positions is {positions!r:.80}; give a SkyCoord, of one position or many.")
    if np.shape(redshift) not in ((), sky.shape):
        raise XlenskinError(
            f"redshift has the shape {np.shape(redshift)}; give one, or one for each position."
        )
    given = [as_positive(z, "", "redshift") for z in np.ravel(redshift).tolist()]
    redshifts = np.resize(given, sky.size)
    size, error = _magnification(teams, sky.reshape(-1), redshifts, scale)
    if np.isnan(size).all():
        raise XlenskinError(
            "The cluster's maps cover none of these positions; check them, and the maps' WCS."
        )
    if count := np.isnan(error).sum():
        message = f"{count} of the positions lie off the cluster's maps, or its ensemble's, and have NaN."
        warnings.warn(message, XlenskinWarning, stacklevel=3)
    dims = ((), ("position",), ("y", "x"))[sky.ndim]
    words = {"long_name": "magnification of the image at this position", "units": ""}
    return xr.Dataset(
        {
            "magnification": (dims, size.reshape(sky.shape), words),
            "magnification_error": (dims, error.reshape(sky.shape), {"units": ""}),
        },
        coords={
            "ra": (dims, sky.icrs.ra.deg, {"units": "deg"}),
            "dec": (dims, sky.icrs.dec.deg, {"units": "deg"}),
            "redshift": (dims, redshifts.reshape(sky.shape)),
        },
    )
