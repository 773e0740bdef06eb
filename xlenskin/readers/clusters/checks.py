"""Whether a whole map can be what it is said to be."""

import math
import re

import numpy as np
from astropy.io import fits

from ...core.common import Array
from ...core.errors import XlenskinError
from .maps import Maps, invariants
from .model import Team

# Curls, against the size of the slopes. Coarse pixels and a second lens plane give up to about the first.
PLAUSIBLE_CURL, WORST_CURL = 0.01, 0.1
CLEARLY = 3  # how many times less curl another reading of the maps must have, to be the right one
READINGS = {
    "They look swapped": np.array([[0, 1], [1, 0]]),
    "The x map seems to have the wrong sign": np.diag([-1, 1]),
    "The y map seems to have the wrong sign": np.diag([1, -1]),
    "Both seem to have the wrong sign": -np.eye(2),
}
# Well past any cluster, for D_ls / D_s = 1. The first is for a velocity dispersion of 2,300 km/s.
WIDEST_EINSTEIN_RADIUS, DENSEST, WEAKEST = 150.0, 2.0, 0.25
USUAL_REDSHIFT = 2
UNIT_WORDS = {"arcsec": r"arcsec", "pixel": r"pix(el)?s?"}


def _curl(slopes: Array) -> float:
    """Infinite for a negative mass."""
    size = np.median(np.linalg.norm(slopes, axis=(0, 1))) + 1e-30
    if np.median(np.trace(slopes)) < -WORST_CURL * size:
        return math.inf
    return float(np.median(np.abs(slopes[0, 1] - slopes[1, 0])) / size)


def check_components(maps: Maps) -> None:
    """A deflection is the gradient of a mass's potential; with swapped or mirrored components it is not.

    About one arc the wrong reading may have no curl, so the whole map is judged.
    """
    slopes = maps.overview()[0]
    curl, others = _curl(slopes), {k: _curl(np.tensordot(turn, slopes, 1)) for k, turn in READINGS.items()}
    likeliest = min(others, key=others.__getitem__)
    is_better = others[likeliest] < min(curl / CLEARLY, WORST_CURL)
    if curl > WORST_CURL or (curl > PLAUSIBLE_CURL and is_better):
        raise XlenskinError(
            f"{maps.name} are not the deflections of a mass: they have a curl or a negative convergence. "
            + (f"{likeliest}. " if is_better else "")
            + "Give the component along the images' x axis first, each with the sign of its pixel axis."
            + ("" if is_better else " An ensemble of κ and γ is given as {'kappa': ..., 'gamma': ...}.")
        )


def einstein_radius(slopes: Array, area: float) -> float:
    """That of a circle as large as all that lies inside the tangential critical curves."""
    return math.sqrt(area * np.count_nonzero(invariants(slopes).sum(axis=0) > 1) / math.pi)


def einstein_words(team: Team, slopes: Array, area: float) -> str:
    """For a usual source, if the model can be scaled to one."""
    shown = max(USUAL_REDSHIFT, math.ceil(team.lens_redshift + 0.5)) if team.lens_redshift else None
    radius = einstein_radius(team.factor(shown) * slopes, area)
    return f"Einstein radius {radius:.1f}″" + (f" at z = {shown:g}" if shown else "")


def strength_doubts(slopes: Array, area: float) -> list[str]:
    """`slopes` are for D_ls / D_s = 1, if the maps can be scaled to that."""
    kappa, gamma = invariants(slopes)
    remedy = "Check unit= and map_redshift=."
    if (radius := einstein_radius(slopes, area)) > WIDEST_EINSTEIN_RADIUS or np.median(kappa) > DENSEST:
        return [
            f"The cluster's maps imply a median convergence of {np.median(kappa):.2g} and an Einstein radius "
            f"of at least {radius:.0f}″, which no cluster has. {remedy}"
        ]
    if (peak := np.max(kappa + gamma)) < WEAKEST:
        return [f"The cluster's maps are nowhere near to lensing strongly: κ + γ ≤ {peak:.2g}. {remedy}"]
    return []


def unit_doubts(maps: Maps, header: fits.Header) -> list[str]:
    """Frontier Fields and RELICS publish both units, and name the files by them."""
    path = maps.planes[0].image.path
    said = f"{path.name} {header.get('BUNIT', '')}".lower()
    named = [unit for unit, word in UNIT_WORDS.items() if re.search(rf"(?<![a-z\d/]){word}(?![a-z/])", said)]
    if named and maps.unit not in named:
        return [f"unit is {maps.unit!r}, but the name or the BUNIT of {path.name} says {named[0]!r}."]
    return []
