"""The kernels' own exp and log are the C library's, to rounding."""

import numba
import numpy as np

from xlenskin.core.elementary import exp, log


@numba.njit
def both(x, y):
    for k in range(x.size):
        x[k], y[k] = exp(x[k]), log(y[k])
    return x, y


def test_they_agree_with_numpy_over_their_whole_range():
    x = np.r_[np.linspace(-699, 699, 20_001), np.linspace(-2, 2, 20_001), np.log(2) * np.arange(-9, 9, 0.5)]
    raised, logged = both(x.copy(), np.exp(x))
    rounding = 8 * np.finfo(float).eps * (1 + np.abs(x))
    assert np.all(np.abs(raised / np.exp(x) - 1) < rounding)
    assert np.all(np.abs(logged - np.log(np.exp(x))) < rounding)


def test_exp_of_a_vast_negative_number_is_next_to_nothing():
    raised = both(np.array([-1e3, -1e300, -np.inf]), np.ones(3))[0]
    assert np.all((raised >= 0) & (raised < 1e-300))
