"""How likely it is that some islands of emission are the images of one source, and the rest are not.

The simple source is fitted to them through a lens, and then to each by itself. Neither fits to the noise,
so each island counts for no more than a bright one should. Lenses are weighed by what real ones are like.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse import csgraph

from ..core.common import Array, Values
from ..lens.critical import inverse_magnification
from ..lens.images import ImagePositions
from ..model.model import Model, main_lens, roles, trace
from ..observations.data import Data
from ..observations.emission import Emission
from ..observations.islands import touching
from .population import PopulationPrior, log_radius_prior
from .search import Effort, blind_trials, climbed
from .simple_source import Images, Misfit, binned, coarse_view, source_terms, unexplained
from .space import Space, resolve_priors
from .starts import allowed, data_scales, held_at_light, neutral_start
from .trials import lenses_from_images, searched_names, unplaced

QUICK = Effort(80, 3, ((6, 4), (2, 10)))
GRID = 36  # pixels along a side
PATTERNS = 5
FULL_POWER = 300.0  # the most (signal / noise)² that an island counts for: the simple source is good to 6 %
FREEDOM = 16.0  # of the Student's t that an island's misfit follows: some galaxies are far from simple
USUAL_SKY = 100.0  # arcsec²: one unrelated source is expected in so much, before the field is looked at
FORETOLD = 2.0  # ln of how much more narrowly two images place a third than one places a second
TOUCHING = 3.0  # ln of the odds that two islands which touch belong together
ALONE_TERMS = 6  # an unlensed galaxy has the simple source's terms up to the second order
FAINTEST_MIRRORED = 0.03  # of the light: with less of either parity, no counter-image has been seen
UNSEEN = 10.0  # ln of the odds against that
UNSEEN_BEHIND_GALAXY = 4.0  # the same where a lens galaxy is seen, whose light may hide it
CROWDED = 1.5  # arcsec: within this, a galaxy's own residuals and satellites are likelier than other sources
DARK_LENSES = 0.3  # the share that a continuum does not show where a brief search puts them: a guess


class Hypothesis(NamedTuple):
    log_odds: float  # against all islands being unrelated
    kept: tuple[int, ...]
    lens: Values
    predicted: tuple[int, ...]  # other islands that lie where this lens puts an image
    radius: float


class View(NamedTuple):
    """Some islands on otherwise empty sky."""

    images: Images
    lights: Array  # (island, n)
    nearest: Array  # (n,): the row of `lights` that each pixel belongs to

    def cost(self, residual: Array) -> float:
        """−ln L of a residual (n, pattern)."""
        misfits = np.bincount(self.nearest, np.sum(residual**2, axis=1))
        return float(FREEDOM / 2 * np.log1p(misfits / FREEDOM).sum())

    def alone(self) -> float:
        """The cost with each island a galaxy of its own."""
        images, design = self.images, []
        for light in self.lights:
            own = images.whitened * (light > 0)[:, None]
            spread = (
                ndimage.gaussian_filter(light.reshape(images.blur.rows.shape[2], -1), 0.5).ravel() + 1e-300
            )
            trials = [
                images.seen(source_terms(images.points, spread, size)[:ALONE_TERMS])
                for size in np.linspace(-1, 0.6, 5)
            ]
            design.append(min(trials, key=lambda shapes: np.sum(unexplained(own, shapes) ** 2)))
        return self.cost(unexplained(images.whitened, np.vstack(design)))


@dataclass(frozen=True, eq=False)
class Islands:
    """A field's islands, each scaled to the weight that it deserves."""

    data: Data
    emission: Emission
    labels: Array  # zero for those that are not considered
    count: int  # of all that were found

    @cached_property
    def power(self) -> Array:
        return np.bincount(self.labels.ravel(), self.emission.power.ravel())

    @cached_property
    def flux(self) -> Array:
        return np.bincount(self.labels.ravel(), self.emission.sharp.ravel())

    @cached_property
    def worth(self) -> Array:
        return self.power * FULL_POWER / (self.power + FULL_POWER)

    @cached_property
    def patterns(self) -> Array:
        """(pattern, row, column): the detected voxels in the islands' leading spectra."""
        lit = self.labels > 0
        spectra, number = (self.data.values * self.emission.voxels)[:, lit], self.labels[lit]
        level = np.sqrt(np.bincount(number, np.sum(spectra**2, axis=0)) / (self.worth + 1e-300))
        leading = np.linalg.svd(spectra / (level[number] + 1e-300), full_matrices=False)[0][:, :PATTERNS]
        patterns = np.zeros((leading.shape[1], *lit.shape))
        patterns[:, lit] = leading.T @ spectra
        return patterns

    @cached_property
    def spectra(self) -> Array:
        """(island, pattern): unit vectors."""
        sums = np.transpose([np.bincount(self.labels.ravel(), image.ravel()) for image in self.patterns])
        return sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-300)

    @cached_property
    def cores(self) -> dict[int, Array]:
        """The rows and columns (2, n) of each island's brighter part."""
        smooth = ndimage.gaussian_filter(self.emission.sharp, 1.0)
        own = {k: smooth * (self.labels == k) for k in range(1, self.power.size)}
        return {k: np.argwhere(image >= 0.15 * image.max()).T for k, image in own.items()}

    @cached_property
    def peaks(self) -> Array:
        """(island, 2) on the sky."""
        smooth = ndimage.gaussian_filter(self.emission.sharp, 1.0)
        at = ndimage.maximum_position(smooth, self.labels, range(self.power.size))
        return self.data.grid.sky(*np.transpose(at)).T

    def pixels(self, kept: tuple[int, ...]) -> Array:
        return np.hstack([self.cores[k] for k in kept])

    def with_ring(self, pixels: Array) -> Array:
        """And the corners of a ring through their middle, about a lens galaxy that is seen."""
        if self.emission.centre is None:
            return pixels
        centre = self.data.grid.pixel_of(self.emission.centre)[:, None]
        return np.hstack([pixels, centre + np.hypot(*(pixels - centre)).mean() * np.array([-1, 1])])

    def box(self, pixels: Array) -> tuple[slice, slice]:
        room = 0.1 * np.ptp(pixels, axis=1).max() + self.data.resolution + 1
        ends = np.array([pixels.min(axis=1) - room, pixels.max(axis=1) + room + 1])
        rows, columns = map(slice, *ends.clip(0, self.labels.shape).astype(int).tolist())
        return rows, columns

    def view(self, kept: tuple[int, ...], box: tuple[slice, slice]) -> View:
        labels, grid = self.labels[box], self.data.grid.cropped(*box)
        factor = math.ceil(math.sqrt(labels.size) / GRID)
        area, own = binned(np.ones(labels.shape), factor), np.equal.outer(kept, labels)
        parts = binned(own[:, None] * self.patterns[:, *box], factor) / area
        weights = np.sqrt(self.worth[list(kept)] / (np.sum(parts**2, axis=(1, 2, 3)) + 1e-300))
        # Each pixel is weighted as the nearest island is.
        nearest = np.argmin(
            [ndimage.distance_transform_edt(binned(pixels, factor) == 0) for pixels in own], 0
        )
        weight = (weights[nearest] * binned(self.data.region[box], factor) / area).ravel()
        lights = binned(own * self.emission.sharp[box], factor).reshape(len(kept), -1) * weights[:, None]
        points, blur = coarse_view(self.data.psf, grid, factor)
        whitened = (parts.sum(axis=0).reshape(len(self.patterns), -1) * weight).T
        return View(
            Images(points, lights.sum(axis=0) + 1e-300, blur, weight, whitened), lights, nearest.ravel()
        )

    @cached_property
    def touching(self) -> Array:
        return touching(self.labels)

    def log_prior_at(self, centre: Array) -> float:
        """Of a lens's centre, against any other in the field: lenses are galaxies, and most are seen."""
        if (light := self.emission.starlight) is None:
            return 0.0
        at = self.data.grid.pixel_of(centre)[:, None]
        return math.log(DARK_LENSES + (1 - DARK_LENSES) * ndimage.map_coordinates(light, at, order=1)[0])

    def log_prior(self, kept: tuple[int, ...], radius: float, overlap: Array) -> float:
        """What a lens of this size is worth before its misfit is counted.

        Past the first, an image need not be where it is by chance. Nor need it have a flux, a shape and a
        spectrum of its own, as far as it has an `overlap` with the others in the source.
        """
        sky = USUAL_SKY + np.count_nonzero(self.data.region) * self.data.grid.pixel_size**2
        unrelated = self.count - np.arange(len(kept) - 1)
        area = 8 * np.pi * (radius**2 + CROWDED**2 * (seen := self.emission.centre is not None))
        placed = -np.log(np.minimum(area * unrelated / sky, 3.0)).sum()
        placed += TOUCHING * (len(kept) - csgraph.connected_components(self.touching[np.ix_(kept, kept)])[0])
        placed += FORETOLD * np.sort(overlap)[:-2].sum()
        resolved = np.array([self.cores[k].shape[1] > 3 * (self.data.resolution**2 + 4) for k in kept])
        numbers = 1 + 3 * resolved + (len(self.patterns) > 1) * (2 + 2 * resolved)
        spared = overlap * numbers / 2 * np.log1p(self.worth[list(kept)] / FREEDOM)
        # A lens is observed because it is bright, which under a continuum only its flux shows.
        share = max(part[list(kept)].sum() / part[1:].sum() for part in (self.power, self.flux))
        # A galaxy that is seen is massive, and was noticed for its arcs.
        chosen = (1 + seen) * (log_radius_prior(radius) + math.log(share))
        return float(placed + spared.sum() - spared.max() + chosen)


