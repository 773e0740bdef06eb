"""What a climb and a comparison must not heed: a bound that is near, or the share of a misfit."""

import mocks
import numpy as np
import pytest

import xlenskin as xl
from xlenskin.fitting.constants import ROUND_GAIN
from xlenskin.fitting.laplace import Laplace
from xlenskin.fitting.meshes import with_misfit_share
from xlenskin.fitting.options import Options
from xlenskin.fitting.rounds import log_bayes_factor, optimise
from xlenskin.model.model import with_parts
from xlenskin.observations.kinds import observation_of
from xlenskin.workflows.fit import fit_observations
from xlenskin.workflows.members import Member


def fitted(model, snr):
    cube = mocks.template().lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=snr, seed=3)
    member = Member(
        "",
        observation_of(cube),
        Options(regularisation="gradient", vertices=50, max_rounds=2),
        {"mask": None},
        False,
    )
    return fit_observations([member], model, None, None, None, False)[0].system


def test_a_misfit_counts_neither_for_a_model_nor_against_it():
    system = fitted(mocks.KNOWN_LENS, 30)
    same, other = (
        optimise(system._replace(states=(with_misfit_share(system.states[0], share),)), "", ROUND_GAIN)
        for share in (0.03, 0.05)
    )
    assert same.peak.log_marginal - other.peak.log_marginal > 50
    assert abs(log_bayes_factor(same, other)) < 3


def test_the_departures_strengths_do_not_jump_as_a_parameter_leaves_its_bound():
    # The line is 40 km/s wide, so only the dispersion's spline and the stirring can make up the rest.
    point = fitted(with_parts(mocks.KNOWN_LENS, dispersion=xl.ConstantDispersion(sigma_0=(5, 28))), 30).point
    axis = point.space.labels.index(("dispersion_sigma_0", 0))
    unit, room = np.eye(point.z.size)[axis], point.space.high[axis] - point.x[axis]
    on, beside = (
        Laplace(point.stepped(unit * (room - gap)), point.prior_terms()).hyperparameters.variances
        for gap in (0, 1e-3)
    )
    assert on.max() > 3
    assert beside == pytest.approx(on, rel=0.2)
