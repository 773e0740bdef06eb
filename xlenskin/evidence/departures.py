"""What a departure from the model is, and the coefficients of all those that a fit allows.

The evidence integrates them out in the Gaussian approximation about the coefficients held here, which are
applied in full, not linearly. The departures themselves are in `xlenskin.departures`.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ..core.common import Array, Values
from ..model.kinematics import Gas
from ..model.model import Model
from ..observations.data import Data
from ..source.layout import Layout, apply_affine
from ..source.mesh import Mesh, interpolation, triangulate

if TYPE_CHECKING:
    from .linear import Source
    from .problem import Problem

STEP = 1e-6  # of a finite difference
KINDS: dict[str, "Departure"] = {}  # each class enters itself, by name

Sizes = Mapping[str, float]  # the expected size of each departure that is allowed
Variables = dict[str, Any]  # of a Dataset
Weights = tuple[Array, Array]  # (n, k) each: the few coefficients that act on each of n things, and how much


class PriorTerm(NamedTuple):
    """One term of the prior's covariance, root rootᵀ, whose strength the evidence sets."""

    place: Array  # among the coefficients
    root: Array  # (coefficient, n): at the expected size
    held: bool = False  # whether that size is known already
    positive: bool = False  # whether it is one coefficient, which cannot be negative
    most: float = np.inf  # of its variance, against the expected one
    drawn: bool = False  # whether each draw takes its own strength, as for the disc's


class Parcels(NamedTuple):
    """What a departure may need to know of the gas that it changes."""

    model: Model
    values: Values
    plain: Gas  # before any departure but those of the curves
    maps: dict[str, Weights]  # of each ray, on each map
    reach: float  # kpc: the unit of length of the disc's departures


class Departure:
    """One way in which the truth may differ from the model: a few coefficients with a Gaussian prior.

    A subclass says how many it has (`count`) and what they change (`deflection`, `gas`, `values` or
    `observed`). It may also give their prior (`prior`), their derivative (`slope`) and what a fit reports of
    them (`variables`). They are saved under its `name`, which is also its key in `departures=`.
    """

    name: ClassVar[str]
    size: ClassVar[float]  # as expected, in `unit`
    unit: ClassVar[str] = ""
    # Its line in the error budget. Those of the "lens" are shared by all the observations.
    cause: ClassVar[str] = "noise"
    # For one that only moves or widens the line in part of the disc, `BY_VELOCITY` or `BY_LOG_WIDTH`.
    # It then gives `weights` in the place of `slope`, and costs little however many coefficients it has.
    local: ClassVar[int] = 0
    nodes: ClassVar[int] = 0  # for a map of the disc, how many it begins with

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls()

    def count(self, problem: "Problem", values: Values, free: Collection[str]) -> int:
        """The number of coefficients; zero where it does not apply. `free` names the fitted parameters."""
        raise NotImplementedError

    def prior(self, problem: "Problem", values: Values, count: int, size: float) -> list[PriorTerm]:
        return [PriorTerm(np.arange(count), size * np.eye(count))]

    def deflection(self, own: Array, model: Model, values: Values, points: Array) -> Array | None:
        """What the lens gains at image positions (2, n), for the coefficients `own`."""
        return None

    def values(self, own: Array, reach: float) -> Values:
        """Entries that go with the parameters' values."""
        return {}

    def gas(self, own: Array, gas: Gas, parcels: Parcels) -> Gas:
        return gas

    def observed(self, own: Array, data: Data) -> Data:
        """The same data, with another response."""
        return data

    def slope(self, source: "Source", k: int) -> Array:
        """(channel, pixel): the whitened model's derivative along one coefficient."""
        return source.slope(source.problem.nudged(self.name, k, STEP), source.values, STEP)

    def is_local(self, source: "Source") -> bool:
        """Whether its `weights` hold for this source. Only the first that is `local` may ever say no."""
        return bool(self.local)

    def weights(self, source: "Source", ray: Array) -> Weights:
        """For a `local` one: how far each coefficient changes the line of each parcel, which is on `ray`."""
        raise NotImplementedError

    def variables(self, problem: "Problem", values: Values, draws: Array) -> Variables:
        """For a fit's Dataset. `draws` (n, coefficient) begins with the reported coefficients."""
        return {}


