"""Blind fits of small mocks, and what a fit holds."""

import dataclasses
import json
import pickle
import sys
from pathlib import Path

import mocks
import numpy as np
import pytest
import xarray as xr
from mocks import KNOWN_LENS
from scipy import ndimage, stats

import xlenskin as xl
from xlenskin.data.labels import with_setup
from xlenskin.model.model import with_parts

pytestmark = pytest.mark.filterwarnings("ignore::xlenskin.XlenskinWarning")


def test_a_blind_fit_finds_the_truth(mock_fit):
    assert len(mocks.pulls(mock_fit)) == 16
    assert mocks.worst_pull(mock_fit) < 3.5
    assert float(mock_fit["error"].sel(parameter="lens_einstein_radius")) < 0.004
    assert (mock_fit.attrs["converged"], mock_fit.attrs["warnings"]) == (1, "")
    assert float(mock_fit["reduced_chi_square"]) == pytest.approx(1, abs=0.06)


def test_the_truth_on_a_mock_changes_no_estimate(mock_cube, mock_fit):
    blind = mock_cube.drop_vars("truth").lenskin.fit(mocks.FREE)
    xr.testing.assert_allclose(blind["estimate"], mock_fit["estimate"])
    assert "true_source" not in blind


def test_curves_and_source_match_the_truth(mock_fit):
    inside = mock_fit.sel(radius=slice(0.3, float(mock_fit["radial_extent"])))
    miss = inside["rotation_velocity"] - 190 * np.tanh(inside["radius"] / 0.8)
    assert float(np.abs(miss / inside["rotation_velocity_error"]).max()) < 3.5
    assert abs(mock_fit["mean_dispersion"] - 40) < 3.5 * mock_fit["mean_dispersion_error"]
    true = mock_fit["true_source"]
    assert float(((mock_fit["source"] - true) ** 2).sum() / (true**2).sum()) < 0.03


def test_magnification_is_the_ratio_of_fluxes(mock_fit):
    wide = mocks.template((3, 70, 70), channel_width=600)
    lensed, own = (
        float(wide.lenskin.simulate(model, mocks.LIGHT, add_noise=False).sum())
        for model in (mocks.TRUTH, with_parts(mocks.TRUTH, lens=None, shear=None))
    )
    assert float(mock_fit["magnification"]) == pytest.approx(lensed / own, rel=0.15)


def test_likelihood_peaks_at_the_fit_with_its_errors(mock_cube, mock_fit):
    likelihood = pickle.loads(pickle.dumps(mock_cube.lenskin.likelihood(mock_fit)))
    assert likelihood({}) == pytest.approx(float(mock_fit["log_evidence"]), abs=1e-3)
    free = list(mocks.pulls(mock_fit))
    for name in ("lens_x", "disk_inclination", "dispersion_sigma_0"):
        step = mocks.rms_step(mock_fit, name)
        sides = [(mock_fit["estimate"] + sign * step).sel(parameter=free).to_series() for sign in (-0.5, 0.5)]
        falls = [likelihood({}) - likelihood(side.to_dict()) for side in sides]
        assert np.mean(falls) == pytest.approx(0.125, rel=0.4)
        assert abs(falls[0] - falls[1]) < 0.7  # the median is within 0.7 errors of the peak
    assert likelihood({"lens_axis_ratio": 1.2}) == -np.inf
    with pytest.raises(ValueError, match="Did you mean 'lens_slope'"):
        likelihood({"lens_slop": 2.0})


def test_a_saved_fit_reopens_whole(mock_fit, tmp_path):
    mock_fit.to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as saved:
        xr.testing.assert_equal(saved, mock_fit)
        assert saved["data"].lenskin.likelihood(saved)({}) == pytest.approx(
            float(saved["log_evidence"]), abs=1e-3
        )
        assert saved.lenskin.summary().loc["rotation_v_t", "unit"] == "km/s"


