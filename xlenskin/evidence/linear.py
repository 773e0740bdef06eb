"""The model's slopes along its parameters and its departures, and the evidence that is linear in them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.common import Array, Values, kernel
from ..core.parallel import map_tasks
from ..disk.profile import BY_LOG_WIDTH, BY_VELOCITY
from ..observations.data import Block
from ..response.operators import Response
from ..response.patches import Parts
from .departures import GLOBAL_KINDS, VELOCITY_KINDS, WIDTH_KINDS
from .images import Scene, tile_images
from .problem import Problem, Solution
from .scene import Emitters
from .terms import ImageTerm, Sightlines

NUDGE = 1e-6  # the step that differentiates the model
PSF_NUDGE = 0.02  # a PSF is tabulated to 1e-4, so its step is longer
FAINTEST_MODE = 0.1  # (signal / noise)² a priori: fainter departures are held still while sampling

Nudged = tuple[Values, float] | Array  # parameters after a small step, and its length; or a whitened image


class Linearised(NamedTuple):
    """−χ²/2 near a point, with the source free to readjust: along some nudges, then along the departures."""

    solution: Solution
    gradient: Array
    curvature: Array


@kernel
def _difference(after: Array, before: Array, step: float, out: Array) -> None:
    for i in range(len(after)):
        for k in range(after.shape[1]):
            out[i, k] = (after[i, k] - before[i, k]) / step


class _Source(NamedTuple):
    """The most probable source, and its light in the cells."""

    problem: Problem  # centred on it
    values: Values
    coefficients: Array
    maps: Array  # (vertex, n): δ is a sum of these
    amounts: Array  # (channel, n)
    lines: Sightlines
    light: Array  # (channel + n, cell): the disc's, and then each map's

    def whitened(self, response: Response, light: Array) -> Array:
        """(channel, pixel), from rows like its own `light`. Those of the maps may be left out."""
        data, images = self.problem.data, response.of_cells(self.problem.cells, light)
        found = data.in_blocks(images[: len(data.edges)])
        if len(images) > len(found):
            found += self.amounts.astype(found.dtype) @ images[len(found) :]
        return np.multiply(found, data.output_weight, out=found, casting="same_kind")

    def slope(self, problem: Problem, values: Values, step: float) -> Array:
        """The whitened model's derivative. The difference is taken in cells, where precision is double."""
        # A memory of its own, since other threads nudge the same problem.
        problem = problem.centred_on(problem.reference)
        parts = [problem.disc_light(values, self.coefficients)]
        if problem.sightlines(values) is not self.lines:
            parts.append(problem.lensed_maps(values, self.maps))
        change, first = np.empty((sum(map(len, parts)), self.light.shape[1]), problem.data.matrix_dtype), 0
        for part in parts:
            own, first = slice(first, first + len(part)), first + len(part)
            _difference(part, self.light[own], step, change[own])
        return self.whitened(self.problem.data.response, change)


def _most_probable(problem: Problem, values: Values, solution: Solution) -> tuple[_Source, Scene]:
    problem = problem.centred_on(coefficients := solution.coefficients)
    scene, structure = problem.scene(values), solution.sums.structure
    if structure.size and problem.joint:
        structure = problem.sums(scene._replace(coefficients=None)).structure
    maps, amounts = problem.structure_maps(structure)
    light = np.vstack([problem.disc_light(values, coefficients), problem.lensed_maps(values, maps)])
    return _Source(problem, values, coefficients, maps, amounts, problem.sightlines(values), light), scene


def moved(problem: Problem, place: int | slice, step: float | Array) -> Problem:
    """With some of the departures' amounts changed."""
    departures = problem.assumptions.departures
    vector = departures.vector.copy()
    vector[place] += step
    return problem.departed(departures.at(vector))


def _slope(source: _Source, along: Nudged | int) -> Array:
    """Along a nudge of the parameters, or along one of the departures' amounts."""
    if isinstance(along, np.ndarray):
        return along.astype(source.problem.data.matrix_dtype, copy=False)
    if not isinstance(along, int):
        return source.slope(source.problem, *along)
    if along < len(source.problem.assumptions.departures.psf_change):
        seen = (moved(source.problem, along, step).data.response for step in (PSF_NUDGE, -PSF_NUDGE))
        wider, narrower = (source.whitened(response, source.light) for response in seen)
        return (wider - narrower) / (2 * PSF_NUDGE)
    return source.slope(moved(source.problem, along, NUDGE), source.values, NUDGE)


def _line_slopes(source: _Source, emitters: Emitters) -> tuple[Parts, ...]:
    """The images of moving or widening the line at each node of a map, and at each knot of a curve."""
    problem, values = source.problem, source.values
    departures, data = problem.assumptions.departures, problem.data
    if emitters.velocity is None:
        return ()
    lines, brightness = problem.sightlines(values), emitters.brightness(source.coefficients)[:, None]

    def weights(kind: str) -> tuple[Array, Array]:
        if kind in lines.maps:
            index, weight = lines.maps[kind]
            return index.take(emitters.ray, 0), weight.take(emitters.ray, 0)
        # A change of all the knots shows how much each parcel heeds the curve.
        plain = problem.basis.plain_gas(values, lines)
        other = moved(problem, departures.places[kind], NUDGE).basis.plain_gas(values, lines)
        change = other.velocity - plain.velocity
        change = change if kind in VELOCITY_KINDS else np.log(other.dispersion / plain.dispersion)
        index, weight = departures.on_spline(kind, plain.at.radius)
        return index, weight * (change / NUDGE / (weight.sum(axis=1) + 1e-12))[:, None]

    found = []
    for kinds, along in ((VELOCITY_KINDS, BY_VELOCITY), (WIDTH_KINDS, BY_LOG_WIDTH)):
        parts, count = [], 0
        for kind in (kind for kind in kinds if kind in departures.amounts):
            index, weight = weights(kind)
            parts.append((index + count, weight * brightness))
            count += departures.amounts[kind].size
        if parts:
            index, weight = map(np.hstack, zip(*parts, strict=True))
            profiles = data.in_blocks(emitters.profiles(data.edges, data.response.dtype, along))
            found.append(
                problem.parts(
                    emitters.ray, index.astype(np.int32), weight, profiles, np.full(count, data.tolerance())
                )
            )
    return tuple(found)


