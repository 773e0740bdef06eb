"""The model's derivatives along its parameters and its departures, and the Gauss–Newton model of ln E."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import NamedTuple, Self

import numpy as np

from ..core.common import Array, Values, kernel
from ..core.parallel import map_tasks
from ..disk.profile import BY_LOG_WIDTH, BY_VELOCITY
from ..response.operators import Response
from ..response.patches import Parts
from ..source.mesh import cell_means
from .departures import STEP
from .images import Scene
from .prediction import disc_light, structure_maps, structure_modes
from .problem import Problem, Solution, summed
from .terms import Sightlines

Probe = Callable[[], Array]  # it makes a whitened image (channel, pixel)


class Linearised(NamedTuple):
    """−χ²/2 near a point, with the source free to readjust: along some probes, then along the departures."""

    solution: Solution
    gradient: Array
    curvature: Array


@kernel
def _difference(after: Array, before: Array, step: float, out: Array) -> None:
    for i in range(len(after)):
        for k in range(after.shape[1]):
            out[i, k] = (after[i, k] - before[i, k]) / step


class Source(NamedTuple):
    """The most probable source, and its light in the cells."""

    problem: Problem  # with it as the reference
    values: Values
    solution: Solution
    maps: Array  # (vertex, n): δ is a sum of these
    spectra: Array  # (channel, n): theirs
    lines: Sightlines
    light: Array  # (channel + n, cell): the disc's, and then each map's

    @classmethod
    def of(cls, problem: Problem, values: Values) -> Self:
        solution = problem.solve(values)
        problem, structure = problem.changed(reference=solution.coefficients), solution.sums.structure
        if structure.size and problem.marginalised:
            structure = structure_modes(problem, values, solution, all_modes=False)
        maps, spectra = structure_maps(problem, structure)
        light = np.vstack(
            [disc_light(problem, values, solution.coefficients), problem.lensed_maps(values, maps)]
        )
        return cls(problem, values, solution, maps, spectra, problem.sightlines(values), light)

    def whitened(self, response: Response, light: Array) -> Array:
        """(channel, pixel), from rows like its own `light`. Those of the maps may be left out."""
        data, images = self.problem.data, response.of_cells(self.problem.cells, light)
        found = data.in_blocks(images[: len(data.edges)])
        if len(images) > len(found):
            found += self.spectra.astype(found.dtype) @ images[len(found) :]
        return np.multiply(found, data.output_weight, out=found, casting="same_kind")

    def _change(self, problem: Problem, values: Values, lines: Sightlines, step: float) -> Array:
        """Of `light`, over the `step`. The difference is taken in cells, where precision is double."""
        parts = [disc_light(problem, values, self.solution.coefficients, lines)]
        if lines is not self.lines and self.maps.size:
            in_cells = problem.rays.area, problem.cell_of_ray, problem.cells.size
            parts.append(cell_means(self.maps, lines.vertex, lines.weight, *in_cells))
        change, first = np.empty((sum(map(len, parts)), self.light.shape[1]), problem.data.matrix_dtype), 0
        for part in parts:
            own, first = slice(first, first + len(part)), first + len(part)
            _difference(part, self.light[own], step, change[own])
        return change

    def slope(self, problem: Problem, values: Values, step: float) -> Array:
        """The whitened model's derivative, from a `problem` and `values` that lie a small `step` away."""
        lines = problem.changed().sightlines(values)  # a copy, whose memory no other task overwrites
        return self.whitened(self.problem.data.response, self._change(problem, values, lines, step))

    def deflection_probes(self, deflections: Sequence[Callable[[Array], Array]]) -> list[Probe]:
        """−∇s · δα (Koopmans 2005) for many further deflections, each a function of image positions (2, n).

        Each loses the part that only moves, stretches or turns the source, which the source can follow.
        """
        problem, basis, values = self.problem, self.problem.basis, self.values
        moved = (basis.sightlines(values, self.lines.source - STEP * unit[:, None]) for unit in np.eye(2))
        west, north = (self._change(problem, values, lines, STEP) for lines in moved)
        points = np.hstack([problem.data.blur.cells.points()[:, problem.cells], problem.layout.anchors])
        affine, count = np.vstack([basis.trace(values, points), np.ones(points.shape[1])]), problem.cells.size
        weighted = affine[:, count:] * problem.layout.amplitude
        to_affine = np.linalg.solve(weighted @ affine[:, count:].T, weighted).T

        def image(deflection: Callable[[Array], Array]) -> Array:
            bend = np.asarray(deflection(points))
            bend = (bend - bend[:, count:] @ to_affine @ affine)[:, :count].astype(west.dtype)
            return self.whitened(problem.data.response, west * bend[0] + north * bend[1])

        return [partial(image, deflection) for deflection in deflections]


def _local_slopes(source: Source, scene: Scene) -> tuple[Parts, ...]:
    """The images of moving or widening the line at each node of a map, and at each knot of a curve."""
    problem, data, emitters, found = source.problem, source.problem.data, scene.emitters, []
    brightness = emitters.brightness(source.solution.coefficients)[:, None]
    for along in (BY_VELOCITY, BY_LOG_WIDTH):
        parts, count = [], 0
        for kind, own in problem.departures:
            if kind.local == along and kind.is_local(source):
                index, weight = kind.weights(source, emitters.ray)
                parts.append((index + count, weight * brightness))
                count += own.size
        if parts:
            index, weight = map(np.hstack, zip(*parts, strict=True))
            profiles = data.in_blocks(emitters.profiles(data.edges, data.response.dtype, along))
            tolerance = np.full(count, data.tolerance())
            found.append(problem.parts(emitters.ray, index.astype(np.int32), weight, profiles, tolerance))
    return tuple(found)


def _stacked(images: list[Array]) -> Array:
    """(channel, n, pixel). It empties the list as it goes, so that a large cube's are not held twice."""
    stack = np.empty((len(images[0]), len(images), images[0].shape[1]), images[0].dtype)
    while images:
        stack[:, len(images)] = images.pop()
    return stack


class Jacobian(NamedTuple):
    """The whitened model's derivatives: whole images, and then the scene's local `slopes`."""

    source: Source
    scene: Scene
    images: Array | None  # (channel, n, pixel)

    @classmethod
    def of(cls, source: Source, probes: Sequence[Probe], *, departing: bool) -> Self:
        """Along some probes, and then, if `departing`, along every coefficient of the departures."""
        scene, probes = source.problem.scene(source.values), list(probes)
        if departing:
            whole = ((kind, own.size) for kind, own in source.problem.departures if not kind.is_local(source))
            probes += [partial(kind.slope, source, k) for kind, count in whole for k in range(count)]
            scene = scene._replace(slopes=_local_slopes(source, scene))
        return cls(source, scene, _stacked(map_tasks(call, probes)) if probes else None)

    def linearised(self) -> Linearised:
        problem, values, solution, *_ = self.source
        left = problem.marginal(values, summed(self.scene, self.images).normal).normal
        return Linearised(solution, left[0, 1:], left[1:, 1:])
