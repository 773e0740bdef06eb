"""Joint fits, blind, of mocks whose truth is known."""

import joint_mocks
import mocks
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import xlenskin as xl
from xlenskin.disk.stars import apparent_axis_ratio
from xlenskin.model.joint import OUTLINE, Tie
from xlenskin.model.model import with_parts

QUICK = {"vertices": 50, "progress": False}


def estimate(fit, name):
    return fit["estimate"].sel(parameter=name).item()


def error(fit, name):
    return fit["error"].sel(parameter=name).item()


@pytest.fixture(scope="module")
def gas():
    return joint_mocks.line(seed=1)


@pytest.fixture(scope="module")
def alone(gas):
    return gas.lenskin.fit(mocks.FREE, **QUICK)


def test_one_observation_is_an_ordinary_fit(gas, alone):
    one = xl.fit({"gas": gas}, mocks.FREE, **QUICK)
    assert one.lenskin.part().variables.keys() == alone.variables.keys()
    xr.testing.assert_equal(one.lenskin.part(), alone)
    for name in ("estimate", "error", "rotation_velocity", "rotation_velocity_error", "log_evidence"):
        np.testing.assert_array_equal(one[name], alone[name])


def test_an_image_narrows_the_lens_and_is_placed(gas, alone):
    stars = joint_mocks.moved(joint_mocks.image(seed=2), 0.25, -0.2)
    both = xl.fit({"stars": stars, "gas": gas}, mocks.FREE, start=alone, **QUICK)
    assert list(both.children) == ["gas", "stars"]
    assert both.attrs["warnings"] == ""
    assert mocks.worst_pull(both, mocks.TRUE_VALUES | {"stars_offset_x": -0.25, "stars_offset_y": 0.2}) < 4.5
    assert error(both, "lens_slope") < error(alone, "lens_slope")
    assert error(both.lenskin.part("stars"), "lens_slope") == pytest.approx(
        error(both, "lens_slope"), rel=1e-3
    )
    assert "lens_light" not in both["stars"]
    assert all(np.isfinite(both[name]).all() for name in both.data_vars if name.endswith("_error"))
    assert both["stars"]["residual"].std() == pytest.approx(1, abs=0.1)


def test_two_lines_share_the_disc_and_keep_their_dispersions(gas):
    cold = with_parts(mocks.TRUTH, dispersion=xl.ConstantDispersion(sigma_0=22))
    lines = {"gas": gas, "co_32": joint_mocks.line(cold, seed=3, radius=1.0)}
    both = xl.fit(lines, mocks.KNOWN_LENS, options={"co_32": {"astrometry": 0}}, **QUICK)
    assert mocks.worst_pull(both, mocks.TRUE_VALUES | {"co_32_dispersion_sigma_0": 22}) < 4.5
    assert estimate(both, "co_32_dispersion_sigma_0") < 0.75 * estimate(both, "dispersion_sigma_0")
    assert estimate(both.lenskin.part("co_32"), "rotation_v_t") == estimate(both, "rotation_v_t")
    assert error(both, "co_32_offset_x") == 0
    assert "Dispersion (co_32)" in repr(both.lenskin.summary())


def test_lines_that_turn_differently_are_told_apart(gas):
    slow = with_parts(mocks.TRUTH, rotation=xl.TanhRotation(v_t=110, r_t=0.8))
    lines = {"gas": gas, "slow": joint_mocks.line(slow, seed=3)}
    with pytest.warns(xl.XlenskinWarning) as said:
        xl.fit(lines, mocks.KNOWN_LENS, **QUICK)
    assert any("'slow' disagrees with 'gas'" in str(one.message) for one in said)
    both = xl.fit(lines, mocks.KNOWN_LENS, options={"slow": {"untie": "rotation"}}, **QUICK)
    assert both.attrs["warnings"] == ""
    assert mocks.worst_pull(both, mocks.TRUE_VALUES | {"slow_rotation_v_t": 110}) < 4.5


def test_an_image_of_another_disc_has_little_say(gas):
    across = xl.Disk(inclination=65, position_angle=300, x=0.16, y=0.04, systemic_velocity=0)
    stars = joint_mocks.image(with_parts(mocks.TRUTH, disk=across), seed=3)
    with pytest.warns(xl.XlenskinWarning, match="disagrees with the gas's disc"):
        both = xl.fit({"gas": gas, "stars": stars}, mocks.KNOWN_LENS, **QUICK)
    assert mocks.worst_pull(both) < 4.5


def test_a_further_source_is_bent_more(gas):
    far = joint_mocks.line(
        joint_mocks.far_truth(), seed=4, redshift=joint_mocks.FAR_REDSHIFT, shape=(8, 26, 24)
    )
    sources = {"gas": gas, "far": far}
    with pytest.raises(ValueError, match=r"'far'.*give lens_redshift"):
        xl.fit(sources, mocks.KNOWN_LENS)
    both = xl.fit(sources, mocks.KNOWN_LENS, lens_redshift=joint_mocks.LENS_REDSHIFT, **QUICK)
    truth = {"far_disk_x": -0.05, "far_disk_y": -0.12, "far_rotation_v_t": 160, "far_offset_x": 0.0}
    assert set(mocks.pulls(both, truth)) == set(truth)
    assert mocks.worst_pull(both, truth) < 4.5
    assert both["far"]["reduced_chi_square"] == pytest.approx(1, abs=0.1)


