"""A smooth potential as a series in angle and radius about a lens."""

import math

import numpy as np

from ..core.common import Array, kernel

LEVELLING = 2.0  # Einstein radii from the ring, beyond which the series in radius stops growing


@kernel
def harmonic_deflection(west: Array, north: Array, table: Array) -> Array:
    """(2, n): the gradient of ψ = r Re Σ table[m, n] vⁿ exp(imφ). Lengths are Einstein radii.

    φ runs east of north, and v is r − 1 until it levels off. The terms with n = 0 are the usual multipoles.
    """
    bend = np.empty((2, west.size))
    for k in range(west.size):
        radius = math.sqrt(west[k] ** 2 + north[k] ** 2 + 1e-60)
        x, y, soft = west[k] / radius, north[k] / radius, 1 / math.sqrt(1 + ((radius - 1) / LEVELLING) ** 2)
        v, rise = (radius - 1) * soft, radius * soft**3
        turn, wave, outwards, around = complex(y, -x), 1 + 0j, 0.0, 0.0
        for m in range(table.shape[0]):
            series = slope = 0j
            for n in range(table.shape[1] - 1, -1, -1):
                series, slope = series * v + table[m, n], slope * v + series
            outwards += ((series + rise * slope) * wave).real
            around -= m * (series * wave).imag
            wave *= turn
        bend[0, k], bend[1, k] = outwards * x - around * y, outwards * y + around * x
    return bend
