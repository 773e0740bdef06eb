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
from ..disk.geometry import Crossings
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

# These four define what a saved amount means.
OFFSET_UNIT = 0.25  # of the reach: so measured, knots shift the light about as much as they stretch it
LIGHT_SCALE = 0.22  # of the reach: the scale length of the light through which a thick disc is seen
LAYER_HEIGHT = 0.1  # of the reach: where the gas above and below the plane is sampled
NARROWEST = 0.25  # of a line's variance: a negative thickness may take the rest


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
        return spline_weights(radius, self.reach, self.amounts[kind].size, from_zero=kind == "rotation_curve")

    def applied(self, model: Model, values: Values, plain: Gas, maps: dict[str, tuple[Array, Array]]) -> Gas:
        """The gas as it moves and shines. The radii returned are those of the rings of light."""
        at, velocity, dispersion = plain
        radius = (
            _light_radius(at, self.amounts["light"], self.reach) if "light" in self.amounts else at.radius
        )
        if "thickness" in self.amounts:
            inwards, shift, spread = _thickening(
                model, values | self.curve_values, at, self.amounts["thickness"][0], self.reach
            )
            radius, velocity = radius - inwards, velocity + shift
            dispersion = np.sqrt(np.maximum(dispersion**2 + spread, NARROWEST * dispersion**2))
        if "flow" in self.amounts:
            velocity = velocity + self.amounts["flow"][0] * at.outward
        here = {kind: weighted_sums(*nodes, self.amounts[kind]).take(at.ray) for kind, nodes in maps.items()}
        return Gas(
            at._replace(radius=radius),
            velocity + here.get("velocity", 0.0),
            dispersion * np.exp(here.get("dispersion", 0.0)),
        )


def _in_plane(at: Crossings) -> tuple[Array, Array, Array]:
    """Each parcel's place along the major axis and across it, and the sine of its inclination."""
    sine = np.sqrt(at.projection**2 + at.outward**2)
    still = sine == 0
    scale = at.radius / (sine + still)
    return (at.projection + still) * scale, at.outward * scale, sine


def _light_radius(at: Crossings, amounts: Array, reach: float) -> Array:
    along, across, _ = _in_plane(at)
    stretch, skew = amounts[:2]
    along, across = along - OFFSET_UNIT * reach * amounts[2], across - OFFSET_UNIT * reach * amounts[3]
    keep = math.sqrt(1 + stretch**2 + skew**2)  # so that areas stay as they are
    return np.sqrt(
        ((keep + stretch) * along + skew * across) ** 2 + (skew * along + (keep - stretch) * across) ** 2
    )


def _thickening(
    model: Model, values: Values, at: Crossings, height_squared: float, reach: float
) -> tuple[Array, Array, Array]:
    """To first order in the height squared: how much further in the light comes from, and what the line's
    mean and variance gain. A line of sight crosses the layers above and below the plane at other radii.
    """
    along, across, sine = _in_plane(at)
    height, scale = LAYER_HEIGHT * reach, LIGHT_SCALE * reach
    offset = height * sine / np.sqrt(np.maximum(1 - sine**2, 0.03))
    radii = np.sqrt(along**2 + np.array([across, across + offset, across - offset]) ** 2 + 1e-30)
    speeds = curve(model, "rotation", values, radii) * along / radii * sine
    light, faster = np.exp(((radii[0] - radii[1:]) / scale).clip(-2, 2)), speeds[1:] - speeds[0]
    share = height_squared / (2 * height**2)
    return (
        share * scale * (light - 1).sum(axis=0),
        share * (light * faster).sum(axis=0),
        share * (light * faster**2).sum(axis=0),
    )
