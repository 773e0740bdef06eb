"""The source as a linear model: what each coefficient puts along each line of sight.

The coefficients are those of each term in turn: the mesh's vertices, the rings, and any outflow or companion.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.common import Array, Values, weighted_sums
from ..disk.additions import Emitter
from ..disk.geometry import Crossings
from ..disk.profile import SHARE, add_lines, channel_shares
from ..model.kinematics import Gas, gas
from ..model.model import Model, component, parts_of, placed, trace
from ..observations.data import REFERENCE_WIDTH
from ..source.layout import Layout, apply_affine, following_frame
from ..source.mesh import Mesh, interpolation, triangulate
from .departures import Departures
from .terms import BrightnessMap, OwnLight, RingsOfLight, Sightlines, Term


class Emitters(NamedTuple):
    """Parcels of gas: one for each meeting of a line of sight with the disc."""

    ray: Array
    lights: list[tuple[slice, Array, Array]]  # for each term: its coefficients' place, then its `light`
    velocity: Array | None  # None without a disc: every channel is then lit alike
    dispersion: Array | None

    @property
    def coefficient(self) -> Array:
        """(n, k): the coefficients that light each."""
        return np.hstack([index + place.start for place, index, _ in self.lights], dtype=np.int32)

    @property
    def weight(self) -> Array:
        return np.hstack([weight for *_, weight in self.lights])

    def profiles(self, edges: Array, dtype: Any = float, kind: int = SHARE) -> Array:
        """(channel, parcel): what a brightness of one gives between `edges`, or that `kind` of its slope."""
        if self.velocity is None or self.dispersion is None:
            return np.ones((len(edges), self.ray.size), dtype)
        shares = np.empty((len(edges), self.ray.size), dtype)
        channel_shares(self.velocity, self.dispersion, edges, kind, shares)
        shares *= (REFERENCE_WIDTH / np.diff(edges)).astype(dtype)
        return shares

    def light(self, brightness: Array, cell: Array, cells: int, edges: Array) -> Array:
        """(channel, cell): the sum of each parcel's brightness times its profile."""
        light = np.zeros((len(edges), cells))
        if self.velocity is None or self.dispersion is None:
            light += np.bincount(cell, brightness, cells)
        else:
            add_lines(self.velocity, self.dispersion, REFERENCE_WIDTH * brightness, cell, edges, light)
        return light

    def brightness(self, coefficients: Array) -> Array:
        first, *others = (
            weighted_sums(index, weight, coefficients[own]) for own, index, weight in self.lights
        )
        return sum(others, first)


def as_matrix(index: Array, weight: Array, columns: int) -> sparse.csr_array:
    """The sparse matrix whose row r has weight[r, k] in column index[r, k]."""
    starts = np.arange(0, index.size + 1, index.shape[1])
    return sparse.csr_array((weight.ravel(), index.ravel(), starts), shape=(len(index), columns))


