"""One observation's source, ready to be summed with any weights.

A sum is the model's, plus the estimate of the same sum from the residuals. So the model has a say only in
what the estimator misses, which is counted as an error.
"""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import linalg, spatial

from ..core.common import Array, Values
from ..evidence.linear import Source
from ..evidence.prediction import cell_light, whitened_image
from ..evidence.problem import BRIGHTNESS, STRUCTURE, Problem
from ..fitting.laplace import Laplace
from ..model.model import with_parts
from ..source.regularisation import structure_precision
from .calibration import calibration
from .inversion import Inversion, Readings
from .lines import Lines
from .mesh import FineMesh, depth_in_fit

TRACE = 1e-6  # of the peak: the weight of gas without light, so that every beam has a velocity to start from


class Gas(NamedTuple):
    """The model's mean over each triangle."""

    brightness: Array
    spectra: Array  # (triangle, channel)
    moments: Array  # (triangle, 4): the light, and that times v, v² and σ², of a single line; or none

    @classmethod
    def of(cls, source: Source, fine: FineMesh) -> Self:
        problem, values, count = source.problem, source.values, fine.triangle_areas.size
        lines = problem.basis.sightlines(values, fine.within_triangles())
        emitters, coefficients = problem.basis.emitters(values, lines), source.solution.coefficients
        light, triangle = emitters.brightness(coefficients) / 3, emitters.ray // 3
        brightness = np.bincount(triangle, light, count)
        spectra = emitters.light(light, triangle, count, problem.data.edges).T
        if not problem.has_gas:
            return cls(brightness, spectra, np.empty((count, 0)))
        single = problem.basis.changed(with_parts(problem.model, lines=None), problem.departures)
        gas = single.emitters(values, lines)
        assert gas.velocity is not None and gas.dispersion is not None
        light = (light := gas.brightness(coefficients)).clip(0) + TRACE * light.max()
        parts = (1, gas.velocity, gas.velocity**2, gas.dispersion**2)
        return cls(
            brightness,
            spectra,
            np.column_stack([np.bincount(gas.ray // 3, light * part, count) for part in parts]),
        )


def _roughness_root(problem: Problem, values: Values, fine: FineMesh, gas: Gas) -> Array:
    """The Cholesky factor of the fit's prior on the fine mesh at λ = 1. A knot may vary as it is bright."""
    own = problem.basis.mesh_points(values)[:, : problem.basis.mesh.free]
    amplitude = problem.layout.amplitude[spatial.KDTree(own.T).query(fine.vertices.T)[1]]
    amplitude = np.maximum(amplitude, fine.on_vertices(gas.brightness * fine.triangle_areas) / fine.areas)
    return np.linalg.cholesky(structure_precision(fine.mesh, "gradient", amplitude))


class Measurement(NamedTuple):
    fit: xr.Dataset
    source: Source
    gas: Gas
    inversion: Inversion
    residual: Array  # (vertex, channel): the source of the data less the model
    slopes: Array  # (coordinate, vertex, channel): how that changes with the lens and the instrument
    log_area: Array  # (coordinate,): and ln of the source's area
    root: Array  # (coordinate, mode): those coordinates' errors
    unresolved: Array  # (vertex, n): a sum's weights times this are its error from a rough source, at λ = 1

    @classmethod
    def of(cls, fit: xr.Dataset, peak: Laplace, k: int, snr: float) -> Self:
        """Of part k of a fit."""
        source = Source.of(*peak.point.parts[k][:2])
        problem, values, data = source.problem, source.values, source.problem.data
        gas = Gas.of(source, fine := FineMesh.of(problem, values))
        inversion = Inversion.of(data, fine, gas.brightness, snr)
        model = whitened_image(problem, cell_light(problem, values, source.solution.coefficients))
        residual = inversion.on_mesh(np.vstack([block.whitened for block in data.blocks]) - model)
        probes, log_area, root = calibration(peak, k, source)
        slopes = np.reshape([-inversion.on_mesh(probe()) for probe in probes], (len(probes), *residual.shape))
        rough = _roughness_root(problem, values, fine, gas).astype(np.float32)
        unresolved = linalg.solve_triangular(rough, inversion.missed.T, lower=True, check_finite=False).T
        return cls(fit, source, gas, inversion, residual, slopes, log_area, root, unresolved)

    @property
    def problem(self) -> Problem:
        return self.source.problem

    @property
    def lines(self) -> Lines:
        return Lines.of(self.problem.model, self.source.values, self.problem.data.edges)

    @property
    def roughness(self) -> float:
        """How far the source differs from its smoothed light, as the evidence found it."""
        values = self.source.values
        return float(np.sqrt(1 / values.get(BRIGHTNESS, 1.0) + 1 / values.get(STRUCTURE, np.inf)))

    def is_mapped(self, points: Array) -> Array:
        """Which source positions (2, n) lie within the fit's own mesh, and are seen."""
        inside = depth_in_fit(self.problem, self.source.values, points) < 1
        return inside & self.inversion.fine.is_watched(points)

    @property
    def lit(self) -> Array:
        """The same of the vertices."""
        return self.is_mapped(self.inversion.fine.vertices)

    def radii(self, points: Array) -> Array:
        """Of source positions (2, n), in kpc in the disc's plane."""
        basis, values, count = self.problem.basis, self.source.values, points.shape[1]
        at = basis.plain_gas(values, basis.sightlines(values, points)).at
        return np.bincount(at.ray, at.weight * at.radius, count) / (
            np.bincount(at.ray, at.weight, count) + 1e-300
        )

    def changes(self, readings: Readings, estimator: Array) -> Array:
        """(n, term, mode): the calibration's errors in what an `estimator` (n, term, channel) gives."""
        each = [self.inversion.spectra(readings, slope) for slope in self.slopes]
        spectra = np.reshape(each, (len(each), *readings.share.shape)).transpose(1, 2, 0)
        return np.tensordot(estimator.astype(np.float32) @ spectra, self.root, 1)
