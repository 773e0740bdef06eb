"""Fits that must not be trusted say so, and what they advise mends them."""

import mocks
import numpy as np
import pytest
from mocks import KNOWN_LENS

import xlenskin as xl
from xlenskin.model.model import component, with_parts
from xlenskin.observations import emission

QUICK = {"vertices": 60, "progress": False}


def warned(cube, model, words, **options):
    with pytest.warns(xl.XlenskinWarning) as caught:
        fit = cube.lenskin.fit(model, **QUICK | options)
    assert any(words in str(warning.message) for warning in caught)
    assert words in fit.attrs["warnings"]
    return fit


def mended(cube, model, **options):
    fit = cube.lenskin.fit(model, **QUICK | options)
    assert fit.attrs["warnings"] == ""
    assert mocks.worst_pull(fit) < 5


def test_a_fit_cut_short_goes_on_from_where_it_stopped(mock_cube):
    fit = warned(mock_cube, KNOWN_LENS, "start=fit", max_rounds=1)
    assert fit.attrs["converged"] == 0
    mended(mock_cube, KNOWN_LENS, start=fit)


def test_a_bound_is_widened(mock_cube):
    narrow, wide = (
        with_parts(KNOWN_LENS, dispersion=xl.ConstantDispersion(sigma_0=(10, top))) for top in (36, 80)
    )
    assert warned(mock_cube, narrow, "Widen that field's").attrs["on_bound"] == "dispersion_sigma_0"
    mended(mock_cube, wide)


def test_a_wrong_lens_leaves_large_residuals(mock_cube):
    lens = xl.PowerLaw(einstein_radius=0.8, slope=2, axis_ratio=1, position_angle=0, x=-0.1, y=0.1)
    warned(mock_cube, xl.Model(lens=lens, shear=None), "large residuals", max_rounds=1)


def test_a_lone_knot_is_not_passed_off_as_a_disc():
    grid = mocks.template(psf=xl.PSF.gaussian(0.45))
    knot = grid.lenskin.simulate(mocks.TRUTH, xl.Sersic(half_light_radius=0.1), snr=5, seed=0)
    warned(knot, KNOWN_LENS, "The disc is not resolved", max_rounds=2)


def test_a_beams_noise_is_left_to_be_measured():
    cube = mocks.template(psf=mocks.BEAM).lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=10, seed=0)
    warned(cube, KNOWN_LENS, "Leave correlated_noise", correlated_noise=False, max_rounds=2)
    mended(cube, KNOWN_LENS)


def test_smoothed_spectra_are_pointed_out():
    clean = mocks.template().lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=10, add_noise=False)
    white = np.random.default_rng(0).standard_normal(clean.shape)
    smoothed = clean + (white + np.roll(white, 1, axis=0)) / np.sqrt(2)
    warned(smoothed, KNOWN_LENS, "neighbouring channels is correlated", correlated_noise=False, max_rounds=2)


def test_a_noise_that_is_stated_wrong_is_rescaled(mock_cube):
    cube = mock_cube.assign_coords(noise=mock_cube["noise"] / 2)
    warned(cube, KNOWN_LENS, "rescale_noise", correlated_noise=False, max_rounds=1)
    mended(cube.lenskin.rescale_noise(), KNOWN_LENS, correlated_noise=False)


def test_a_galaxy_that_is_not_lensed_is_fitted_without_a_lens():
    truth, light = with_parts(mocks.TRUTH, lens=None, shear=None), xl.Sersic(half_light_radius=3)
    cube = mocks.template().lenskin.simulate(truth, light, snr=12, seed=0)
    weak = xl.PowerLaw(einstein_radius=(0.01, 0.03), slope=2, axis_ratio=1, position_angle=0, x=1, y=1)
    warned(cube, xl.Model(lens=weak, shear=None), "Model(lens=None, shear=None)", max_rounds=1)
    mended(cube, xl.Model(lens=None, shear=None, rotation="tanh"))


def test_a_mask_chooses_between_two_lenses_in_one_field():
    one = mocks.template((10, 30, 36)).lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=12, seed=0).compute()
    cube = mocks.template((10, 30, 72)).copy(data=np.concatenate([one.values[::-1], one.values], axis=2))
    cube = cube.assign_coords(noise=0 * cube["noise"] + float(one["noise"].median()))
    model = xl.Model(lens=xl.PowerLaw(slope=component(mocks.TRUTH, "lens").slope))
    with pytest.warns(xl.XlenskinWarning, match="A second solution.*give a mask="):
        cube.lenskin.fit_moment(model, progress=False)
    fit = cube.lenskin.fit_moment(model, mask=(cube["x"] > 0.5) & (abs(cube["y"]) < 1.5), progress=False)
    assert "rival_estimate" not in fit
    assert float(fit["estimate"].loc["lens_x"]) == pytest.approx(0.08 + 18 * 0.125, abs=0.06)


def test_too_many_pixels_are_masked(mock_cube, monkeypatch):
    monkeypatch.setattr(emission, "MAX_PIXELS", 330)
    with pytest.raises(ValueError, match="Give a smaller mask="):
        mock_cube.lenskin.fit(KNOWN_LENS)
    mended(mock_cube, KNOWN_LENS, mask=np.hypot(mock_cube["y"] + 0.05, mock_cube["x"] - 0.1) < 1.25)


def test_a_doubt_about_the_data_stays_in_the_result():
    template = mocks.baselines()
    short = np.hypot(template["u"], template["v"]) < 70
    template = template.assign_coords(mask=template["mask"] & (short | (template["velocity"] < 200)))
    vis = template.lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=10, seed=0)
    warned(vis, KNOWN_LENS, "uv coverage of 1 channels", max_rounds=1)