@dataclass(frozen=True, eq=False)
class Nodes:
    """The mesh of the disc's maps, which follows the lens. Its edge is the departures' reach."""

    layout: Layout
    _meshes: dict[int, Mesh] = field(default_factory=dict, init=False)

    def mesh(self, count: int) -> Mesh:
        """Of the first so many nodes, which are spread evenly."""
        if count not in self._meshes:
            self._meshes[count] = triangulate(self.layout.vertices[:count], self.layout.boundary)
        return self._meshes[count]


def in_order(coefficients: Mapping[str, Array]) -> dict[str, Array]:
    """The order of a fit's vector: those that change the whole image, then the local ones by kind."""
    names = sorted((name for name in KINDS if name in coefficients), key=lambda name: KINDS[name].local)
    return {name: coefficients[name] for name in names}


@dataclass(frozen=True, eq=False)
class Departures:
    coefficients: dict[str, Array] = field(
        default_factory=dict
    )  # the local ones last, as `in_order` has them
    nodes: Nodes | None = None

    def __iter__(self) -> Iterator[tuple[Departure, Array]]:
        return ((KINDS[name], own) for name, own in self.coefficients.items())

    @cached_property
    def vector(self) -> Array:
        return np.concatenate([np.empty(0), *self.coefficients.values()])

    @cached_property
    def places(self) -> dict[str, Array]:
        """Where each one's coefficients lie in `vector`."""
        ends = np.cumsum([0, *(own.size for own in self.coefficients.values())])
        return dict(zip(self.coefficients, map(np.arange, ends, ends[1:]), strict=False))

    def where(self, cause: str) -> Array:
        """The places of all those of one cause."""
        return np.concatenate([np.empty(0, int), *(self.places[k.name] for k, _ in self if k.cause == cause)])

    def at(self, vector: Array) -> "Departures":
        other = replace(self, coefficients={name: vector[place] for name, place in self.places.items()})
        vars(other).update(places=self.places)
        return other

    def key(self, *causes: str) -> tuple[Any, ...]:
        """Equal where the departures of those causes are, or by default all of them."""
        return self.nodes, [(k.name, own.tobytes()) for k, own in self if not causes or k.cause in causes]

    @property
    def meshes(self) -> dict[str, Mesh]:
        return {kind.name: self.nodes.mesh(own.size) for kind, own in self if kind.nodes and self.nodes}

    @property
    def reach(self) -> float:
        return self.nodes.layout.edge if self.nodes else 0.0

    @property
    def radii(self) -> Array:
        """A few across the disc, at which its curves are compared."""
        return self.reach * np.linspace(0.08, 0.8, 8)

    @cached_property
    def values(self) -> Values:
        """With these among the parameters' values, `curve` gives the departed curves."""
        return {name: value for kind, own in self for name, value in kind.values(own, self.reach).items()}

    def deflections(self, model: Model, values: Values, points: Array) -> Iterator[Array]:
        found = (kind.deflection(own, model, values, points) for kind, own in self if own.any())
        return (bend for bend in found if bend is not None)

    def observed(self, data: Data) -> Data:
        for kind, own in self:
            data = kind.observed(own, data)
        return data

    def on_maps(self, frame: Array, source: Array) -> dict[str, Weights]:
        """For each map, the three nodes about each source position (2, n), and their weights."""
        framed = apply_affine(frame, source)
        return {name: interpolation(mesh, framed) for name, mesh in self.meshes.items()}

    def gas(self, model: Model, values: Values, plain: Gas, maps: dict[str, Weights]) -> Gas:
        """The gas as it moves and shines. The radii returned are those of the rings of light."""
        parcels, gas = Parcels(model, values | self.values, plain, maps, self.reach), plain
        for kind, own in self:
            gas = kind.gas(own, gas, parcels)
        return gas

    def prior_terms(self, problem: "Problem", values: Values, sizes: Sizes) -> list[PriorTerm]:
        return [
            term._replace(place=self.places[kind.name][term.place], drawn=kind.cause == "noise")
            for kind, own in self
            for term in kind.prior(problem, values, own.size, sizes.get(kind.name, kind.size))
        ]
