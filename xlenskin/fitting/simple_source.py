"""The source of the blind search: a low-order polynomial under a compact envelope.

It is free in each of the cube's leading spectral patterns. It is too simple to copy a ring or a pair of
images, so a lens that vanishes or swells cannot pass for a fit, as it can with a mesh.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.common import Array, Values, kernel
from ..model.model import Model, trace
from ..observations.data import Data
from ..observations.emission import Emission
from ..response.blur import Blur, blur_images, separable_terms, spread_over
from ..response.grid import Grid
from ..response.psf import PSF
from ..source.layout import round_frame
from .constants import LONGEST_START_STEP
from .optimise import Quadratic, maximise
from .population import PopulationPrior
from .space import Space

TERMS = 10  # of a cubic: 1, y, x, y², xy, x², y³ …
PARENTS = (0, 0, 0, 1, 1, 2, 3, 3, 4, 5)
NUDGE = 1e-5
WORTH = (
    0.01  # of the misfit, against one unit of the population prior: the simple source never fits to the noise
)
PSF_TERMS = 3  # separable ones: the next changes an image less than this source errs
WIDEST_GRID = 48  # pixels: larger fields are binned for the search


@dataclass(frozen=True, eq=False)
class Images:
    """The leading spectral patterns of the data, as images on a coarse grid."""

    points: Array  # (2, n): every pixel
    light: Array  # (n,)
    blur: Blur
    weight: Array  # (n,)
    whitened: Array  # (n, pattern)

    @cached_property
    def spectra(self) -> Array:
        """(n, pattern): unit vectors."""
        return self.whitened / (np.linalg.norm(self.whitened, axis=1, keepdims=True) + 1e-300)

    def seen(self, light: Array) -> Array:
        """The whitened images of some light (image, n)."""
        blurred = blur_images(self.blur, light.astype(self.blur.rows.dtype))
        return blurred.reshape(len(light), -1) * self.weight


@kernel
def _terms(source: Array, frame: Array) -> Array:
    terms = np.empty((TERMS, source.shape[1]))
    for k in range(source.shape[1]):
        x = frame[0, 0] * source[0, k] + frame[0, 1] * source[1, k] + frame[0, 2]
        y = frame[1, 0] * source[0, k] + frame[1, 1] * source[1, k] + frame[1, 2]
        square = x * x + y * y
        # The floor keeps single precision clear of its slow, tiny numbers.
        terms[0, k] = math.exp(max(-1.5 * math.sqrt(square + 0.5), -40.0))
        terms[1, k], terms[2, k] = y / math.sqrt(4 + square), x / math.sqrt(4 + square)
    y, x = terms[1].copy(), terms[2].copy()
    for term in range(1, TERMS):  # each follows from one of the order before
        found, last, factor = terms[term], terms[PARENTS[term]], y if term in (1, 3, 6) else x
        for k in range(x.size):
            found[k] = last[k] * factor[k]
    return terms


def source_terms(source: Array, light: Array, log_size: float) -> Array:
    """(term, n): the source's terms at positions (2, n), centred on the `light` there."""
    return _terms(source, round_frame(source, light**2) * math.exp(-log_size))


def _best_coefficients(whitened: Array, design: Array) -> Array:
    normal = design @ design.T
    normal += 1e-9 * (np.trace(normal) + 1e-300) * np.eye(len(normal))
    return np.linalg.solve(normal, design @ whitened)


def unexplained(whitened: Array, design: Array) -> Array:
    return whitened - design.T @ _best_coefficients(whitened, design)


def binned(array: Array, factor: int, axes: tuple[int, int] = (-2, -1)) -> Array:
    for axis in axes:
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], factor), axis)
    return array


def coarse_view(psf: PSF, grid: Grid, factor: int) -> tuple[Array, Blur]:
    """The centres (2, n) of a grid's binned pixels, and the blur among them."""
    blur = spread_over(separable_terms(psf, grid, 1, 0, PSF_TERMS), grid, 1, 0)
    sizes = [np.add.reduceat(np.ones(n), np.arange(0, n, factor)) for n in grid.shape]
    rows, columns = (binned(table, factor, (0, 2)) / n for table, n in zip(blur[1:3], sizes, strict=True))
    points = binned(grid.points().reshape(2, *grid.shape), factor) / np.outer(*sizes)
    return points.reshape(2, -1), blur._replace(
        rows=rows.astype(np.float32), columns=columns.astype(np.float32)
    )


