"""Gas that moves too fast or too slowly, or has too wide or too narrow a line, from place to place."""

from collections.abc import Collection
from typing import ClassVar

import numpy as np

from ..core.common import Array, Values, weighted_sums
from ..disk.profile import BY_LOG_WIDTH, BY_VELOCITY
from ..evidence.brightness import SOURCE_PIXELS, source_map
from ..evidence.departures import Departure, Parcels, PriorTerm, Variables, Weights
from ..evidence.linear import Source
from ..evidence.problem import Problem
from ..evidence.scene import as_matrix
from ..model.kinematics import Gas, formula
from ..model.model import component
from ..source.regularisation import matern, vertex_areas
from .disc import CURVE_LENGTH, Thickness, pace, root_of


def _own_variance(problem: Problem, values: Values) -> float:
    """Of the line, without the instrument's."""
    return float(np.mean(formula(problem.model, "dispersion", values, problem.departures.radii) ** 2))


class DiscMap(Departure):
    """Values at the nodes of a mesh. A fit adds nodes where the data resolve them."""

    lengths: ClassVar[tuple[float, ...]]  # of its correlations, in standard deviations of the light
    FINE = 0.5  # against its size: how much neighbouring nodes differ by chance

    def count(self, problem: Problem, values: Values, free: Collection[str]) -> int:
        return min(self.nodes, len(problem.layout.vertices)) * problem.has_gas

    def _correlations(self, problem: Problem, values: Values) -> list[Array]:
        mesh = problem.departures.meshes[self.name]
        return [matern(mesh.points[: mesh.free], length) for length in self.lengths]

    def prior(self, problem: Problem, values: Values, count: int, size: float) -> list[PriorTerm]:
        """Further nodes bring a finer term, or the smooth ones would grow wild to give that detail."""
        terms = self._correlations(problem, values)
        roots = [root_of(term / len(terms)) for term in terms]
        if count > self.nodes:
            roots.append(np.sqrt((1 - self.nodes / count) / len(terms)) * self.FINE * np.eye(count))
        return [PriorTerm(np.arange(count), size * root) for root in roots]

    def _at_parcels(self, own: Array, parcels: Parcels) -> Array:
        return weighted_sums(*parcels.maps[self.name], own).take(parcels.plain.at.ray)

    def weights(self, source: Source, ray: Array) -> Weights:
        index, weight = source.lines.maps[self.name]
        return index.take(ray, 0), weight.take(ray, 0)

    def _in_km_per_s(self, draws: Array, width: Array) -> Array:
        return draws

    def variables(self, problem: Problem, values: Values, draws: Array) -> Variables:
        """On the source's grid, where light is detected."""
        points, light = source_map(problem, values, problem.solve(values), SOURCE_PIXELS)
        lines = problem.basis.sightlines(values, points[:, (lit := light > 0)])
        at, _, width = problem.basis.plain_gas(values, lines)
        width = np.bincount(at.ray, at.weight * width) / np.bincount(at.ray, at.weight)
        maps = self._in_km_per_s(as_matrix(*lines.maps[self.name], draws.shape[1]) @ draws.T, width[:, None])
        images, unit = np.full((2, lit.size), np.nan), {"units": "km/s"}
        images[:, lit] = maps[:, 0], maps[:, 1:].std(axis=1)
        value, error = ((("source_y", "source_x"), one.reshape(SOURCE_PIXELS, -1), unit) for one in images)
        rms = (), np.sqrt(np.average(maps[:, 0] ** 2, weights=light[lit])), unit
        return {f"{self.name}_departure{k}": v for k, v in (("", value), ("_error", error), ("_rms", rms))}