def _overlaps(islands: Islands, kept: tuple[int, ...], model: Model, lens: Values) -> Array:
    """From zero to one: how well each island is cast back onto the likest of the others."""
    moments = []
    for k in kept:
        source = trace(model, lens, islands.data.grid.sky(*islands.cores[k]))
        weight = islands.emission.sharp[*islands.cores[k]] + 1e-300
        spread = np.cov(source, aweights=weight, bias=True) + np.eye(2) * islands.data.grid.pixel_size**2 / 4
        moments.append((np.average(source, 1, weight), spread))
    apart = np.array([[(a - b) @ np.linalg.solve(s + t, a - b) for b, t in moments] for a, s in moments])
    np.fill_diagonal(apart, np.inf)
    return np.exp(-apart.min(axis=1) / 4)


def _circle(model: Model, lens: Values, points: Array) -> tuple[Array, float]:
    """The lens's centre and Einstein radius; for a lens that has none, those of the images."""
    named, middle = roles(model, main_lens(model)), points.mean(axis=1)
    centre = np.array([lens[named[k]] if k in named else at for k, at in zip("xy", middle, strict=True)])
    if "einstein_radius" in named:
        return centre, lens[named["einstein_radius"]]
    return centre, float(np.hypot(*(points - centre[:, None])).mean()) + 1e-3


