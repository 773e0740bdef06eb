"""The intensity, the velocity and the dispersion of the source within many beams, with their errors."""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from ..core.common import SPEED_OF_LIGHT, Array
from ..observations.data import REFERENCE_WIDTH, Data
from .inversion import Readings
from .lines import LineFit, Lines, fit_lines
from .measurement import Measurement

DETECTED = 5.0  # the signal-to-noise ratio that a line needs for its velocity and width to be Gaussian
FAINTEST = 3.0  # the same at its own width
STIRRING = 10.0  # km/s: the least by which gas is taken to leave the model, on scales that are not resolved

Measured = tuple[Array, Array]  # values and their errors


class Smoothed(NamedTuple):
    """The source's mean under some weights, such as beams."""

    source: Measurement
    weights: Array  # (n, triangle)
    readings: Readings
    brightness: Array  # (n,): the model's
    spectra: Array  # (n, channel): the residuals'
    precision: Array  # of those
    unresolved: (
        Array  # (n, m): times unit normals, the error that a source with λ = 1 leaves in the brightness
    )

    @classmethod
    def under(cls, source: Measurement, weights: Array) -> Self:
        inversion, readings = source.inversion, source.inversion.readings(weights)
        return cls(
            source,
            weights,
            readings,
            weights @ source.gas.brightness.astype(weights.dtype),
            inversion.spectra(readings, source.residual),
            inversion.precisions(readings),
            readings.weights @ source.unresolved,
        )

    @classmethod
    def of(cls, source: Measurement, points: Array, beams: Array) -> Self:
        return cls.under(source, source.inversion.fine.under_beams(points, beams))

    @property
    def variance(self) -> Array:
        """Of the spectra; zero where the model stands in for a flagged channel."""
        return np.divide(1, self.precision, np.zeros(self.precision.shape), where=self.precision > 0)

    def model_line(self) -> tuple[Array, Array, Array]:
        """The model's mean velocity, the variance of that across the beam, and its mean σ²."""
        light, first, second, width = self.source.gas.moments.T @ self.weights.T
        return first / light, (second / light - (first / light) ** 2).clip(0), width / light

    def line_fit(self) -> LineFit:
        """The model's line is taken as the Gaussian of its own moments, so that its shape biases nothing."""
        (velocity, smear, width), lines, data = self.model_line(), self.source.lines, self.source.problem.data
        width = np.sqrt(smear + width)
        model = self.brightness[:, None] * (lines.amplitudes @ lines.profiles(data, velocity, width))
        return fit_lines(data, lines, model + self.spectra, self.precision, velocity, width)


class Moments(NamedTuple):
    """The brightness; and of a line, that times the change of its velocity and of ln of its width."""

    values: Array  # (n, moment)
    estimator: Array  # (n, moment, channel): what a change of the spectra does to them
    variance: Array  # (n, moment): from the noise
    doubt: Array  # (n, moment): a further error, where the line is far from Gaussian
    line: LineFit | None = None


def _channel_widths(data: Data) -> Array:
    return np.diff(data.edges)[:, 0] / REFERENCE_WIDTH if len(data.edges) > 1 else np.ones(1)


def _stray_light(seen: Smoothed, lines: Lines, fit: LineFit) -> Array:
    """(n, 3, channel): what takes the moments of any emission that the fitted line leaves."""
    data = seen.source.problem.data
    reach = max(float(np.median(fit.width) / np.median(np.diff(data.edges))), 0.5)
    smooth = ndimage.gaussian_filter1d(np.eye(len(data.edges)), reach, mode="constant")
    significance = fit.residual * seen.precision @ smooth / np.sqrt(seen.precision @ smooth**2 + 1e-300)
    window = ndimage.maximum_filter1d(significance > DETECTED, 2 * round(2 * reach) + 1, axis=1)
    # Of a blend, it is laid to the nearest line.
    offsets = (data.edges.mean(axis=1) - SPEED_OF_LIGHT * (lines.stretch[:, None] - 1))[
        :, None
    ] - fit.velocity[:, None]
    offset = np.take_along_axis(offsets, np.abs(offsets).argmin(axis=0)[None], 0)[0]
    powers = np.stack([np.ones(offset.shape), offset, ((offset / fit.width[:, None]) ** 2 - 1) / 2], axis=1)
    return powers * (window * _channel_widths(data))[:, None] @ data.unmixed(np.eye(len(data.edges)))


