"""A bright disc that overfills its field, with a gain that is wrong by 5 % in each voxel."""

import mocks
import numpy as np
import pytest

import xlenskin as xl
from xlenskin.model.model import settings

pytestmark = pytest.mark.filterwarnings("ignore::xlenskin.XlenskinWarning")
TRUTH = xl.Model(
    lens=None,
    shear=None,
    disk=xl.Disk(inclination=52, position_angle=115, x=0.05, y=-0.03, systemic_velocity=8),
    rotation=xl.TanhRotation(v_t=170, r_t=2.0),
    dispersion=xl.ConstantDispersion(sigma_0=35),
)


@pytest.fixture(scope="module")
def cube():
    empty = mocks.template(shape=(18, 18, 17), pixel_scale=0.1, channel_width=35)
    cube = empty.lenskin.simulate(TRUTH, xl.Sersic(half_light_radius=7.0), snr=150, seed=2).drop_vars("truth")
    gain = np.random.default_rng(3).normal(1, 0.05, cube.shape)
    return (cube * gain).where(np.hypot(cube["x"], cube["y"]) < 0.9).compute()


@pytest.fixture(scope="module")
def fit(cube):
    return cube.lenskin.fit(xl.Model(lens=None, shear=None, rotation="tanh"), progress=False)


def test_the_misfit_is_measured_and_the_errors_are_true(fit):
    assert fit.attrs["misfit_share"] == pytest.approx(0.05, rel=0.3)
    assert float(fit["reduced_chi_square"]) > 3
    assert mocks.worst_pull(fit, settings(TRUTH)) < 3.5


def test_light_beyond_the_field_stays_tame(cube, fit):
    assert float(abs(fit["source"]).max()) < 4 * float(cube.max())


def test_the_evidence_is_rebuilt_with_that_misfit(cube, fit):
    assert cube.lenskin.likelihood(fit)({}) == pytest.approx(float(fit["log_evidence"]), abs=0.1)
