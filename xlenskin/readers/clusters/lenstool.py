"""A team's model from Lenstool's own files."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import FK5, SkyCoord

from ...core.common import Array, as_number
from ...core.errors import XlenskinError
from ...lens.clumps import Clumps, deflections, on_grid
from ...lens.gridded import Gridded
from . import checks
from .footprint import Footprint
from .lenstool_chain import Population, versions
from .lenstool_par import Block, Reference, cosmology_of, merged, read_blocks
from .lenstool_potentials import USE_MAPS, Potential, Scales, clumps_of, in_arcseconds, listed, members
from .maps import invariants
from .model import Team, same_redshift

COARSEST_STEP, MOST_ACROSS = 0.1, 400  # of a cut-out: arcseconds, and pixels across the field
BEST_NODES, CHANGE_NODES = 14, 6
WORST_PLACING = 0.1  # arcsec
FARTHEST = 1800.0  # arcsec from the reference: a position beyond is taken for a mistake
OVERVIEW = np.linspace(-120, 120, 301)  # arcsec about the reference


@dataclass(frozen=True, eq=False, repr=False)
class Potentials:
    """The best model, or else its chain: the clumps that differ from `best`, with it as their version 0."""

    reference: Reference
    clumps: tuple[Clumps, ...]
    count: int = 1
    best: "Potentials | None" = None

    deflects = True
    step = 0.0

    def __repr__(self) -> str:
        content = b"".join(np.asarray(part).tobytes() for group in self.clumps for part in group)
        return f"Potentials({self.reference}, {hashlib.sha256(content).hexdigest()})"

    def _offsets(self, sky: SkyCoord) -> Array:
        """Lenstool has no frame: its maps say FK5, whatever the images were in. ICRS is within 0.03″."""
        sky = sky if sky.is_equivalent_frame(FK5()) else sky.icrs
        return self.reference.offsets(sky.ra.deg, sky.dec.deg)

    def _on_grid(self, west: Array, north: Array) -> Array:
        if self.best is None:
            return np.sum([on_grid(group, west, north, BEST_NODES) for group in self.clumps], axis=0)
        found = np.sum([on_grid(group, west, north, CHANGE_NODES) for group in self.clumps], axis=0)
        return self.best._on_grid(west, north) + found[1:] - found[0]

    def _at(self, points: Array) -> Array:
        found = np.sum([deflections(group, points) for group in self.clumps], axis=0)
        return found if self.best is None else self.best._at(points) + found[1:] - found[0]

    def cut(self, footprint: Footprint, reach: float, step: float = 0.0) -> Gridded:
        """Every node of a coarse grid is one of the fine grid's, so the two agree even in a galaxy's core."""
        affine, miss = footprint.affine(outline := self._offsets(footprint.sky))
        if (distance := np.hypot(*outline).min()) > FARTHEST:
            raise XlenskinError(
                f"The data lie {distance / 3600:.2g}° from the reference of the cluster's model; check both."
            )
        if miss > WORST_PLACING:
            raise XlenskinError("The field is too wide for Lenstool's flat sky; cut the arc out of the cube.")
        fine = max(min(footprint.pixel / 2, COARSEST_STEP), footprint.width / MOST_ACROSS)
        step = fine * max(1, int(step / fine))
        low = np.floor((outline.min(axis=1) - reach) / step) - 2
        high = np.ceil((outline.max(axis=1) + reach) / step) + 3
        values = self._on_grid(*(step * np.arange(*ends) for ends in zip(low, high, strict=True)))
        values = np.einsum("ij,mjrc->mirc", np.linalg.inv(affine[:, :2]), values)
        return Gridded(values, (affine / step - np.outer(low, [0, 0, 1]))[::-1])

    def distortions(self, sky: SkyCoord) -> Array:
        points, step = self._offsets(sky), 1e-4
        changes = [self._at(points + d[:, None]) - self._at(points - d[:, None]) for d in step * np.eye(2)]
        found = invariants(np.stack(changes, axis=2) / (2 * step))
        return np.where(np.hypot(*points) < FARTHEST, found, np.nan)

    def overview(self) -> tuple[Array, float]:
        step = OVERVIEW[1] - OVERVIEW[0]
        values = np.sum([on_grid(group, OVERVIEW, OVERVIEW, CHANGE_NODES) for group in self.clumps], axis=0)[
            0
        ]
        return np.stack(np.gradient(values, step, axis=(2, 1)), axis=1).reshape(2, 2, -1), step**2


def _check_final(runmode: Block, grid: Block) -> None:
    if "inverse" in runmode.lines and runmode.lines["inverse"].numbers(1)[0]:
        raise XlenskinError(
            f"{runmode.lines['inverse'].place}: this file starts an optimisation, so its values are guesses. "
            "Give the best.par that came of it, or remove that line if they are final."
        )
    if grid.number("nmsgrid", 0) and grid.number("nmsgrid") < grid.number("nlens", 0):
        raise XlenskinError(
            f"{grid.place} has a multiscale grid (nmsgrid), which is not supported. {USE_MAPS}"
        )


def _lens_redshift(potentials: list[Potential], path: Any) -> float:
    if not potentials:
        raise XlenskinError(f"{path} has no potential; give Lenstool's best.par.")
    if (redshift := float(np.median([potential.values["z_lens"] for potential in potentials]))) <= 0:
        raise XlenskinError(f"{path} has a z_lens of {redshift:g}; give the cluster's redshift.")
    for name, place, values in potentials:
        if not same_redshift(redshift, values["z_lens"]):
            raise XlenskinError(
                f"{place}: potential {name} is at z = {values['z_lens']:g} and the cluster at {redshift:g}. "
                "A second lens plane is not supported. Have Lenstool write its deflection maps for the "
                "source's redshift, and read those with DeflectionMap.from_fits and map_redshift=."
            )
    return redshift


def read_lenstool(path: Any, chain: Any, mag0: Any, allowance: float | None) -> Team:
    blocks = read_blocks(path)
    runmode, grid, universe = (merged(blocks, kind, path) for kind in ("runmode", "grid", "cosmology"))
    _check_final(runmode, grid)
    if "reference" not in runmode.lines:
        raise XlenskinError(f"{path} has no place on the sky; add 'reference 3 RA Dec' to its runmode block.")
    reference, cosmology = Reference.read(runmode.lines["reference"]), cosmology_of(universe)
    potentials, populations = [listed(block) for block in blocks if block.kind == "potential"], []
    for block in (block for block in blocks if block.kind == "potfile"):
        first = len(potentials)
        potentials += members(block, Path(path).expanduser().parent, reference, cosmology)
        populations.append(Population(list(range(first, len(potentials))), block.number("mag0", 17)))
    redshift, doubts = _lens_redshift(potentials, path), []
    if 0 < (count := int(grid.number("nlens", 0))) < len(potentials):
        doubts.append(
            f"The cluster's model has {len(potentials)} potentials, but its nlens is {count}, so the last "
            f"{len(potentials) - count} are left out, as Lenstool leaves them. Raise nlens to use them."
        )
        potentials = potentials[:count]
        populations = [one._replace(places=[k for k in one.places if k < count]) for one in populations]
    scales = Scales.at(redshift, cosmology)
    potentials = [in_arcseconds(potential, reference, scales) for potential in potentials]
    best, ensemble = Potentials(reference, clumps_of(potentials, scales)), []
    if chain is not None:
        stars = [] if mag0 is None else [as_number(one, "", "mag0") for one in np.ravel(mag0).tolist()]
        varied, draws = versions(potentials, [one for one in populations if one.places], chain, scales, stars)
        changing = tuple(group for group in clumps_of(varied, scales) if group.versions > 1)
        ensemble = [Potentials(reference, changing, draws, best)]
    team = Team(best, tuple(ensemble), redshift, None, cosmology, allowance, doubts=tuple(doubts))
    words = f"Lenstool's model of a lens at z = {redshift:g}, {len(potentials)} potential"
    words += "s" * (len(potentials) > 1)
    return replace(team, description=f"{words}, {checks.einstein_words(team, *best.overview())}")