def _predicted(islands: Islands, kept: tuple[int, ...], model: Model, lens: Values) -> tuple[int, ...]:
    """The other islands that are cast back among these, with their spectrum and no brighter."""
    grid, brightness = islands.data.grid, islands.emission.sharp
    sources = {k: trace(model, lens, grid.sky(*pixels)) for k, pixels in islands.cores.items()}
    own = np.hstack([sources[k] for k in kept])
    middle = np.median(own, axis=1)[:, None]
    reach = np.quantile(np.hypot(*(own - middle)), 0.9) + grid.pixel_size
    top = brightness[*islands.pixels(kept)].max()
    return tuple(
        k
        for k, source in sources.items()
        if k not in kept
        and np.hypot(*(source - middle)).min() < reach
        and np.max(islands.spectra[list(kept)] @ islands.spectra[k]) > 0.6
        and brightness[*islands.cores[k]].max() < 2 * top
    )


def judge_group(islands: Islands, kept: tuple[int, ...], model: Model, given: Values) -> Hypothesis:
    """Search briefly for the lens that makes `kept` the images of one source."""
    data, pixels = islands.data, islands.pixels(kept)
    region = np.zeros(data.grid.shape, bool)
    region[box := islands.box(islands.with_ring(pixels))] = True
    priors = resolve_priors(model, data_scales(replace(data, region=region)))
    held = held_at_light(model, islands.emission, given)
    start = allowed(neutral_start(model, priors) | given, model, priors) | held
    priors = {name: prior for name, prior in priors.items() if name not in held}
    given = {name: start[name] for name in given if name in start}
    space = Space(model, priors, searched_names(model, unplaced(model, given)))
    images = islands.view(kept, box).images
    trials = blind_trials(images, model, priors, start, given, QUICK)
    if len(kept) > 2:
        marks = ImagePositions(positions=islands.peaks[list(kept)])
        trials += lenses_from_images(marks, model, priors, start, given, attempts=3)

    def judged(x: Array) -> Hypothesis:
        """On a field that has room for every image of this lens."""
        centre, radius = _circle(model, start | space.decode(x[:-1]), data.grid.sky(*pixels))
        corners = data.grid.pixel_of(centre)[:, None] + 1.2 * radius / data.grid.pixel_size * np.array(
            [-1, 1]
        )
        view = islands.view(kept, islands.box(np.hstack([pixels, corners])))
        misfit = Misfit(wider := view.images, model, space, start)
        x = misfit.improved(5, x)[1]
        lens, residual = start | space.decode(x[:-1]), misfit.residual(x)
        mirrored = inverse_magnification(partial(trace, model, lens), wider.points) < 0
        share = wider.light @ mirrored / wider.light.sum()
        unseen = UNSEEN if islands.emission.centre is None else UNSEEN_BEHIND_GALAXY
        odds = view.alone() - view.cost(residual) - unseen * (min(share, 1 - share) < FAINTEST_MIRRORED)
        odds += (
            PopulationPrior(model, space.priors).log_prior(lens) / 2
        )  # a brief climb ends on too odd a lens
        centre, radius = _circle(model, lens, data.grid.sky(*pixels))
        odds += islands.log_prior_at(centre)
        odds += islands.log_prior(kept, radius, _overlaps(islands, kept, model, lens))
        return Hypothesis(odds, kept, lens, _predicted(islands, kept, model, lens), radius)

    ends = climbed(Misfit(images, model, space, start), trials, QUICK.rounds)
    return max(map(judged, ends), key=lambda one: one.log_odds)