@dataclass(frozen=True, eq=False)
class SourceBasis:
    model: Model
    layout: Layout
    kpc_per_arcsec: float
    instrumental: float
    regularisation: str = "gradient"
    departures: Departures = field(default_factory=Departures)

    @cached_property
    def mesh(self) -> Mesh:
        return triangulate(self.layout.vertices, self.layout.boundary)

    @cached_property
    def brightness_map(self) -> BrightnessMap:
        return BrightnessMap(
            self.mesh, self.regularisation, self.layout.amplitude, bool(self.layout.ring_amplitude.size)
        )

    @cached_property
    def terms(self) -> list[Term]:
        layout, scale = self.layout, self.layout.light_scale / (self.layout.edge or 1)
        own = OwnLight.beside(layout, len(parts_of(self.model, Emitter)))
        rings = RingsOfLight(layout.ring_amplitude, layout.ring_roundness, scale)
        every = self.brightness_map, rings, own
        return [term for term in every if term.size]

    @property
    def size(self) -> int:
        return sum(term.size for term in self.terms)

    @property
    def places(self) -> list[slice]:
        """Of each term's coefficients."""
        ends = list(accumulate((term.size for term in self.terms), initial=0))
        return list(map(slice, ends, ends[1:]))

    @property
    def own_light(self) -> dict[str, int]:
        """The coefficient of each outflow and companion."""
        first = self.mesh.free + self.layout.ring_amplitude.size
        return {name: k for k, name in enumerate(parts_of(self.model, Emitter), first)}

    def seen_with(self, instrumental: float) -> "SourceBasis":
        return replace(self, instrumental=instrumental)

    def changed(self, model: Model, departures: Departures) -> "SourceBasis":
        """For a `model` with the same terms of light."""
        other = replace(self, model=model, departures=departures)
        vars(other).update(mesh=self.mesh, brightness_map=self.brightness_map, terms=self.terms)
        return other

    def trace(self, values: Values, points: Array) -> Array:
        """The lens equation, with what the departures add to the lens."""
        source = trace(self.model, values, points)
        points, scale = placed(self.model, values, points)
        for bend in self.departures.deflections(self.model, values, points):
            source -= scale * bend
        return source

    def frame(self, values: Values) -> Array:
        """The affine map from the source plane to the mesh's frame."""
        return following_frame(self.layout, self.trace(values, self.layout.anchors))

    def maps_frame(self, values: Values) -> Array:
        """The same for the departures' maps."""
        nodes = self.departures.nodes
        assert nodes is not None
        return following_frame(nodes.layout, self.trace(values, nodes.layout.anchors))

    def mesh_points(self, values: Values) -> Array:
        """The source positions (2, n) of all the mesh's points."""
        frame = self.frame(values)
        return np.linalg.solve(frame[:, :2], self.mesh.points.T - frame[:, 2:])

    def _through(self, values: Values, source: Array, anchors: Array) -> Sightlines:
        """`anchors` (2, n) is where `_anchors` land."""
        own, of_maps = np.hsplit(anchors, [len(self.layout.vertices)])
        (a, b, _), (c, d, _) = frame = following_frame(self.layout, own)
        growth, maps = np.sqrt(self.layout.frame_density / abs(a * d - b * c)), {}
        if (nodes := self.departures.nodes) is not None:
            maps = self.departures.on_maps(following_frame(nodes.layout, of_maps), source)
        on_mesh = interpolation(self.mesh, apply_affine(frame, source))
        return Sightlines(source, *on_mesh, self.layout.edge * growth, maps)

    @property
    def _anchors(self) -> list[Array]:
        """The mesh's, and then any of the departures' maps."""
        nodes = self.departures.nodes
        return [self.layout.anchors, *([nodes.layout.anchors] if nodes else [])]

    def sightlines(self, values: Values, source: Array) -> Sightlines:
        """To source positions (2, n)."""
        return self._through(values, source, self.trace(values, np.hstack(self._anchors)))

    def traced(self, values: Values, points: Array) -> Sightlines:
        """From image positions (2, n). A call to the lens costs a thousand rays, so the anchors go along."""
        cast = self.trace(values, np.hstack([points, *self._anchors]))
        return self._through(values, *np.hsplit(cast, [points.shape[1]]))

    def departed(self, values: Values, lines: Sightlines | None = None) -> Values:
        """With the departures' own entries. The light's scale grows with the rings of any `lines`."""
        growth = lines.edge / self.layout.edge if lines and self.layout.edge else 1.0
        return values | self.departures.values | {"light_scale": growth * self.layout.light_scale}

    def plain_gas(self, values: Values, lines: Sightlines) -> Gas:
        """With the departures of the curves, the thickness and the line spread function, but no others."""
        values = self.departed(values, lines)
        return gas(
            self.model,
            values,
            lines.source,
            kpc_per_arcsec=self.kpc_per_arcsec,
            instrumental=self.instrumental * values.get("lsf_factor", 1.0),
            edge=lines.edge,
        )

    def emitters(self, values: Values, lines: Sightlines) -> Emitters:
        velocity = dispersion = None
        if component(self.model, "disk") is None:
            zeros = np.zeros(len(lines.vertex))
            at = Crossings(np.arange(zeros.size), zeros, zeros, zeros, zeros + 1, zeros)
        else:
            plain = self.plain_gas(values, lines)
            at, velocity, dispersion = self.departures.gas(self.model, values, plain, lines.maps)
        terms, values = zip(self.places, self.terms, strict=True), self.departed(values, lines)
        return Emitters(
            at.ray, [(own, *term.light(values, lines, at)) for own, term in terms], velocity, dispersion
        )
