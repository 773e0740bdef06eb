"""Deflection angles. Positions are arcseconds (west, north); position angles are degrees east of north."""

import math
from collections.abc import Callable

import numpy as np

from ..core.common import Array, in_kernels, kernel

SERIES_TOLERANCE = 1e-13  # far below the steps that differentiate the model
CORE_NODES, CORE_WEIGHTS = np.polynomial.legendre.leggauss(40)


@kernel
def _elliptical_series(x: Array, y: Array, q: float, terms: Array) -> tuple[Array, Array, Array]:
    """Its real and imaginary parts, by Horner's rule; and one over the elliptical radius."""
    cos, sin, inverse = np.empty(x.size), np.empty(x.size), np.empty(x.size)
    real, imaginary = np.zeros(x.size), np.zeros(x.size)
    for k in range(x.size):
        inverse[k] = 1 / math.sqrt((q * x[k]) ** 2 + y[k] ** 2 + 1e-30)
        cos[k], sin[k] = q * x[k] * inverse[k], y[k] * inverse[k]
    for n in range(len(terms) - 1, -1, -1):
        term = terms[n]
        for k in range(x.size):
            cos2, sin2, a, b = cos[k] * cos[k] - sin[k] * sin[k], 2 * cos[k] * sin[k], real[k], imaginary[k]
            real[k], imaginary[k] = a * cos2 - b * sin2 + term, a * sin2 + b * cos2
    for k in range(x.size):
        real[k], imaginary[k] = (
            real[k] * cos[k] - imaginary[k] * sin[k],
            real[k] * sin[k] + imaginary[k] * cos[k],
        )
    return real, imaginary, inverse


def _singular_power_law(x: Array, y: Array, radius: float, slope: float, q: float) -> tuple[Array, Array]:
    """Tessore & Metcalf (2015): a series in the elliptical angle."""
    t, flattening, terms = slope - 1, (1 - q) / (1 + q), [1.0]
    while abs(terms[-1]) > SERIES_TOLERANCE:
        n = len(terms)
        terms.append(-terms[-1] * flattening * (2 * n - 2 + t) / (2 * n + 2 - t))
    real, imaginary, inverse = _elliptical_series(x, y, q, np.array(terms))
    length = 2 * (radius * math.sqrt(q)) ** t / (1 + q) * inverse ** (t - 1)  # numpy's power is the faster
    return length * real, length * imaginary


@in_kernels
def _node(j: int, a: float, b: float, first: float, last: float) -> tuple[float, float]:
    """A node u between 0 and 1, and its weight, of a rule that is uniform in ln((u + a) / (b − u))."""
    ratio = math.exp(first + (last - first) * (CORE_NODES[j] + 1) / 2)
    u = (ratio * b - a) / (1 + ratio)
    return u, CORE_WEIGHTS[j] * (last - first) / 2 * (u + a) * (b - u) / (a + b)


@kernel
def _cored_power_law(
    x: Array, y: Array, radius: float, slope: float, q: float, core: float
) -> tuple[Array, Array]:
    """The integrals over similar ellipses, u from 0 to 1, of Schramm (1990).

    The nodes are uniform in ln((u + a) / (b − u)), which moves the core's pole at −a and the
    flattening's pole at b to infinity, so that one short rule serves every core and axis ratio.
    """
    along, across = np.empty_like(x), np.empty_like(x)
    eccentricity2, amplitude = 1 - q * q, q * (3 - slope) / 2 * (radius / math.sqrt(q)) ** (slope - 1)
    b = 1 / max(eccentricity2, 0.5)
    for k in range(x.size):
        a = min(core**2 / (x[k] ** 2 + y[k] ** 2 + 1e-30), 1.0)
        first, last = math.log(a / b), math.log((1 + a) / (b - 1))
        sum_x = sum_y = 0.0
        for j in range(CORE_NODES.size):
            u, step = _node(j, a, b, first, last)
            squash = 1 - eccentricity2 * u
            term = step * (u * (x[k] ** 2 + y[k] ** 2 / squash) + core**2) ** ((1 - slope) / 2)
            sum_x += term / math.sqrt(squash)
            sum_y += term / (squash * math.sqrt(squash))
        along[k], across[k] = amplitude * x[k] * sum_x, amplitude * y[k] * sum_y
    return along, across


@in_kernels
def _nfw_bend(square: float) -> float:
    """F(s) = arcosh(1/s) / √(1 − s²), or its continuation past s = 1, from s²."""
    root = math.sqrt(abs(1 - square)) + 1e-30
    return math.asinh(root / math.sqrt(square)) / root if square < 1 else math.atan(root) / root


@kernel
def _nfw(x: Array, y: Array, q: float) -> tuple[Array, Array]:
    """The same integrals for κ = 2 (1 − F(s)) / (s² − 1), with lengths in scale radii."""
    along, across = np.empty_like(x), np.empty_like(x)
    eccentricity2 = 1 - q * q
    b = 1 / max(eccentricity2, 0.5)
    for k in range(x.size):
        distance2 = x[k] ** 2 + y[k] ** 2 + 1e-30
        sum_x = sum_y = 0.0
        if q == 1 and distance2 > 1e-4:  # nearer in, the closed form loses its digits
            sum_x = sum_y = 4 * (math.log(distance2 / 4) / 2 + _nfw_bend(distance2)) / distance2
        else:
            a = 1e-7 * min(1 / distance2, 1.0)  # the cusp's logarithm holds no mass to speak of within this
            first, last = math.log(a / b), math.log((1 + a) / (b - 1))
            for j in range(CORE_NODES.size):
                u, step = _node(j, a, b, first, last)
                squash = 1 - eccentricity2 * u
                square = q * u * (x[k] ** 2 + y[k] ** 2 / squash) + 1e-60
                gap = square - 1
                term = 2 * step * ((1 - _nfw_bend(square)) / gap if abs(gap) > 1e-5 else 1 / 3 - gap / 5)
                sum_x += term / math.sqrt(squash)
                sum_y += term / (squash * math.sqrt(squash))
        along[k], across[k] = q * x[k] * sum_x, q * y[k] * sum_y
    return along, across


