"""How a real galaxy, its lens and the instrument depart from the model: the amounts, and what they do.

The evidence integrates them out about the amounts held here, which are applied in full, not linearly.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.common import Array, Values, weighted_sums
from ..disk.distortions import in_plane, layer_radii, light_radius, thickened
from ..disk.splines import spline_weights
from ..lens.deflection import multipole
from ..model.kinematics import Gas, curve, departure_values
from ..model.model import Model, main_lens, roles
from ..source.layout import Layout, apply_affine
from ..source.mesh import Mesh, interpolation, triangulate

# Each of these numbers changes the whole image.
GLOBAL_KINDS = (
    "psf",  # ln of a factor on its width, then the amounts of two changes of shape
    "lsf",  # ln of a factor on its width
    "multipole_3",  # the amplitudes of the cosine and the sine
    "multipole_4",
    "light",  # the rings of light against the rings of motion: two ellipticities, then two offsets
    "thickness",  # the scale height squared, in kpc²
    "flow",  # a radial one in km/s, which the motion alone can hardly tell from a turn of the disc
)
# Each of these moves or widens the line in part of the disc.
VELOCITY_KINDS = ("velocity", "rotation_curve")  # km/s, at the map's nodes and the spline's knots
WIDTH_KINDS = ("dispersion", "dispersion_curve")  # ln of factors, likewise
KINDS = (*GLOBAL_KINDS, *VELOCITY_KINDS, *WIDTH_KINDS)
CURVE_KINDS = {"rotation": "rotation_curve", "dispersion": "dispersion_curve"}
MULTIPOLE_ORDERS = {"multipole_3": 3, "multipole_4": 4}


@dataclass(frozen=True, eq=False)
class Departures:
    amounts: dict[str, Array] = field(default_factory=dict)  # in the order of KINDS
    nodes: Layout | None = None  # the maps' mesh, which follows the lens. Its edge is the splines' reach.

    @cached_property
    def vector(self) -> Array:
        return np.concatenate([np.empty(0), *self.amounts.values()])

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each kind lies in `vector`."""
        ends = np.cumsum([0, *(part.size for part in self.amounts.values())]).tolist()
        return dict(zip(self.amounts, map(slice, ends, ends[1:]), strict=False))

    def at(self, vector: Array) -> "Departures":
        other = replace(self, amounts={kind: vector[place] for kind, place in self.places.items()})
        vars(other)["meshes"] = self.meshes
        return other

    def bends_as(self, other: "Departures") -> bool:
        """Whether both send the rays to the same places on the same maps."""
        same = (np.array_equal(self.amounts.get(k, []), other.amounts.get(k, [])) for k in MULTIPOLE_ORDERS)
        return self.meshes is other.meshes and all(same)

    def of_lens(self) -> "Departures":
        """Those that an image shows too."""
        return Departures({k: v for k, v in self.amounts.items() if k == "psf" or k in MULTIPOLE_ORDERS})

    @cached_property
    def meshes(self) -> dict[str, Mesh]:
        """Each map takes the first so many nodes, which are spread evenly."""
        if (nodes := self.nodes) is None:
            return {}
        maps = {k: self.amounts[k].size for k in ("velocity", "dispersion") if k in self.amounts}
        return {kind: triangulate(nodes.vertices[:count], nodes.boundary) for kind, count in maps.items()}

    @property
    def reach(self) -> float:
        return self.nodes.edge if self.nodes else 0.0

    @property
    def radii(self) -> Array:
        """A few across the disc, at which its curves are compared."""
        return self.reach * np.linspace(0.08, 0.8, 8)

    @property
    def psf_change(self) -> tuple[float, ...]:
        """These come first in `vector`."""
        return tuple(self.amounts["psf"].tolist()) if "psf" in self.amounts else ()

    @property
    def lsf_factor(self) -> float:
        return math.exp(self.amounts["lsf"][0]) if "lsf" in self.amounts else 1.0

    @cached_property
    def curve_values(self) -> Values:
        """What makes `curve` give the departed curves."""
        values: Values = {}
        for name, kind in CURVE_KINDS.items():
            if kind in self.amounts:
                values |= departure_values(name, self.reach, self.amounts[kind])
        return values

    def bends(self, model: Model, values: Values, points: Array) -> Iterator[tuple[Array, Array]]:
        """The multipoles' deflections at image positions (2, n)."""
        for kind, order in MULTIPOLE_ORDERS.items():
            if kind in self.amounts:
                named, (cosine, sine) = roles(model, main_lens(model)), self.amounts[kind]
                host: dict[str, Any] = {role: values[named[role]] for role in ("einstein_radius", "x", "y")}
                crest = math.degrees(math.atan2(sine, cosine)) / order
                yield multipole(
                    *points, order=order, amplitude=math.hypot(cosine, sine), position_angle=crest, **host
                )

    def on_maps(self, frame: Array, source: Array) -> dict[str, tuple[Array, Array]]:
        """For each map, the three nodes about each source position (2, n), and their weights."""
        framed = apply_affine(frame, source)
        return {kind: interpolation(mesh, framed) for kind, mesh in self.meshes.items()}

    def on_spline(self, kind: str, radius: Array) -> tuple[Array, Array]:
        return spline_weights(radius, self.reach, self.amounts[kind].size, kind == "rotation_curve")

    def applied(self, model: Model, values: Values, plain: Gas, maps: dict[str, tuple[Array, Array]]) -> Gas:
        """The gas as it moves and shines. The radii returned are those of the rings of light."""
        (at, velocity, dispersion), amounts, reach = plain, self.amounts, self.reach
        radius, places = at.radius, in_plane(at.radius, at.projection, at.outward)
        if "light" in amounts:
            radius = light_radius(places, amounts["light"], reach)
        if "thickness" in amounts and amounts["thickness"][0]:
            radii = layer_radii(places, reach)
            speeds = curve(model, "rotation", values | self.curve_values, radii)
            lines = radius, velocity, dispersion
            radius, velocity, dispersion = thickened(
                lines, places, radii, speeds, amounts["thickness"][0], reach
            )
        if "flow" in amounts:
            velocity = velocity + amounts["flow"][0] * at.outward
        here = {kind: weighted_sums(*nodes, amounts[kind]).take(at.ray) for kind, nodes in maps.items()}
        return Gas(
            at._replace(radius=radius),
            velocity + here.get("velocity", 0.0),
            dispersion * np.exp(here.get("dispersion", 0.0)),
        )
