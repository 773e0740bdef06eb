"""The evidence of one data set for one layout, as a function of the parameters."""

import copy
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from ..core.common import Array, Values
from ..core.parameters import Parameter
from ..disk.profile import add_to_cells
from ..model.model import Model, declarations, image_misses, lens_only
from ..observations.data import Data
from ..response.grid import cast_rays
from ..response.operators import images_of
from ..response.patches import Parts, in_parts
from ..source.layout import Layout, apply_affine, following_frame
from ..source.mesh import cell_means
from .block import Sums, block_sums
from .departures import Departures
from .images import Scene
from .scene import SourceBasis
from .terms import BRIGHTNESS, ImageTerm, Sightlines, Term

Kept = TypeVar("Kept")

STRUCTURE = "source_lambda"
STRENGTH = Parameter("", limits=(0.0, np.inf), usual=(1e-4, 1e8), log=True)
MODE_TOLERANCE = 0.05  # the rms change of ln E that the modes of δ left out would make
FEW_MODES = 0.06  # of all: so few are blurred sooner than the vertices, of which they are sums
LENS_STEPS = ("sightlines", "vertex_images")


class Assumptions(NamedTuple):
    regularisation: str
    fixed_brightness: Array | None = None  # the coefficients, where they are not integrated out
    channel_strength: Array | None = None  # each channel's λ against `source_lambda`; None for an image
    departures: Departures = Departures()
    other_terms: tuple[Term, ...] = ()  # beside the brightness map and the rings
    image_term: ImageTerm | None = None


class Solution(NamedTuple):
    log_evidence: float
    coefficients: Array  # the most probable brightness
    root: Array  # the Cholesky factor of its posterior precision; empty if it is fixed
    sums: Sums
    occam: float  # the determinants' part of −ln E
    amounts: Array = np.empty(0)  # the image term's most probable coefficients
    amounts_root: Array = np.empty((0, 0))  # as `root`, with the brightness integrated out


class Marginal(NamedTuple):
    normal: Array  # the products of the residual and any further images, less what the brightness can take
    root: Array
    absorbed: Array  # what it takes of each, times `root`ᵀ
    occam: float


