"""Estimates that are mostly zero, under a prior that is learnt from them (empirical Bayes).

The prior is a mixture of centred normal distributions, one of which has no width, as in the adaptive
shrinkage of Stephens (2017). It holds one wild value among zeros as well as many small ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.common import Array

WIDTH_STEP = 1.5  # between the mixture's components
EM_STEPS = 40
DECISIVE = 4.5  # ln of the likelihood ratio against all being zero: one lone value needs 3.5 σ


class Posterior(NamedTuple):
    mean: Array
    error: Array


def _redundancy(ratio: Array) -> float:
    """How many neighbours along the first axis tell as much as one, from their correlation."""
    alike = max(np.sum(ratio[1:] * ratio[:-1]) / (np.sum(ratio**2) + 1e-300), 0)
    return float((1 + alike) / (1 - alike))


def shrink(estimate: Array, error: Array) -> Posterior:
    """For arrays (group, member); a group's members are drawn from one component.

    An infinite error marks what is not measured. Unless the evidence is decisive, all is exactly zero.
    """
    nothing, measured = Posterior(*np.zeros((2, *estimate.shape))), np.isfinite(error)
    if not measured.any():
        return nothing
    least, estimate = error.min() / 2, np.where(measured, estimate, 0)
    count = np.log(max(np.abs(estimate).max() / least, 1)) / np.log(WIDTH_STEP) + 1
    variances = np.r_[0, least * WIDTH_STEP ** np.arange(count)] ** 2
    gain = variances / (variances + error[..., None] ** 2)
    excess = np.log1p(variances / error[..., None] ** 2)
    log_ratio = np.sum(gain * (estimate / error)[..., None] ** 2 - excess, axis=1) / 2
    shares = np.full(variances.size, 1 / variances.size)
    for _ in range(EM_STEPS):
        membership = special.softmax(log_ratio + np.log(shares + 1e-300), axis=1)
        shares = membership[measured.any(axis=1)].mean(axis=0)
    ratio = estimate / error
    needed = DECISIVE * _redundancy(ratio) * _redundancy(ratio.T)
    if special.logsumexp(log_ratio + np.log(shares + 1e-300), axis=1).sum() < needed:
        return nothing
    means, membership = gain * estimate[..., None], membership[:, None]
    mean = np.sum(membership * means, axis=2)
    spread = variances * (1 - gain) + (means - mean[..., None]) ** 2
    return Posterior(mean, np.sqrt(np.sum(membership * spread, axis=2)))