@pytest.mark.parametrize("name", ["fit-1", "moment-fit-1", "visibility-fit-1", "fit-2", "fit-3", "fit-4"])
def test_fits_of_every_released_format_open(name):
    with xr.open_dataset(Path(__file__).parents[1] / "data" / f"{name}.nc") as saved:
        evidence = saved["data"].lenskin.likelihood(saved)({})
        # The rings of light have another prior than when these were saved.
        assert evidence == pytest.approx(
            float(saved["log_evidence"]), abs=8 if "radius" in saved.dims else 0.05
        )
        numbers = saved["data"].lenskin.derive(saved)
        assert numbers["magnification"] == pytest.approx(saved["magnification"].item(), rel=0.1)
        assert 0 < numbers["magnification_error"] < 0.5 * numbers["magnification"]
        assert saved.lenskin.summary().loc["lens_einstein_radius", "unit"] == "arcsec"
        with pytest.raises(ValueError, match="upgrade xlenskin"):
            saved["data"].lenskin.likelihood(saved.assign_attrs(format_version=99))


def test_moment_fit_of_a_cube_and_of_a_plain_image(mock_cube):
    first = mock_cube.lenskin.fit_moment()
    assert first["model"].dims == ("y", "x") and "rotation_velocity" not in first
    assert mocks.worst_pull(first) < 4
    assert mock_cube.lenskin.likelihood(first)({}) == pytest.approx(float(first["log_evidence"]), abs=1e-2)
    plain = first["data"].drop_vars(["observation", "mask"])
    assert mocks.worst_pull(plain.lenskin.fit_moment(psf=mocks.SEEING, start=first)) < 4


@pytest.mark.parametrize(
    "options",
    [
        {"brightness": "moment"},
        {"lambda_per_channel": True, "regularisation": "curvature"},
        {"vertices": 60, "radial_extent": 4.0, "regularisation": "variance"},
    ],
)
def test_options_reach_the_same_disc(mock_cube, options):
    fit = mock_cube.lenskin.fit(KNOWN_LENS, **options)
    estimate = fit["estimate"].to_series()
    assert estimate["disk_position_angle"] == pytest.approx(235, abs=2)
    assert estimate["rotation_v_t"] * np.sin(np.radians(estimate["disk_inclination"])) == pytest.approx(
        161, rel=0.05
    )
    assert json.loads(fit.attrs["options"]).items() >= options.items()
    assert mock_cube.lenskin.likelihood(fit)({}) == pytest.approx(float(fit["log_evidence"]), abs=1e-2)
    if "vertices" in options:
        assert (fit.sizes["vertex"], float(fit["radial_extent"])) == (60, 4.0)


def test_a_source_without_a_disc_gives_the_lens(mock_cube):
    assert mocks.worst_pull(mock_cube.lenskin.fit(xl.Model(disk=None), max_rounds=2)) < 4


def test_masks_and_flagged_voxels_are_left_out(mock_cube):
    pixels = np.hypot(mock_cube["y"], mock_cube["x"]) < 1.6
    spoilt = mock_cube.where(pixels, 1e4).compute()
    spoilt[4, 10:14, 20], spoilt[7] = np.nan, 1e4
    spoilt = spoilt.assign_coords(mask=spoilt["mask"] & (spoilt < 1e3) | ~pixels)
    fit = spoilt.lenskin.fit(KNOWN_LENS, mask=pixels)
    assert np.array_equal(fit["fitted_pixels"], pixels)
    assert mocks.worst_pull(fit) < 3.5


def test_a_narrow_prior_is_combined_with_the_data(mock_cube):
    model = with_parts(KNOWN_LENS, disk=xl.Disk(inclination=stats.norm(56, 0.02)))
    inclination = mock_cube.lenskin.fit(model).sel(parameter="disk_inclination")
    assert float(inclination["estimate"]) == pytest.approx(56, abs=0.03)
    assert float(inclination["error"]) == pytest.approx(0.02, rel=0.05)