class Problem:
    """Holds what no parameter changes, and remembers the last results of steps that only some do."""

    def __init__(
        self, data: Data, model: Model, layout: Layout, assumptions: Assumptions, values: Values
    ) -> None:
        """`values`, near those that will be asked for, order δ's modes and set the reference."""
        self.model, self.layout, self.assumptions = model, layout, assumptions
        self.data = data = data.with_psf_change(assumptions.departures.psf_change)
        scales, assumed = (data.kpc_per_arcsec, data.instrumental), assumptions
        self.basis = SourceBasis(
            model, layout, *scales, assumed.regularisation, assumed.departures, assumed.other_terms
        )
        self.rays = cast_rays(data.blur.cells, layout.rays_per_side)
        self.cells, place = np.unique(self.rays.cell, return_inverse=True)
        self._cell_of_ray = place.astype(np.uint32)
        self._lens_names, self._names = list(declarations(lens_only(model))), list(declarations(model))
        self._memory: dict[str, tuple[Any, Any]] = {}

        self.modes, self._mode_tail = self._structure_modes(values)
        self.reference = np.zeros(self.basis.size)
        if self.joint:
            # On a copy, since the sums that it remembers are about the old reference.
            unreferenced = self.centred_on(self.reference)
            self.reference = unreferenced.solve(values | {STRUCTURE: STRENGTH.usual[1]}).coefficients

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memory": {}}

    @property
    def joint(self) -> bool:
        """Whether the brightness is integrated out."""
        return self.assumptions.fixed_brightness is None

    @property
    def strength_names(self) -> list[str]:
        has_structure = self.assumptions.channel_strength is not None
        return [name for name, used in ((STRUCTURE, has_structure), (BRIGHTNESS, self.joint)) if used]

    def centred_on(self, coefficients: Array) -> "Problem":
        """The same problem, with its residuals taken from other coefficients."""
        other = copy.copy(self)
        other.reference = coefficients
        other._memory = {step: kept for step, kept in self._memory.items() if step in LENS_STEPS}
        return other

    def departed(self, departures: Departures) -> "Problem":
        """The same problem about other departures."""
        other = copy.copy(self)
        other.assumptions = self.assumptions._replace(departures=departures)
        other.basis = self.basis.departed(departures)
        other.data, other._memory = self.data.with_psf_change(departures.psf_change), {}
        if "sightlines" in self._memory and departures.bends_as(self.assumptions.departures):
            other._memory["sightlines"] = self._memory["sightlines"]
        return other

    def with_image_term(self, term: ImageTerm | None) -> "Problem":
        other = self.centred_on(self.reference)
        other.assumptions = self.assumptions._replace(image_term=term)
        return other

    def _remembered(self, step: str, key: Any, compute: Callable[[], Kept]) -> Kept:
        last = self._memory.get(step)
        if last is None or last[0] != key:
            self._memory[step] = last = (key, compute())
        return last[1]

    def sightlines(self, values: Values) -> Sightlines:
        compute = partial(self.basis.traced, values, self.rays.points)
        return self._remembered("sightlines", [values[name] for name in self._lens_names], compute)

    def framed_anchors(self, values: Values) -> Array:
        """Where the anchors land on the mesh, times their brightness: what the data see of the lens."""
        source = self.basis.trace(values, self.layout.anchors)
        return np.ravel(apply_affine(following_frame(self.layout, source), source) * self.layout.amplitude)

    def parts(self, ray: Array, index: Array, weight: Array, profiles: Array, tolerance: Array) -> Parts:
        """As `in_parts`, for an emitter on each `ray`."""
        weight, columns = weight * self.rays.area[ray, None], self.data.blur.cells.shape[1]
        return in_parts(index, weight, self.rays.cell[ray], columns, profiles, tolerance)

    def _map_tolerance(self, values: Values) -> float:
        """A brightness map that its prior holds faint needs less care, and at last none."""
        if not self.joint:
            return 0.0
        own = self.reference[: self.basis.mesh.free]
        share = 1 / values[BRIGHTNESS] + own @ self.basis.brightness_map.roughness @ own
        return self.data.tolerance(float(share))

    def vertex_images(self, values: Values) -> Array:
        """(vertex, pixel): each vertex's light, lensed and blurred."""

        def compute() -> Array:
            lines, count, response = self.sightlines(values), self.basis.mesh.free, self.data.response
            rays, level = np.arange(len(lines.vertex)), np.ones((1, len(lines.vertex)), response.dtype)
            parts = self.parts(rays, lines.vertex, lines.weight, level, np.full(count, self.data.tolerance()))
            images = np.zeros((count, response.size), response.dtype)
            images[parts.owner] = parts.spectra * images_of(response, parts.patches)
            return images

        return self._remembered("vertex_images", [values[name] for name in self._lens_names], compute)

    def _structure_modes(self, values: Values) -> tuple[Array, Array]:
        """δ's modes, the best measured first, and the root of the summed squared power from each one on."""
        if self.assumptions.channel_strength is None:
            return np.empty((self.basis.mesh.free, 0)), np.empty(0)
        information = self.data.output_weight**2
        images = self.vertex_images(values) * np.sqrt(information.mean(axis=0))
        power, modes = linalg.eigh(images @ images.T, self.basis.brightness_map.roughness)
        depth = information.mean(axis=1) / information.mean() / self.assumptions.channel_strength
        return modes[:, ::-1], np.sqrt(np.cumsum(power**2) * np.sum(depth**2) / 2)[::-1]

    def _mode_images(self, values: Values, count: int) -> Array:
        """(mode, pixel), of δ's first modes."""
        modes, response = self.modes[:, :count], self.data.response
        if not count:
            return np.empty((0, response.size), response.dtype)
        if count < FEW_MODES * len(modes):
            return response.of_cells(self.cells, self.lensed_maps(values, modes.copy()))
        return modes.T.astype(response.dtype) @ self.vertex_images(values)

    def strengths(self, values: Values) -> Array:
        """λ of each channel."""
        relative = self.assumptions.channel_strength
        return np.full(len(self.data.edges), np.inf) if relative is None else values[STRUCTURE] * relative

    def scene(self, values: Values, *, all_modes: bool = False, held: bool = False) -> Scene:
        """With the brightness `held` at the reference, the sums are those of the residual alone."""
        data, emitters = self.data, self.basis.emitters(values, self.sightlines(values))
        ray, fixed, dtype = emitters.ray, self.assumptions.fixed_brightness, data.response.dtype
        profiles = data.in_blocks(emitters.profiles(data.edges, dtype))
        light = np.zeros((len(data.edges), self.cells.size), dtype)
        flux = emitters.brightness(self.reference if fixed is None else fixed) * self.rays.area[ray]
        add_to_cells(profiles, flux.astype(dtype), self._cell_of_ray[ray], light)
        parts = None
        if self.joint and not held:
            tolerance = np.full(self.basis.size, data.tolerance())
            tolerance[: self.basis.mesh.free] = self._map_tolerance(values)
            parts = self.parts(ray, emitters.coefficient, emitters.weight, profiles, tolerance)
        smallest = -1.0 if all_modes else MODE_TOLERANCE * values.get(STRUCTURE, 0.0)
        images = self._mode_images(values, int(np.sum(self._mode_tail > smallest)))
        return Scene(emitters, self.cells, light, parts, images, self.strengths(values), data)

    def sums(self, scene: Scene, probes: Array | None = None, known: bool = False) -> Sums:
        """Every block's terms together. The arguments are as for `block_sums`."""
        each = (
            block_sums(block, scene, None if probes is None else probes[block.channels], known)
            for block in scene.data.blocks
        )
        return reduce(Sums.joined, each)

    def _key(self, values: Values) -> tuple[Any, ...]:
        """What the blocks' sums depend on."""
        return [values[name] for name in self._names], values.get(STRUCTURE), self._map_tolerance(values)

    @property
    def _fixed_images(self) -> Array | None:
        term = self.assumptions.image_term
        return term.images if term and term.mean.size else None

    def prior_precision(self, values: Values) -> Array:
        precision = np.zeros((self.basis.size,) * 2)
        for place, term in zip(self.basis.places, self.basis.terms, strict=True):
            precision[place, place] = term.precision(values)
        return precision

    def marginal(self, values: Values, normal: Array) -> Marginal:
        """Integrate the shared brightness out of the blocks' sums."""
        if not self.joint:
            return Marginal(normal, np.empty((0, 0)), np.empty((0, len(normal))), 0.0)
        size, prior = self.basis.size, self.prior_precision(values)
        root, pull = np.linalg.cholesky(normal[:size, :size] + prior), prior @ self.reference
        crossed = normal[:size, size:].copy()
        crossed[:, 0] -= pull
        absorbed = linalg.solve_triangular(root, crossed, lower=True, check_finite=False)
        left = normal[size:, size:] - absorbed.T @ absorbed
        left[0, 0] += self.reference @ pull
        prior_volume = sum(term.log_determinant(values) for term in self.basis.terms)
        return Marginal(left, root, absorbed, np.sum(np.log(np.diag(root))) - prior_volume / 2)

    def integrate(self, values: Values, sums: Sums) -> Solution:
        """Integrate out the brightness, and then the image term."""
        left, root, absorbed, occam = self.marginal(values, sums.normal)
        level = self.data.log_normalisation - np.sum(image_misses(self.model, values) ** 2) / 2
        level, occam = level - left[0, 0] / 2, occam + sums.log_determinant / 2
        amounts: Array = np.empty(0)
        amounts_root: Array = np.empty((0, 0))
        if (term := self.assumptions.image_term) is not None:
            amounts_root = np.linalg.cholesky(left[1:, 1:] + term.products + np.eye(term.mean.size))
            drive = left[0, 1:] + term.mean
            amounts = linalg.cho_solve((amounts_root, True), drive) if drive.size else drive
            level += term.constant + (drive @ amounts - term.mean @ term.mean) / 2
            occam += np.sum(np.log(np.diag(amounts_root)))
        if (coefficients := self.assumptions.fixed_brightness) is None:
            drive = absorbed[:, 0] - absorbed[:, 1:] @ amounts
            coefficients = self.reference + linalg.solve_triangular(root.T, drive, check_finite=False)
        return Solution(float(level - occam), coefficients, root, sums, float(occam), amounts, amounts_root)

    def _remembered_sums(self, values: Values) -> Sums:
        return self._remembered(
            "sums", self._key(values), lambda: self.sums(self.scene(values), self._fixed_images, known=True)
        )

    def solve(self, values: Values) -> Solution:
        return self.integrate(values, self._remembered_sums(values))

    def log_evidence(self, values: Values) -> float:
        """ln E, or −∞ for a lens so far from the layout's that it collapses the mesh."""
        return _finite(partial(self.solve, values))

    def along(self, name: str, values: Values) -> Callable[[float], float]:
        """ln E as a function of one strength. For the brightness map's, one set of sums serves."""
        if name != BRIGHTNESS:
            return lambda strength: self.log_evidence(values | {name: strength})
        sums = partial(self._remembered_sums, values | {name: STRENGTH.usual[0]})
        return lambda strength: _finite(lambda: self.integrate(values | {name: strength}, sums()))

    def amounts_given(self, values: Values) -> tuple[Array, Array]:
        """The most probable amounts of the departures, and the root (amount, n) of their covariance."""
        if (term := self.assumptions.image_term) is None:
            return (vector := self.assumptions.departures.vector), np.empty((vector.size, 0))
        solution = self.solve(values)
        spread = term.kept @ np.linalg.inv(solution.amounts_root).T
        return term.origin + term.kept @ solution.amounts, np.hstack([spread, term.rest])

    def disc_light(self, values: Values, coefficients: Array) -> Array:
        """The lensed source (channel, cell) in `cells`, without δ and before any spectral response."""
        emitters = self.basis.emitters(values, self.sightlines(values))
        flux = emitters.brightness(coefficients) * self.rays.area.take(emitters.ray)
        return emitters.light(flux, self._cell_of_ray.take(emitters.ray), self.cells.size, self.data.edges)

    def structure_maps(self, structure: Array) -> tuple[Array, Array]:
        """δ, given as (channel, mode), as the fewest maps (vertex, n) and their amounts (channel, n)."""
        modes = self.modes[:, : structure.shape[1]]
        few = structure.shape[1] < len(structure)
        return (modes.copy(), structure) if few else (modes @ structure.T, np.eye(len(structure)))

    def lensed_maps(self, values: Values, maps: Array) -> Array:
        """(n, cell), for maps (vertex, n)."""
        if not maps.size:
            return np.empty((0, self.cells.size))
        lines = self.sightlines(values)
        return cell_means(
            maps, lines.vertex, lines.weight, self.rays.area, self._cell_of_ray, self.cells.size
        )

    def cell_light(self, values: Values, coefficients: Array, structure: Array) -> Array:
        """The whole lensed source (channel, cell), for δ given as (channel, mode)."""
        light = self.data.smoothed(self.disc_light(values, coefficients))
        if structure.size:
            maps, amounts = self.structure_maps(structure)
            light += self.data.unmixed(amounts) @ self.lensed_maps(values, maps)
        return light

    def whitened_image(self, light: Array) -> Array:
        """(channel, pixel): what `cell_light` gives in units of the noise."""
        images = self.data.mixed(self.data.response.of_cells(self.cells, light))
        images *= self.data.output_weight
        return images


def _finite(solve: Callable[[], Solution]) -> float:
    try:
        value = solve().log_evidence
    except np.linalg.LinAlgError:
        return -np.inf
    return float(value) if np.isfinite(value) else -np.inf