def leading_images(data: Data, emission: Emission) -> Images:
    factor = math.ceil(math.sqrt(data.region.size) / WIDEST_GRID)
    information = data.weight[emission.channels] ** 2 * data.region
    total = binned(information, factor).reshape(len(information), -1)
    values = binned(data.values[emission.channels] * information, factor).reshape(total.shape)
    values /= total + 1e-300
    # A weight that is a map times a spectrum keeps each pattern a lensed image of something.
    weight, depth = np.sqrt(total.mean(axis=0)), np.sqrt(total.mean(axis=1) / total.mean())
    images, strengths, _ = np.linalg.svd((values * weight).T * depth, full_matrices=False)
    count = np.clip(np.count_nonzero(strengths**2 > 2 * np.count_nonzero(weight)), 1, 4)
    points, blur = coarse_view(data.psf, data.grid, factor)
    light = binned(emission.sharp * data.region, factor).ravel()
    return Images(points, light, blur, weight, images[:, :count] * strengths[:count])


@dataclass(frozen=True, eq=False)
class Misfit:
    images: Images
    model: Model
    space: Space
    held: Values

    def _source(self, x: Array) -> tuple[Array, Array]:
        """With the lens's residuals from the population's. `x` ends in ln of the envelope's size."""
        images, values = self.images, self.held | self.space.decode(x[:-1])
        terms = source_terms(trace(self.model, values, images.points), images.light, x[-1])
        return terms, self._population(values)

    @cached_property
    def _population(self) -> PopulationPrior:
        return PopulationPrior(self.model, self.space.priors)

    def residual(self, x: Array) -> Array:
        return unexplained(self.images.whitened, self.images.seen(self._source(x)[0]))

    def __call__(self, x: Array) -> float:
        terms, pulls = self._source(x)
        misfit = unexplained(self.images.whitened, self.images.seen(terms)).ravel()
        return -float(misfit @ misfit * (1 + WORTH * pulls @ pulls)) / 2

    def quadratic(self, x: Array) -> Quadratic:
        """The slopes are the best source's, less what another could take up (Kaufman 1975)."""
        images, (terms, pulls) = self.images, self._source(x)
        coefficients = _best_coefficients(images.whitened, design := images.seen(terms))
        misfit = (images.whitened.T - coefficients.T @ design).ravel()
        others, moved_pulls = zip(*(self._source(x + step) for step in NUDGE * np.eye(x.size)), strict=True)
        moved = images.seen(np.vstack([coefficients.T @ (terms - other) for other in others]) / NUDGE)
        slopes, power = unexplained(moved.T, design).T.reshape(x.size, -1), misfit @ misfit + 1e-300
        tug = (np.array(moved_pulls) - pulls) / NUDGE + np.outer(slopes @ misfit / power, pulls)
        gradient, curvature = (
            slopes @ misfit + WORTH * power * tug @ pulls,
            slopes @ slopes.T + WORTH * power * tug @ tug.T,
        )
        low, high = np.append(self.space.low, -2.0), np.append(self.space.high, 1.5)
        return Quadratic(-gradient, curvature, np.minimum(low - x, 0), np.maximum(high - x, 0))

    def improved(self, steps: int, x: Array) -> tuple[float, Array]:
        def move(place: tuple[float, Array], step: Array) -> tuple[tuple[float, Array], float]:
            value = self(moved := place[1] + step)
            return (value, moved), value - place[0]

        start = self(x), x
        limits: dict[str, Any] = {
            "tolerance": 1e-3 * abs(start[0]),
            "steps": steps,
            "longest": LONGEST_START_STEP,
        }
        return maximise(start, lambda place: self.quadratic(place[1]), move, **limits).place