def _stacked(images: list[Array]) -> Array:
    """(channel, n, pixel). It empties the list as it goes, so that a large cube's are not held twice."""
    stack = np.empty((len(images[0]), len(images), images[0].shape[1]), images[0].dtype)
    while images:
        stack[:, len(images)] = images.pop()
    return stack


def _slopes(
    source: _Source, scene: Scene, nudged: Sequence[Nudged], departing: bool
) -> tuple[Scene, Array | None]:
    amounts = source.problem.assumptions.departures.amounts if departing else {}
    steps: list[Nudged | int] = [*nudged, *range(sum(amounts[k].size for k in GLOBAL_KINDS if k in amounts))]
    probes = _stacked(map_tasks(partial(_slope, source), steps)) if steps else None
    return scene._replace(slopes=_line_slopes(source, scene.emitters) if amounts else ()), probes


def _quadratic(source: _Source, scene: Scene, probes: Array | None) -> tuple[Array, Array]:
    problem = source.problem
    left = problem.marginal(source.values, problem.sums(scene, probes).normal).normal
    return left[0, 1:], left[1:, 1:]


def linearised(problem: Problem, values: Values, nudged: Sequence[Nudged], *, departing: bool) -> Linearised:
    """Without `departing`, the departures are held as they are."""
    solution = problem.solve(values)
    source, scene = _most_probable(problem, values, solution)
    return Linearised(solution, *_quadratic(source, *_slopes(source, scene, nudged, departing)))


class DeparturePrior(NamedTuple):
    """A Gaussian, and what the determinants' slope adds to ln E."""

    covariance: Array = np.empty((0, 0))
    tilt: Array = np.empty(0)  # d ln E / d amounts that the slopes of the model do not show
    log_volume: float = 0.0  # what the uncertainty of the strengths adds to ln E
    # Other meshes, and other strengths, move the parameters by about this much. Each shift is one more image
    # with a unit prior.
    shifts: tuple[Values, ...] = ()
    shift_tilt: Array = np.empty(0)
    mean: Array | float = 0.0


def _combined(scene: Scene, probes: Array | None, weights: Array, block: Block) -> Array:
    """(channel, n, pixel): the probes and the slopes, added with `weights` (image, n)."""
    scene, first = scene._replace(coefficients=None), 0 if probes is None else probes.shape[1]
    weights, response = weights.astype(scene.light.dtype), scene.data.response
    if probes is None:
        found = np.zeros((len(block.weight), weights.shape[1], response.size), weights.dtype)
    else:
        found = weights[:first].T @ probes[block.channels]
    for tile in response.tiles if scene.slopes else ():
        rows, owner, amounts = tile_images(scene, tile, block.channels, first)
        for sums, amount, weight in zip(
            found[:, :, tile.outputs], amounts, block.weight[:, tile.outputs], strict=True
        ):
            lit = np.flatnonzero(amount)
            sums += weights[owner[lit]].T * amount[lit] @ rows[lit, : weight.size] * weight
    return found


def with_departures_free(problem: Problem, values: Values, prior: DeparturePrior) -> Problem:
    """The problem that integrates the departures out, with their images as they are at `values`."""
    vector, count = problem.assumptions.departures.vector, len(prior.shifts)
    if not vector.size + count:
        return problem
    scatter = [(values | {k: values[k] + NUDGE * v for k, v in s.items()}, NUDGE) for s in prior.shifts]
    source, scene = _most_probable(problem, values, problem.solve(values))
    scene, probes = _slopes(source, scene, scatter, True)
    gradient, curvature = _quadratic(source, scene, probes)

    root = linalg.block_diag(np.eye(count), np.linalg.cholesky(prior.covariance))
    power, axes = np.linalg.eigh(root.T @ curvature @ root)
    modes, kept = root @ axes, power > FAINTEST_MODE
    here = axes.T @ np.linalg.solve(root, np.r_[np.zeros(count), vector - prior.mean])
    mean = modes.T @ np.r_[prior.shift_tilt, prior.tilt] - here
    # The faint modes are integrated out once, here.
    drive, precision = (modes.T @ gradient + mean)[~kept], 1 + power[~kept].clip(0)
    constant = mean[kept] @ mean[kept] - here @ here + np.sum(drive**2 / precision - np.log(precision))
    images = problem.data.map_channels(partial(_combined, scene, probes, modes[:, kept]))
    products = np.sum([(exact := channel.astype(float)) @ exact.T for channel in images], axis=0)
    faint = modes[count:, ~kept]
    amounts = vector + faint @ (drive / precision), modes[count:, kept], faint / np.sqrt(precision)
    following = modes[:count, kept], (mean + here)[kept]
    term = ImageTerm(images, products, mean[kept], constant / 2 + prior.log_volume, *amounts, *following)
    return problem.with_image_term(term)