def on_the_sky(mock, path, origin, turned=False):
    """Through a FITS file whose middle pixel lies `origin` arcseconds (west, north) of the mock's."""
    values, step = mock.values, float(mock["x"][1] - mock["x"][0])
    header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 40.0, "CRVAL2": -60.0}
    pads = [(max(-2 * round(at / step), 0), max(2 * round(at / step), 0)) for at in origin[::-1]]
    values = np.pad(values, pads, constant_values=np.nan)
    centre = [pad[0] + 1 - float(mock[dim][0]) / step for pad, dim in zip(pads, "yx", strict=True)]
    matrix = np.diag([-step, step]) / 3600
    if turned:
        values, matrix, centre = values.T, matrix[:, ::-1], centre[::-1]
    header |= {f"CD{i + 1}_{j + 1}": matrix[i, j] for i in (0, 1) for j in (0, 1)}
    fits.writeto(path, values, fits.Header(header | {"CRPIX1": centre[1], "CRPIX2": centre[0]}))
    return xl.open_cube(path, psf=xl.PSF.gaussian(2.2 * step), noise=float(mock["noise"].mean()))


def test_images_on_other_grids_are_matched_by_their_wcs(tmp_path):
    one = on_the_sky(joint_mocks.image(seed=5), tmp_path / "one.fits", (0, 0))
    finer = joint_mocks.image(seed=6, shape=(40, 42), pixel_scale=0.08)
    other = on_the_sky(finer, tmp_path / "other.fits", (1.6, -0.8), turned=True)
    both = xl.fit({"one": one, "other": other}, mocks.KNOWN_LENS, **QUICK)
    assert "disk_inclination" not in both["parameter"]
    assert mocks.worst_pull(both, {"other_offset_x": 0.0, "other_offset_y": 0.0}) < 4.5
    assert error(both, "other_offset_x") < 0.01


def test_an_outline_is_that_of_a_projected_spheroid():
    tie = Tie("stars", {}, dict(zip(OUTLINE, OUTLINE, strict=True)), "stars_")
    gas = {"disk_inclination": 62.0, "disk_position_angle": 200.0, "disk_x": 0.1, "disk_y": -0.2}
    points = np.random.default_rng(0).standard_normal((3, 400_000)) * [[1], [1], [0.3]]
    tilt = np.radians(gas["disk_inclination"])
    minor = np.std(points[1] * np.cos(tilt) + points[2] * np.sin(tilt))
    assert apparent_axis_ratio(gas["disk_inclination"], 0.3) == pytest.approx(minor, rel=0.01)

    seen = {"disk_inclination": 51.0, "disk_position_angle": 215.0, "disk_x": 0.13, "disk_y": -0.25}
    slack = tie.slack_for(seen, gas | {"stars_disk_flattening": 0.3})
    assert tie.values(gas | slack) == pytest.approx(seen)


@pytest.mark.parametrize(
    ("names", "options", "words"),
    [
        (("gas", "my stars"), {}, "one word"),
        (("gas", "lens"), {}, "another meaning"),
        (("gas", "stars"), {"options": {"star": {}}}, "Did you mean 'stars'"),
        (("gas", "stars"), {"options": {"stars": {"astrometri": 1}}}, "'stars'.*Did you mean 'astrometry'"),
        (("gas", "stars"), {"options": {"stars": {"astrometry": -1}}}, "standard deviation"),
        (("gas", "stars"), {"options": {"stars": {"untie": "rotation"}}}, "Choose from: disk"),
        (("gas", "stars"), {"options": {"gas": {"untie": "disk"}}}, "sets the frame"),
        (("gas", "stars"), {"options": {"stars": {"components": {"lines": "OII"}}}}, "no gas"),
        (("gas", "stars"), {"vertice": 50}, "Did you mean 'vertices'"),
    ],
)
def test_mistakes_are_refused_before_any_fit(gas, names, options, words, monkeypatch):
    monkeypatch.setattr("xlenskin.workflows.fit.first_task", None)
    with pytest.raises(ValueError, match=words):
        xl.fit(dict(zip(names, (gas, gas.isel(velocity=3, drop=True)), strict=True)), **options)


def test_the_lens_galaxys_light_is_found_and_integrated_out(gas):
    stars = joint_mocks.image(seed=7)
    galaxy = joint_mocks.lens_galaxy(stars, 3 * float(stars.max()))
    both = xl.fit({"gas": gas, "stars": stars + galaxy}, mocks.KNOWN_LENS, **QUICK)
    fit, on_arcs = both.lenskin.part("stars"), stars.values > 5 * stars["noise"].values
    assert both.attrs["warnings"] == ""
    assert np.std(((fit["lens_light"] - galaxy) / stars["noise"]).values[on_arcs]) < 1
    np.testing.assert_allclose(
        fit["data"] + fit["lens_light"], stars + galaxy, atol=1e-4 * float(stars.max())
    )
    truth = mocks.TRUE_VALUES | {"offset_x": 0.0, "offset_y": 0.0}
    assert mocks.worst_pull(fit, truth) < 4.5
    evidence = both.lenskin.likelihood({"stars": stars + galaxy})
    assert evidence() == pytest.approx(both["log_evidence"].item(), abs=0.1)
