"""One team's model of a cluster, and several teams' together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from astropy.coordinates import SkyCoord

from ...core.common import Array
from ...core.cosmology import distance_ratio
from ...core.errors import XlenskinError
from ...data.sky import sky_positions
from ...lens.gridded import Gridded, north_up
from ...lens.uncertainty import (
    convergence_and_shear,
    deflections_from_distortions,
    principal_modes,
    usual_allowance,
)
from .footprint import Footprint
from .maps import invariants

SAME_REDSHIFT, SAME_CLUSTER = 0.005, 0.02  # of 1 + z
SAME_ORIGIN = 0.005  # arcsec
FEWEST_TEAMS = 3  # whose scatter takes the place of the usual allowance
ERROR_STEP, ERROR_SIDE, ERROR_MARGIN = 0.3, (24, 96), 0.25  # the errors' grid: arcsec, pixels, field widths


class Realisations(Protocol):
    """One or more versions of a cluster's mass."""

    @property
    def count(self) -> int: ...

    @property
    def deflects(self) -> bool:
        """Whether `cut` gives deflections west and north, or else κ and |γ|."""

    @property
    def step(self) -> float:
        """The size of their pixels in arcseconds, if they have any."""

    def cut(self, footprint: Footprint, reach: float, step: float = 0.0) -> Gridded:
        """(count, 2, row, column) to `reach` arcseconds past the field. `step` allows coarser pixels."""

    def distortions(self, sky: SkyCoord) -> Array:
        """κ and |γ| as (count, 2, n)."""


def same_redshift(one: float | None, other: float | None) -> bool:
    return one is None or other is None or abs(one - other) < SAME_REDSHIFT * (1 + one)


@dataclass(frozen=True)
class Team:
    best: Realisations
    ensemble: tuple[Realisations, ...]
    lens_redshift: float | None
    map_redshift: float | None  # None is for D_ls / D_s = 1, if the lens's is known
    cosmology: Any
    allowance: float | None
    description: str = ""
    doubts: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return sum(part.count for part in self.ensemble)

    @property
    def weight(self) -> float:
        """Of each member's squared difference from the best model, in the variance.

        The truth is one more draw, which is Student's t against N of them, with the variance Σ / (N − 2).
        Fewer than three leave that infinite, and are widened as three are.
        """
        return 1 / max(self.size - 2, self.size / 3) if self.size else 0.0

    def factor(self, redshift: float | None) -> float:
        """D_ls / D_s of a source, against that of the model as it is stored."""
        if self.lens_redshift is None:
            if not same_redshift(self.map_redshift, redshift):
                raise XlenskinError(
                    f"The cluster's maps are for a source at z = {self.map_redshift:g}, and this one is at "
                    f"{redshift:g}; give lens_redshift= when reading them, so that they can be scaled."
                )
            return 1.0
        if redshift is None:
            raise XlenskinError("This cube has no redshift to scale the maps to; give one when opening it.")
        ratio = distance_ratio(self.lens_redshift, redshift, self.cosmology)
        if self.map_redshift is None:
            return ratio
        return ratio / distance_ratio(self.lens_redshift, self.map_redshift, self.cosmology)

    def differences(self, best: Gridded, footprint: Footprint, grid: Gridded) -> Iterator[tuple[bool, Array]]:
        """Whether they are deflections, and how the ensemble's members (m, 2, n) differ from `best`.

        They are compared on each member's own pixels, so that a coarser grid does not pass for an error.
        """
        places: dict[tuple[Any, ...], Array] = {}
        for part in self.ensemble:
            own = part.cut(footprint, ERROR_MARGIN * footprint.width, grid.step)
            if (key := (part.deflects, *own.shape, *own.to_pixel.flat)) not in places:
                points = own.points()
                there = best.at(points) if part.deflects else invariants(best.slopes(points))
                places[key] = np.where(best.knows(points), there, np.nan).reshape(2, *own.shape)
            yield part.deflects, Gridded(own.values - places[key], own.to_pixel).at(grid.points())

    def errors(self, best: Gridded, footprint: Footprint, grid: Gridded, inside: Array) -> Array:
        """Deflections (m, 2, n) whose outer products sum to the ensemble's covariance about `best`."""
        found = list(self.differences(best, footprint, grid))
        errors = [values for deflects, values in found if deflects] + [np.zeros((0, 2, inside.size))]
        if distortions := [values for deflects, values in found if not deflects]:
            shear = convergence_and_shear(best.slopes(points := grid.points()))[1]
            errors.append(deflections_from_distortions(np.concatenate(distortions), shear, points, inside))
        return np.concatenate(errors) * math.sqrt(self.weight)


class Placed(NamedTuple):
    deflections: Gridded  # (2, row, column), less their mean over the field
    modes: Gridded  # (k, 2, row, column)
    allowance: float
    description: str


