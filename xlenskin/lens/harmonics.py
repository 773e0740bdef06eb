"""A smooth potential as a series in angle and radius about a lens."""

import math

import numpy as np

from ..core.common import Array, in_kernels, kernel

LEVELLING = 2.0  # Einstein radii from the ring, beyond which the series in radius stops growing
POWERS = 4


@in_kernels
def _cubic(c: Array, v: float) -> tuple[float, float]:
    """Its value and its slope."""
    return c[0] + v * (c[1] + v * (c[2] + v * c[3])), c[1] + v * (2 * c[2] + 3 * v * c[3])


@kernel
def harmonic_deflection(west: Array, north: Array, table: Array) -> Array:
    """(2, n): the gradient of ψ = r Re Σ table[m, n] vⁿ exp(imφ), for n up to 3. Lengths are Einstein radii.

    φ runs east of north, and v is r − 1 until it levels off. The terms with n = 0 are the usual multipoles.
    """
    size, bend = west.size, np.empty((2, west.size))
    x, y, v, rise = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    cos, sin, outwards, around = np.ones(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(size):
        radius = math.sqrt(west[k] ** 2 + north[k] ** 2 + 1e-60)
        soft = 1 / math.sqrt(1 + ((radius - 1) / LEVELLING) ** 2)
        x[k], y[k] = west[k] / radius, north[k] / radius
        v[k], rise[k] = (radius - 1) * soft, radius * soft**3
    for m in range(len(table)):  # with the rays innermost, so that the loops vectorise
        a, b = np.zeros(POWERS), np.zeros(POWERS)
        for n in range(table.shape[1]):
            a[n], b[n] = table[m, n].real, table[m, n].imag
        for k in range(size):
            (real, real_slope), (imaginary, imaginary_slope) = _cubic(a, v[k]), _cubic(b, v[k])
            outwards[k] += (real + rise[k] * real_slope) * cos[k] - (
                imaginary + rise[k] * imaginary_slope
            ) * sin[k]
            around[k] -= m * (real * sin[k] + imaginary * cos[k])
            cos[k], sin[k] = cos[k] * y[k] + sin[k] * x[k], sin[k] * y[k] - cos[k] * x[k]
    for k in range(size):
        bend[0, k], bend[1, k] = outwards[k] * x[k] - around[k] * y[k], outwards[k] * y[k] + around[k] * x[k]
    return bend
