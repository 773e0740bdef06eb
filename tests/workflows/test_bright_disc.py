"""A bright disc that overfills its field, with a gain that is wrong by 5 % in each voxel."""

import mocks
import numpy as np
import pytest
from scipy import ndimage

import xlenskin as xl
from xlenskin.model.model import settings
from xlenskin.posterior.identity import fingerprints
from xlenskin.posterior.meshes import on_mesh_of
from xlenskin.results.likelihood import rebuild_problem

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
    assert fit.attrs["misfit_share"] == pytest.approx(0.05 / np.sqrt(4), rel=0.3)  # channels in a line
    assert float(fit["reduced_chi_square"]) > 3
    assert mocks.worst_pull(fit, settings(TRUTH)) < 3.5


def test_light_beyond_the_field_stays_tame(cube, fit):
    assert float(abs(fit["source"]).max()) < 4 * float(cube.max())


def test_the_evidence_is_rebuilt_with_that_misfit(cube, fit):
    assert cube.lenskin.likelihood(fit)({}) == pytest.approx(float(fit["log_evidence"]), abs=0.1)


def test_a_fit_lends_its_misfit_with_its_mesh_since_evidences_differ_by_that(cube, fit):
    other = fit.assign(internal_noise_misfit=2 * fit["internal_noise_misfit"])
    own, unlike, lent = (
        fingerprints(rebuild_problem(cube, one).data, one) for one in (fit, other, on_mesh_of(fit, other))
    )
    assert unlike["noise_fingerprint"] != own["noise_fingerprint"] and lent == own


def test_an_error_of_the_flat_field_does_not_average_out_over_a_line():
    empty = mocks.template(shape=(18, 18, 17), pixel_scale=0.1, channel_width=35)
    cube = empty.lenskin.simulate(TRUTH, xl.Sersic(half_light_radius=7.0), snr=150, seed=2).drop_vars("truth")
    flat = np.random.default_rng(3).normal(1, 0.05, cube.shape[1:])
    fit = (cube * flat).lenskin.fit(xl.Model(lens=None, shear=None, rotation="tanh"), progress=False)
    assert fit.attrs["misfit_share"] == pytest.approx(0.05, rel=0.3)
    assert mocks.worst_pull(fit, settings(TRUTH)) < 3.5
    assert float(fit["psf_width_factor"]) == pytest.approx(1, abs=0.2)


def test_a_map_gets_more_nodes_where_the_data_resolve_it(fit):
    stirred = np.random.default_rng(0).standard_normal((26, 26))
    stirred = ndimage.gaussian_filter(stirred, 1.5, mode="wrap")
    velocity, (north, west) = 35.0 * np.arange(-8.5, 9), np.indices(stirred.shape) - 12.5
    radius = np.hypot(north, west / 0.6)
    centre = 130 * np.tanh(radius / 3) * north / radius + 15 * stirred / stirred.std()
    light = np.exp(-radius / 6 - ((velocity[:, None, None] - centre) / 38) ** 2 / 2)
    light = 80 * ndimage.gaussian_filter(light, 1.0, axes=(1, 2))
    empty = mocks.template(light.shape, 0.1, 35, xl.PSF.gaussian(0.235))
    cube = empty.copy(data=light + np.random.default_rng(1).standard_normal(light.shape)).lenskin.set_noise(1)
    rough = cube.lenskin.fit(xl.Model(lens=None, shear=None, rotation="tanh"), progress=False)
    tidy, found = (int((one["internal_nuisance_name"] == "velocity").sum()) for one in (fit, rough))
    assert tidy < 80 and found > 150
    assert mocks.worst_pull(rough, {"disk_inclination": np.degrees(np.arccos(0.6))}) < 3