def test_angles_are_on_the_sky_when_the_grid_is_turned(mock_cube):
    sin, cos = np.sin(np.radians(30)), np.cos(np.radians(30))
    psf = dataclasses.replace(mocks.SEEING, shape=mocks.SEEING.shape | {"position_angle": 50.0})
    fit = with_setup(mock_cube, grid_to_sky=(cos, -sin, sin, cos), psf=psf).lenskin.fit(mocks.FREE)
    turned = {name: value + 30 for name, value in mocks.TRUE_VALUES.items() if name.endswith("angle")}
    assert mocks.worst_pull(fit, turned) < 3.5


def test_a_cube_of_thousands_of_channels_is_cut_to_its_line():
    cube = mocks.template((3000, 30, 28), channel_width=50).lenskin.simulate(
        mocks.TRUTH, mocks.LIGHT, snr=10, seed=2
    )
    cube = cube.assign_coords(velocity=cube["velocity"] + 900)
    fit = cube.lenskin.fit(KNOWN_LENS)
    assert fit.sizes["velocity"] < 30
    assert mocks.worst_pull(fit, mocks.TRUE_VALUES | {"disk_systemic_velocity": 912}) < 3.5
    assert cube.lenskin.likelihood(fit)({}) == pytest.approx(float(fit["log_evidence"]), abs=1e-2)


@pytest.mark.parametrize("cut_first", [False, True])
def test_the_evidence_tells_whether_light_blurs_in_from_beyond_the_field(cut_first):
    cube = mocks.template((10, 15, 28), psf=xl.PSF.gaussian(0.45))
    sky = cube.lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=25, seed=1)
    if cut_first:
        sharp = mocks.template((10, 15, 28), psf=xl.PSF.gaussian(0.01))
        sharp = sharp.lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=60, add_noise=False).values
        blurred = ndimage.gaussian_filter(sharp, 0.45 / 2.3548 / 0.125, axes=(1, 2), mode="constant")
        sky = sky.copy(data=blurred + np.random.default_rng(0).standard_normal(blurred.shape))
    assert sky.lenskin.fit(KNOWN_LENS).attrs["light_beyond_field"] == (not cut_first)


def test_a_terminal_shows_progress(mock_cube, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("xlenskin.core.progress.QUIET", 0.0)
    mock_cube.lenskin.fit_moment(KNOWN_LENS)
    assert "Fitting" in capsys.readouterr().err
    mock_cube.lenskin.fit_moment(KNOWN_LENS, progress=False)
    assert not capsys.readouterr().err


def test_the_search_finds_a_flat_lens_with_a_compact_source():
    lens = xl.PowerLaw(einstein_radius=1.1, slope=1.85, axis_ratio=0.6, position_angle=20, x=0.1, y=0.05)
    shear = xl.Shear(strength=0.07, position_angle=125)
    truth = with_parts(mocks.TRUTH, lens=lens, shear=shear)
    cube = mocks.template((8, 36, 36), channel_width=75)
    fit = cube.lenskin.simulate(truth, xl.Sersic(half_light_radius=0.9), snr=15, seed=0).lenskin.fit_moment()
    assert float(fit["estimate"].sel(parameter="lens_position_angle")) == pytest.approx(20, abs=8)
    assert float(fit["estimate"].sel(parameter="lens_einstein_radius")) == pytest.approx(1.1, rel=0.03)


def test_deep_data_get_a_finer_mesh(mock_fit):
    clumps = [xl.Clump(x=x, y=y, fwhm=0.3, peak=3) for x, y in [(1.2, -0.8), (-1.5, 1.0), (-0.6, -0.9)]]
    light = xl.Sersic(half_light_radius=2.0, clumps=clumps)
    fit = mocks.template().lenskin.simulate(mocks.TRUTH, light, snr=150, seed=0).lenskin.fit(KNOWN_LENS)
    assert fit.sizes["vertex"] > mock_fit.sizes["vertex"]
    assert mocks.worst_pull(fit) < 4
