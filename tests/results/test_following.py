"""Departures that follow the parameters."""

import mocks
import numpy as np
import pytest

from xlenskin.evidence.nuisance import nuisance_posterior
from xlenskin.results.following import Following
from xlenskin.results.likelihood import free_evidence
from xlenskin.results.stored import read_fit


@pytest.mark.parametrize("name", ["dispersion_sigma_0", "disk_inclination"])
def test_the_likelihood_is_as_wide_as_the_fit_says(mock_cube, mock_fit, name):
    """Two standard deviations along a degeneracy cost 2 in ln E."""
    log_evidence, estimate = mock_cube.lenskin.likelihood(mock_fit), mock_fit["estimate"].to_series()
    step = 2 * mocks.rms_step(mock_fit, name).to_series()
    fall = log_evidence() - (log_evidence(dict(estimate + step)) + log_evidence(dict(estimate - step))) / 2
    assert 1.2 < fall < 3.2


def test_moving_the_linear_term_changes_neither_the_evidence_nor_the_departures(mock_cube, mock_fit):
    free, stored = free_evidence(mock_cube, mock_fit).plain, read_fit(mock_fit)
    term = free.assumptions.image_term
    # Half a standard deviation of the posterior, in every mode.
    move = np.linalg.solve(free.solve(stored.values).nuisance_root.T, np.ones(term.mean.size)) / 2
    moved = Following(free, lambda values: move, stored.departure_prior.shifts)
    problem, values = moved.about(stored.values)
    assert problem.log_evidence(values) == pytest.approx(free.log_evidence(stored.values), abs=1)
    (mean, root), (other, _) = (
        nuisance_posterior(free, stored.values),
        nuisance_posterior(*moved.about(stored.values)),
    )
    assert np.abs((other - mean) / np.linalg.norm(root, axis=1)).max() < 0.3