def moments(seen: Smoothed) -> Moments:
    data = seen.source.problem.data
    if not seen.source.problem.has_gas:
        total = _channel_widths(data) @ data.unmixed(np.eye(len(data.edges)))
        values = (seen.brightness + seen.spectra @ total)[:, None]
        estimator = np.broadcast_to(total, (len(values), 1, total.size))
        return Moments(values, estimator, (seen.variance @ total**2)[:, None], 0 * values)
    fit, lines = seen.line_fit(), seen.source.lines
    chosen = np.zeros((3, fit.terms.shape[1]))
    chosen[0, :-2], chosen[1:, -2:] = lines.in_cube, np.eye(2)
    stray = _stray_light(seen, lines, fit)
    more = np.einsum("nmc,nc->nm", stray, fit.residual)
    variance = np.einsum("mi,nij,mj->nm", chosen, fit.covariance, chosen)
    variance += np.einsum("nmc,nc->nm", stray**2, seen.variance)
    return Moments(fit.terms @ chosen.T + more, chosen @ fit.estimator + stray, variance, more / 2, fit)


def _is_detected(found: Moments, lines: Lines, width: Array) -> Array:
    """By the line's flux at the model's `width`. That at its own would favour lines that are too wide."""
    assert found.line is not None
    light, _, widened = found.values.T
    shared, own = found.line.covariance[:, :-2, -1] @ lines.in_cube, found.line.covariance[:, -1, -1]
    excess = (widened + light * np.log(found.line.width / width)).clip(-light / 2, light / 2)
    error = np.sqrt(found.variance[:, 0])
    return (light - shared / own * excess > DETECTED * error) & (light > FAINTEST * error)


def measured(seen: Smoothed, found: Moments) -> dict[str, Measured]:
    """The intensity; and of a line, its velocity and its own dispersion where it is detected."""
    source, unresolved = seen.source, np.linalg.norm(seen.unresolved, axis=1)
    changes, rough = source.changes(seen.readings, found.estimator), source.roughness * unresolved
    variance = (found.variance + found.doubt**2 + np.sum(changes**2, axis=2)).T
    maps = {"intensity": (light := found.values[:, 0], np.sqrt(variance[0] + rough**2))}
    if (line := found.line) is None:
        return maps

    _, smear, model_square = seen.model_line()
    light = np.where(_is_detected(found, source.lines, np.sqrt(smear + model_square)), light, np.nan)
    moved, widened = found.values.T[1:] / light
    # What is not resolved weights the gas in the beam otherwise, and moves otherwise, than the model's.
    stirring = max(STIRRING, float(source.fit.get("velocity_departure_rms", 0.0)))
    hidden = (rough**2 * smear + (stirring * unresolved) ** 2) / light**2
    maps["velocity"] = line.velocity + moved, np.sqrt(variance[1] / light**2 + hidden)

    instrumental = source.problem.data.instrumental * source.problem.departures.values.get("lsf_factor", 1.0)
    square = line.width**2 * (1 + 2 * widened) - moved**2 - smear - instrumental**2
    error = 2 * np.sqrt(line.width**4 * variance[2] / light**2 + smear * hidden)
    error = np.where(error < np.maximum(model_square, line.width**2 - smear), error, np.nan)
    # Near zero the error of a root is the root of the error.
    error /= 2 * np.sqrt(np.maximum(square, error / 4))
    return maps | {"dispersion": (np.where(np.isnan(error), np.nan, np.sqrt(square.clip(0))), error)}
