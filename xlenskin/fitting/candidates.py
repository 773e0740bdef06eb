"""Components that a model may lack. Each is one class, which offers trials to the score test."""

import math
from functools import partial
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np

from ..core.common import Array, Values
from ..core.parameters import Component, Prior
from ..disk.additions import Bar, Companion, Emitter, Outflow, Wings, streaming_profile
from ..evidence.departures import STEP
from ..evidence.linear import Probe, Source
from ..evidence.problem import Problem
from ..lens.base import Deflector
from ..lens.deflection import isothermal_sphere
from ..lens.deflectors import IsothermalSphere
from ..model.model import (
    Model,
    declarations,
    einstein_ring,
    held_by_choice,
    parts_of,
    placed,
    ring_mass,
    settings,
    with_parts,
)
from .additions import Match, matches
from .constants import DECISIVE
from .space import default_prior
from .starts import data_scales

CANDIDATES: dict[str, "Candidate"] = {}  # each class enters itself, by name
SCAN_BYTES = 5e8  # for the images of all a satellite's places


class Trials(NamedTuple):
    probes: list[Probe]
    weights: Array  # (trial, probe): each one's image at the largest size
    fields: list[Values]  # each one's, at that size
    searched: int  # the trials from which these were picked


class Candidate:
    """A subclass gives a `component`, the field that is its `amplitude`, and the `shapes` to try.

    One that is `adopted` is added to the model where the evidence is decisive, under its `name`, which is
    also its key in `departures=`. If the model still lacks it, the fit gives any `advice`.
    """

    name: ClassVar[str]
    component: ClassVar[Component]
    amplitude: ClassVar[str]  # an emitter has none, since its flux is integrated out
    # The amplitude's prior is flat in the logarithm, from this share of the largest. That says what counts as
    # one at all: without it, deep data would find a faint one in every real galaxy.
    least: ClassVar[float] = 0.04
    adopted: ClassVar[bool] = False
    first: ClassVar[float] = 0.0  # the least share of the largest amplitude from which its fit starts
    hint: ClassVar[float] = DECISIVE  # the score test's ln B from which one that is adopted gets a fit
    mimic: ClassVar[str] = ""  # the departure that would grow to hide it
    rivals: ClassVar[tuple[str, ...]] = ()  # it is not adopted where one of these scores higher
    size: ClassVar[float] = 1.0  # the usual amplitude of one that is adopted
    # The share of galaxies that have one which is adopted, if its absence is to be doubted in the errors.
    prevalence: ClassVar[float] = 0.0
    one_disc: ClassVar[bool] = True  # whether a source that has it is still one rotating disc
    advice: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            CANDIDATES[cls.name] = cls()

    @property
    def deflects(self) -> bool:
        return isinstance(self.component, Deflector)

    @property
    def emits(self) -> bool:
        return isinstance(self.component, Emitter)

    @property
    def bends(self) -> bool:
        """Whether a lens or a disc that lacks it may be far from the truth."""
        return self.deflects or self.emits

    def shapes(self, source: Source, size: float) -> list[Values]:
        """Its fields, with the largest amplitude. None where it does not apply."""
        raise NotImplementedError

    def stands_out(self, problem: Problem, values: Values) -> bool:
        """Whether a plain disc's residuals show one so strong that the departures may go on to hide it."""
        return True

    def with_room(self, model: Model, values: Values, name: str) -> Component | None:
        """With wider priors, if the one that was adopted under a `name` needs them."""
        return None

    def _probes(self, source: Source, shapes: list[Values]) -> list[Probe]:
        problem = source.problem.changed(model=with_parts(source.problem.model, trial=self.component))
        faint = (shape | {self.amplitude: STEP * shape[self.amplitude]} for shape in shapes)
        named = ({f"trial_{field}": value for field, value in shape.items()} for shape in faint)
        return [partial(source.slope, problem, source.values | shape, STEP) for shape in named]

    def trials(self, source: Source, size: float) -> Trials | None:
        if not (shapes := self.shapes(source, size)):
            return None
        return Trials(self._probes(source, shapes), np.eye(len(shapes)), shapes, len(shapes))