class VelocityMap(DiscMap):
    """Along the line of sight, in km/s."""

    name, size, unit, local = "velocity", 15.0, "km/s", BY_VELOCITY
    nodes, lengths = 50, (0.5, 1.6)
    KNOTS = 1 / 15  # per km/s: at the usual size, a knot strays by the whole spread along its line of sight

    def _at_nodes(self, problem: Problem, values: Values) -> Array:
        """(3, node): the radius against the reach, the azimuth, and the line's width."""
        basis, mesh = problem.basis, problem.departures.meshes[self.name]
        frame = basis.maps_frame(values)
        source = np.linalg.solve(frame[:, :2], mesh.points[: mesh.free].T - frame[:, 2:])
        at, _, width = basis.plain_gas(values, basis.sightlines(values, source))
        (met, first), found = np.unique(at.ray, return_index=True), np.zeros((3, mesh.free))
        parts = at.radius / problem.departures.reach, np.arctan2(at.outward, at.projection), width
        found[:, met] = np.array(parts)[:, first]
        return found

    def _correlations(self, problem: Problem, values: Values) -> list[Array]:
        """Twofold streaming adds first and third harmonics of one size (Schoenmakers et al. 1997).

        The first mimics rotation, so seeing the third must widen the curve's error.
        """
        radius, azimuth, _ = self._at_nodes(problem, values)
        turn, rise = azimuth[:, None] - azimuth, np.tanh(radius / 0.15)
        harmonics = (np.cos(turn) + np.cos(3 * turn)) / 2 * np.outer(rise, rise)
        (turbulence, wide), share = super()._correlations(problem, values), pace(problem, values) ** 2
        return [turbulence, share * wide, share * matern(radius[:, None], CURVE_LENGTH) * harmonics]

    def prior(self, problem: Problem, values: Values, count: int, size: float) -> list[PriorTerm]:
        """In a thick disc, a knot may lie anywhere along its line of sight, with the speed found there."""
        terms = super().prior(problem, values, count, size)
        if (height := problem.departures.coefficients.get(Thickness.name)) is None:
            return terms
        thin = problem.nudged(Thickness.name, 0, -height[0])
        widths = [self._at_nodes(own, values)[2] for own in (problem, thin)]
        spread = np.sqrt((widths[0] ** 2 - widths[1] ** 2).clip(0.01))
        knots = root_of(super()._correlations(problem, values)[0])
        return [*terms, PriorTerm(np.arange(count), self.KNOTS * size * spread[:, None] * knots)]

    def gas(self, own: Array, gas: Gas, parcels: Parcels) -> Gas:
        return gas._replace(velocity=gas.velocity + self._at_parcels(own, parcels))


class Stirring(Departure):
    """The variance, in km²/s², of the velocities that are too fine for the velocity map to follow.

    They widen the line as a dispersion does. A map that is rough from node to node goes on being so between
    them, so the fainter the data, the higher the dispersion would come out without this.
    """

    name, size = "stirring", 1.0

    def count(self, problem: Problem, values: Values, free: Collection[str]) -> int:
        return int(problem.has_gas and component(problem.model, "dispersion") is not None)

    def prior(self, problem: Problem, values: Values, count: int, size: float) -> list[PriorTerm]:
        """Its size is the mean square step between neighbouring nodes of the map, over the light.

        Where that would pass the line's own variance the data could not hold it, and it would run away.
        """
        departures, steps = problem.departures, 0.0
        if (mesh := departures.meshes.get(VelocityMap.name)) and departures.nodes:
            inner, own = mesh.triangles[(mesh.triangles < mesh.free).all(axis=1)], departures.coefficients
            light = departures.nodes.layout.amplitude[inner].mean(axis=1)
            steps = 2 * light @ own[VelocityMap.name][inner].var(axis=1, ddof=1) / (light.sum() + 1e-300)
        steps = min(steps, _own_variance(problem, values) / 2)
        return [PriorTerm(np.arange(1), np.array([[size * (steps + 1)]]), positive=True)]

    def values(self, own: Array, reach: float) -> Values:
        return {self.name: float(own[0])}


class DispersionMap(DiscMap):
    """ln of a factor on the line's width."""

    name, size, local = "dispersion", 0.15, BY_LOG_WIDTH
    nodes, lengths = 30, (0.7,)
    LEAST_OWN = 0.3  # of the line's variance: a dispersion that seems far less is too ill measured to say so

    def _correlations(self, problem: Problem, values: Values) -> list[Array]:
        """Its mean over the light is the curve's to give, and is what papers call the dispersion."""
        mesh, nodes = problem.departures.meshes[self.name], problem.departures.nodes
        assert nodes is not None
        light = vertex_areas(mesh) * nodes.layout.amplitude[: mesh.free]
        # Not quite all of it, since the prior must have an inverse.
        less_mean = np.eye(mesh.free) - 0.9 * light / light.sum()
        # Only the gas's own part of the line's width varies, and not the instrument's.
        own = _own_variance(problem, values)
        less_mean *= max(own / (own + problem.data.instrumental**2 + 1e-9), self.LEAST_OWN)
        return [less_mean @ term @ less_mean.T for term in super()._correlations(problem, values)]

    def gas(self, own: Array, gas: Gas, parcels: Parcels) -> Gas:
        return gas._replace(dispersion=gas.dispersion * np.exp(self._at_parcels(own, parcels)))

    def _in_km_per_s(self, draws: Array, width: Array) -> Array:
        return width * np.expm1(draws)