@kernel
def _multipole(x: Array, y: Array, order: float, size: float, crest: float) -> tuple[Array, Array]:
    """`crest` is in radians from the x axis. The wave is a power of the unit vector, which needs no sine."""
    cos, sin, real, imaginary = np.empty(x.size), np.empty(x.size), np.empty(x.size), np.empty(x.size)
    for k in range(x.size):
        inverse = 1 / math.sqrt(x[k] ** 2 + y[k] ** 2 + 1e-60)
        cos[k], sin[k] = x[k] * inverse, y[k] * inverse
        real[k], imaginary[k] = math.cos(order * crest), -math.sin(order * crest)
    for _ in range(int(order)):
        for k in range(x.size):
            real[k], imaginary[k] = (
                real[k] * cos[k] - imaginary[k] * sin[k],
                real[k] * sin[k] + imaginary[k] * cos[k],
            )
    for k in range(x.size):
        outwards, around = size * real[k], -size * order * imaginary[k]
        real[k], imaginary[k] = outwards * cos[k] - around * sin[k], outwards * sin[k] + around * cos[k]
    return real, imaginary


@kernel
def _rotated(x: Array, y: Array, cos: float, sin: float) -> tuple[Array, Array]:
    first, second = np.empty(x.size), np.empty(x.size)
    for k in range(x.size):
        first[k], second[k] = cos * x[k] - sin * y[k], sin * x[k] + cos * y[k]
    return first, second


def turned(
    aligned: Callable[..., tuple[Array, Array]], dx: Array, dy: Array, position_angle: float, *shape: float
) -> tuple[Array, Array]:
    """The deflection of a profile that `aligned` gives along and across its major axis."""
    cos, sin = math.cos(turn := math.radians(position_angle + 90)), math.sin(turn)
    return _rotated(*aligned(*_rotated(dx, dy, cos, -sin), *map(float, shape)), cos, sin)


def power_law(
    west: Array,
    north: Array,
    *,
    einstein_radius: float,
    slope: float,
    axis_ratio: float,
    position_angle: float,
    x: float,
    y: float,
    core_radius: float,
) -> tuple[Array, Array]:
    """The deflection of κ = (3 − γ)/2 · (θ_E / √(q (x'² + r_c²) + y'²/q))^(γ−1), x' along the major axis."""
    shape = (west - x, north - y, position_angle, einstein_radius, slope, axis_ratio)
    return (
        turned(_cored_power_law, *shape, core_radius) if core_radius else turned(_singular_power_law, *shape)
    )


def isothermal_sphere(
    west: Array, north: Array, *, einstein_radius: float, x: float, y: float
) -> tuple[Array, Array]:
    """The deflection of κ = θ_E / 2r."""
    dx, dy = west - x, north - y
    size = einstein_radius / np.sqrt(dx * dx + dy * dy + 1e-30)
    return size * dx, size * dy


def nfw(
    west: Array,
    north: Array,
    *,
    kappa_s: float,
    scale_radius: float,
    axis_ratio: float,
    position_angle: float,
    x: float,
    y: float,
) -> tuple[Array, Array]:
    """The deflection of κ = 2 κ_s (1 − F(s)) / (s² − 1), s = √(q x'² + y'²/q) / r_s (Bartelmann 1996)."""
    first, second = turned(
        _nfw, (west - x) / scale_radius, (north - y) / scale_radius, position_angle, axis_ratio
    )
    return kappa_s * scale_radius * first, kappa_s * scale_radius * second


def multipole(
    west: Array,
    north: Array,
    *,
    order: int,
    amplitude: float,
    position_angle: float,
    einstein_radius: float,
    x: float,
    y: float,
) -> tuple[Array, Array]:
    """The deflection of κ = amplitude · θ_E / 2r · cos m(φ − φ_m)."""
    size = amplitude * einstein_radius / (1 - order**2)
    dx, dy = west - x, north - y
    dx, dy = (dx, dy) if dx.shape == dy.shape else np.broadcast_arrays(dx, dy)
    first, second = _multipole(dx.ravel(), dy.ravel(), float(order), size, math.radians(position_angle + 90))
    return first.reshape(dx.shape), second.reshape(dx.shape)


def sheet(west: Array, north: Array, *, convergence: float) -> tuple[Array, Array]:
    return convergence * west, convergence * north


def shear(west: Array, north: Array, *, strength: float, position_angle: float) -> tuple[Array, Array]:
    """The deflection of γ₁ + iγ₂ = strength · exp(2iφ), φ = position angle + 90°, about the origin."""
    turn = 2 * math.radians(position_angle + 90)
    first, second = strength * math.cos(turn), strength * math.sin(turn)
    return first * west + second * north, second * west - first * north


def kappa_0(einstein_radius: float, slope: float, axis_ratio: float) -> float:
    """The power law's normalisation as Rizzo et al. (2018) define it."""
    return einstein_radius ** (slope - 1) * (3 - slope) / ((2 - slope / 2) * axis_ratio ** (slope / 2 - 1))