class BarCandidate(Candidate):
    name, component, amplitude = "bar", Bar(), "velocity"
    advice = "its gas streams as in a bar. To measure that, add it with Model(bar=xl.Bar())"
    FASTEST = 200.0  # km/s
    UNIT_RADII, RADII = (0.1, 0.25, 0.6), np.geomspace(0.1, 0.55, 6)  # against the rings' extent
    ANGLES, RATIOS, TAPERS = np.arange(0, 180, 10.0), (0.0, 0.5, 1.0, 1.5), (0.6, 1.0, 1.5, 2.5)

    def trials(self, source: Source, size: float) -> Trials | None:
        """Four bars at each of a few radii, of which any other bar is nearly a sum."""
        if not source.problem.has_gas or parts_of(source.problem.model, Bar):
            return None
        reach, at = source.problem.layout.edge, np.linspace(0, 0.8, 40)
        units = [
            {
                "velocity": self.FASTEST,
                "peak_radius": reach * radius,
                "angle": angle,
                "radial_ratio": ratio,
                "taper": 1.5,
            }
            for radius, angle, ratio in product(self.UNIT_RADII, (0.0, 45.0), (0.0, 1.0))
        ]
        basis = np.transpose([streaming_profile(at / radius, 1.5) for radius in self.UNIT_RADII])
        weights, fields = [], []
        for radius, taper in product(self.RADII, self.TAPERS):
            radial = np.linalg.lstsq(basis, streaming_profile(at / radius, taper), rcond=None)[0]
            for angle, ratio in product(self.ANGLES, self.RATIOS):
                turn = math.radians(2 * angle)
                weights.append(
                    np.outer(radial, np.outer([math.cos(turn), math.sin(turn)], [1 - ratio, ratio]))
                )
                fields.append({"velocity": self.FASTEST, "peak_radius": reach * radius, "angle": angle})
        return Trials(
            self._probes(source, units), np.reshape(weights, (len(fields), -1)), fields, len(fields)
        )


class EmitterCandidate(Candidate):
    """Light of its own, as a round Gaussian that is matched to the residuals."""

    adopted = True
    # Of what a plain disc leaves unexplained. A real galaxy's worst knot is a fortieth; a merger, a quarter.
    STRIKING = 0.07

    def matches(self, problem: Problem, values: Values) -> list[Match]:
        raise NotImplementedError

    def stands_out(self, problem: Problem, values: Values) -> bool:
        best = max((match.gain for match in self.matches(problem, values)), default=0.0)
        return best > max(self.STRIKING * problem.unexplained(values), 0.0)

    def trials(self, source: Source, size: float) -> Trials | None:
        """At its largest, an emitter is as strong as the whole signal."""
        if not (found := self.matches(source.problem, source.values)):
            return None
        power = max(np.sum(source.whitened(source.problem.data.response, source.light) ** 2), 1)
        weights = np.diag([math.sqrt(power / (np.sum(match.image**2) + 1e-30)) for match in found])
        probes: list[Probe] = [match.image.view for match in found]
        return Trials(probes, weights, [match.fields for match in found], sum(one.searched for one in found))


class OutflowCandidate(EmitterCandidate):
    name, component = "outflow", Outflow()
    advice = (
        "its centre has a broad line, which may bias the dispersion and the inner curve. Add it with "
        "Model(outflow=xl.Outflow())"
    )

    def matches(self, problem: Problem, values: Values) -> list[Match]:
        if not problem.has_gas or parts_of(problem.model, Outflow):
            return []
        broad = {"dispersion": Prior(80.0, 1000.0), "velocity": Prior(-300.0, 300.0)}
        return matches(problem, values, broad, centred=True)


class CompanionCandidate(EmitterCandidate):
    name, component, one_disc = "companion", Companion(), False
    advice = (
        "there is a second galaxy near ({x:.2f}″, {y:.2f}″) in the source plane. Add it with "
        "Model(companion=xl.Companion())"
    )

    def matches(self, problem: Problem, values: Values) -> list[Match]:
        return matches(problem, values, {}, centred=False) if problem.has_gas else []


