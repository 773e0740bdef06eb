"""The errors that the curvature alone does not give."""

import mocks
import numpy as np
import pytest
from scipy import integrate, optimize
from untidy_galaxies import untidy_galaxy

import xlenskin as xl
from xlenskin.core.parameters import Prior
from xlenskin.data.labels import with_setup
from xlenskin.fitting.starts import away_from_face_on
from xlenskin.fitting.valley import Station, inclination_spread
from xlenskin.model.model import with_parts


@pytest.mark.parametrize(("measured", "noise"), [(45, 0.01), (50, 0.12), (65, 0.2), (80, 0.3)])
def test_the_inclinations_error_is_its_posteriors_rms(measured, noise):
    def log_posterior(degrees):
        miss = np.log(np.cos(np.radians(degrees)) / np.cos(np.radians(measured)))
        return np.log(np.sin(np.radians(degrees))) - (miss / noise) ** 2 / 2

    peak = optimize.minimize_scalar(lambda i: -log_posterior(i), bounds=(1, 89), method="bounded").x
    error = 0.01 / np.sqrt(2 * log_posterior(peak) - log_posterior(peak - 0.01) - log_posterior(peak + 0.01))
    total, second = (
        integrate.quad(lambda i, n=n: np.exp(log_posterior(i)) * (i - peak) ** n, 0.1, 89.9, points=[peak])[0]
        for n in (0, 2)
    )
    assert inclination_spread(peak, error) == pytest.approx(np.sqrt(second / total), rel=0.04)


@pytest.mark.parametrize("longer", [1.0, 2.0, 4.0])
def test_a_long_side_that_is_measured_gives_a_split_normals_rms(longer):
    # So narrow a posterior is normal in i on each side, with the second moment a² − ab + b².
    error, station = 0.05, Station(70 - 0.2, (4 / longer) ** 2 / 2)
    expected = error * np.sqrt(1 - longer + longer**2)
    assert inclination_spread(70, error, [station]) == pytest.approx(expected, rel=0.02)


def test_a_level_valley_ends_at_the_users_bound_and_a_steep_one_narrows_nothing():
    level = inclination_spread(70, 0.01, [Station(69, 0.0)], (69, 88))
    assert level == pytest.approx(1 / np.sqrt(3), rel=0.02)
    assert inclination_spread(70, 2, [Station(60, 500.0)]) == pytest.approx(
        inclination_spread(70, 2), rel=1e-3
    )


def test_knots_that_pass_for_a_tilt_leave_the_truth_within_the_errors():
    # The curvature at its peak puts the inclination more than five errors too high.
    galaxy = untidy_galaxy(167)
    fit = galaxy.cube.lenskin.fit(progress=False)
    assert mocks.worst_pull(fit, {"disk_inclination": galaxy.truth["disk_inclination"]}) < 3


def test_rings_follow_the_galaxy_and_not_the_formula(mock_cube):
    arctan = with_parts(mocks.KNOWN_LENS, rotation=xl.ArctanRotation())
    fit = mock_cube.lenskin.fit(arctan, progress=False, max_rounds=2)
    true = {"ring_velocity": 190 * np.tanh(fit["ring_radius"] / 0.8), "ring_dispersion": 40}
    assert fit.sizes["ring"] >= 4
    for name, value in true.items():
        assert (abs(fit[name] - value) < 3.5 * fit[f"{name}_error"]).all()
    assert (fit["ring_velocity_error"] / true["ring_velocity"]).median() < 0.15


def test_wings_that_the_stated_psf_lacks_do_not_bias_the_fit():
    winged = xl.PSF.core_halo(core_fwhm=0.28, halo_fwhm=0.8, strehl=0.75)
    cube = mocks.template(psf=winged).lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=30, seed=0)
    cube, options = with_setup(cube, psf=xl.PSF.gaussian(0.28)), {"vertices": 60, "max_rounds": 2}
    held, free = (
        cube.lenskin.fit(mocks.KNOWN_LENS, departures={"psf": size}, **options) for size in (0, 0.1)
    )
    assert free["log_evidence"] > held["log_evidence"] + 20
    assert mocks.worst_pull(free) < 4


def test_the_stages_before_the_departures_keep_from_face_on_within_the_users_range():
    for given, least in (((5, 88), 30), ((40, 60), 40), ((5, 25), 15)):
        assert away_from_face_on({"disk_inclination": Prior(*given)})["disk_inclination"] == Prior(
            least, given[1]
        )
