"""exp and log that vectorise. A Sérsic lens needs 72 a ray, and takes thrice as long with the C library's."""

import math

import numpy as np

from .common import in_kernels

LN_2 = math.log(2)
BIAS, MANTISSA = 1023, 52  # of a double's exponent, and the bits below that
ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
EXP_TERMS = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
LOG_TERMS = tuple(2 / n for n in range(21, 0, -2))


@in_kernels
def exp(x: float) -> float:
    """Of x within ±700, as a power of two times a series."""
    held = min(max(x, -700.0), 700.0)
    power = np.floor(held / LN_2 + 0.5)
    rest, total = held - power * LN_2, 0.0
    for n in range(len(EXP_TERMS)):
        total = total * rest + EXP_TERMS[n]
    return total * np.int64((np.int64(np.int32(power)) + BIAS) << MANTISSA).view(np.float64)


@in_kernels
def log(x: float) -> float:
    """Of a positive x: the exponent's share, and a series for what is left, which lies between √½ and √2."""
    bits = np.float64(x).view(np.int64)
    power = np.int32((bits - ROOT_HALF) >> MANTISSA)
    rest = np.int64(bits - (np.int64(power) << MANTISSA)).view(np.float64)
    ratio, total = (rest - 1) / (rest + 1), 0.0
    for n in range(len(LOG_TERMS)):
        total = total * (ratio * ratio) + LOG_TERMS[n]
    return power * LN_2 + ratio * total