class Anchor(NamedTuple):
    """The frame and the source for which a cluster was placed."""

    origin: SkyCoord
    redshift: float | None
    low: Array  # the field's corners, west and north
    high: Array

    @classmethod
    def of(cls, footprint: Footprint) -> Self:
        setup, outline = footprint.setup, footprint.outline
        return cls(sky_positions(setup, 0.0, 0.0), setup.redshift, outline.min(axis=1), outline.max(axis=1))

    def serves(self, footprint: Footprint) -> bool:
        """Data without a WCS are taken to be in that frame."""
        if footprint.setup.wcs is None:
            return True
        other = self.of(footprint)
        return bool(
            same_redshift(self.redshift, other.redshift)
            and self.origin.separation(other.origin).arcsec < SAME_ORIGIN
            and max(*self.low - other.low, *other.high - self.high) < footprint.pixel
        )


def pooled(teams: Sequence[Team]) -> list[Team]:
    if len({repr(team.best) for team in teams}) < max(2, len(teams)):
        raise XlenskinError("A pool needs at least two models, each of them once; give different teams'.")
    redshifts = [team.lens_redshift for team in teams if team.lens_redshift]
    if redshifts and np.ptp(redshifts) > SAME_CLUSTER * (1 + redshifts[0]):
        raise XlenskinError(
            f"These models' lenses are at the redshifts {redshifts}; pool those of one cluster."
        )
    return list(teams)


def describe(teams: Sequence[Team]) -> str:
    return " | ".join(
        team.description + (f", ensemble of {team.size}" if team.size else "") for team in teams
    )


def allowance_of(teams: Sequence[Team], usual: Array) -> Array:
    """The teams' in quadrature. The usual one is for a model whose error nothing else measures."""
    unmeasured = sum(team.allowance is None and not team.ensemble for team in teams)
    given = sum((team.allowance or 0) ** 2 for team in teams)
    return np.sqrt((given + (len(teams) < FEWEST_TEAMS) * unmeasured * usual**2) / len(teams))


def _error_grid(footprint: Footprint) -> Gridded:
    reach, side = ERROR_MARGIN * footprint.width, (1 + 2 * ERROR_MARGIN) * footprint.width
    step = side / np.clip(side / ERROR_STEP, *ERROR_SIDE)
    return north_up(footprint.outline.min(axis=1) - reach, footprint.outline.max(axis=1) + reach, step)


def _mean(cuts: Sequence[Gridded], factors: Sequence[float]) -> Gridded:
    """On the finest of their grids."""
    finest = min(cuts, key=lambda cut: cut.step)
    each = [cut.filled() if cut is finest else cut.at(finest.points()) for cut in cuts]
    total = sum(f * values.reshape(finest.values.shape) for f, values in zip(factors, each, strict=True))
    return Gridded(np.divide(total, len(cuts)), finest.to_pixel)


def place(teams: Sequence[Team], footprint: Footprint, scale: float) -> Placed:
    """The teams' mean about one field, and its error: their ensembles' mean variance, and their scatter."""
    factors = [team.factor(footprint.setup.redshift) for team in teams]
    coarsest = max((part.step for team in teams for part in team.ensemble), default=0.0)
    cuts = [team.best.cut(footprint, max(footprint.margin * footprint.width, 4 * coarsest)) for team in teams]
    cuts = [Gridded(cut.values[0], cut.to_pixel) for cut in cuts]
    mean, grid = _mean(cuts, factors), _error_grid(footprint)
    inside = footprint.contains(points := grid.points(), slack=grid.step / 2)

    changes = []
    for team, factor, cut in zip(teams, factors, cuts, strict=True):
        changes.append(factor * team.errors(cut, footprint, grid, inside) / math.sqrt(len(teams)))
        if len(teams) > 1:
            changes.append((factor * cut.at(points) - mean.at(points))[None] / math.sqrt(len(teams) - 1))
    modes = np.concatenate(changes).reshape(-1, 2, *grid.shape)
    modes = principal_modes(modes, inside.reshape(grid.shape)) if len(modes) else modes

    kappa, gamma = invariants(scale * mean.slopes(points[:, inside]))
    allowance = float(allowance_of(teams, np.median(usual_allowance(kappa, gamma))))
    words = f"here a median magnification of {1 / np.median(np.abs((1 - kappa) ** 2 - gamma**2)):.3g}"
    words += f", with an allowance of {100 * allowance:.0f} %" if allowance else ""
    shift = mean.at(footprint.outline).mean(axis=1)
    deflections = Gridded(mean.values - shift[:, None, None], mean.to_pixel)
    return Placed(deflections, Gridded(modes, grid.to_pixel), allowance, words)