class HeldValue(Candidate):
    """Freedom for a parameter that the user fixed, and that is free by default."""

    name = "held value"
    FURTHEST = 0.06  # of its default range: 50 km/s in a band of 800

    def trials(self, source: Source, size: float) -> Trials | None:
        problem, values = source.problem, source.values
        if not (problem.has_gas and (names := held_by_choice(problem.model))):
            return None
        declared, scales, probes = declarations(problem.model), data_scales(problem.data), list[Probe]()
        for name in names:
            usual, value = default_prior(declared[name], scales), values[name]
            step = STEP * self.FURTHEST * (4 * value if declared[name].log else usual.high - usual.low)
            moved = value + step if declared[name].allows(value + step) else value - step
            probes.append(partial(source.slope, problem, values | {name: moved}, STEP))
        fields = [{name: values[name]} for name in names for _ in "+-"]
        return Trials(probes, np.kron(np.eye(len(names)), [[1], [-1]]), fields, len(fields))


class WingsCandidate(Candidate):
    name, component, amplitude, adopted, size, least = "wings", Wings(), "share", True, 0.25, 0.2
    rivals, prevalence = ("outflow", "companion"), 0.25

    def shapes(self, source: Source, size: float) -> list[Values]:
        problem = source.problem
        if not (problem.has_gas and problem.marginalised) or parts_of(problem.model, Wings):
            return []
        return [
            {"share": 2 * size, "width": width, "lag": lag} for width in (2.0, 3.0) for lag in (0.0, 0.2, 0.4)
        ]


class SatelliteCandidate(Candidate):
    """A compact mass, which smooth corrections cannot follow. Its size is against the lens's."""

    name, component, amplitude, adopted, size = "satellite", IsothermalSphere(), "einstein_radius", True, 0.1
    # It moves an arc by its own width, so the linear test falls far short.
    hint, mimic, first = 0.0, "potential", 0.18
    rivals = ("companion",)
    NEAREST, FURTHEST, SPACING = 0.4, 1.8, 0.28  # of its places about the lens, in Einstein radii

    def shapes(self, source: Source, size: float) -> list[Values]:
        model, data = source.problem.model, source.problem.data
        if not (mass := ring_mass(model)) or isinstance(settings(model)[mass], float):
            return []
        radius, x, y = einstein_ring(model, source.values)
        most = SCAN_BYTES / (data.output_weight.size * np.dtype(data.matrix_dtype).itemsize)
        spacing = max(self.SPACING, self.FURTHEST * math.sqrt(math.pi / most))
        places = [
            radius * ring * np.exp(2j * np.pi * (k + ring) / count)
            for ring in np.arange(self.NEAREST, self.FURTHEST + spacing / 2, spacing)
            for count in [round(2 * np.pi * ring / spacing)]
            for k in range(count)
        ]
        return [{"einstein_radius": 4 * size * radius, "x": x + at.real, "y": y + at.imag} for at in places]

    def with_room(self, model: Model, values: Values, name: str) -> Component | None:
        """One that has left those places is a neighbour or a group, which may lie far off the field."""
        radius, x, y = einstein_ring(model, values)
        distance = math.hypot(values[f"{name}_x"] - x, values[f"{name}_y"] - y)
        if distance < self.FURTHEST * radius:
            return None
        reach = 4 * distance
        ranges = {"x": (x - reach, x + reach), "y": (y - reach, y + reach)}
        return IsothermalSphere(einstein_radius=(reach / 1000, reach / 2), **ranges)

    def _probes(self, source: Source, shapes: list[Values]) -> list[Probe]:
        def bend(shape: Values, points: Array) -> Array:
            (west, north), scale = placed(source.problem.model, source.values, points)
            return scale * np.array(isothermal_sphere(west, north, **shape))

        return source.deflection_probes([partial(bend, shape) for shape in shapes])
