"""Injection and recovery."""

from pathlib import Path

import mocks
import numpy as np
import pytest
import xarray as xr
from lenstronomy.LensModel.lens_model import LensModel
from scipy import ndimage

import xlenskin as xl
from xlenskin.simulation.repeats import Repeats
from xlenskin.workflows import injection

DATA = Path(__file__).parents[1] / "data"


def alike(noise, axis):
    return np.mean(noise * np.roll(noise, 1, axis)) / np.mean(noise**2)


def true_magnification():
    """Of the exponential disc, by lenstronomy's rays."""
    profiles, keywords = mocks.TRUTH.to_lenstronomy()
    west, north = np.reshape(np.meshgrid(*[np.linspace(-3, 3, 400)] * 2), (2, -1))

    def light(x, y):
        turned = (x - 0.16 + 1j * (y - 0.04)) * np.exp(-1j * np.radians(235 + 90))
        return np.exp(
            -1.678 * 8.578 / 1.4 * np.hypot(turned.real, turned.imag / np.cos(np.radians(58)))
        ).sum()

    return light(*LensModel(profiles).ray_shooting(west, north, keywords)) / light(west, north)


def test_a_forecast_has_the_true_numbers_and_fits_each_mock():
    grid = mocks.template(shape=(8, 24, 22), pixel_scale=0.15, channel_width=75)
    table = grid.lenskin.inject(mocks.TRUTH, mocks.LIGHT, snr=12, count=3, model=mocks.KNOWN_LENS)
    rows = table.lenskin.summary()
    expected = {
        "disk_position_angle": 235,
        "half_light_radius": 1.4,
        "magnification": true_magnification(),
        "rotation_velocity": 190 * np.tanh(1.3 * 1.4 / 0.8),
        "dispersion": 40,
    }
    assert rows["truth"][list(expected)].to_dict() == pytest.approx(expected, rel=0.01)
    assert "lens_slope" not in rows.index
    assert (rows["pull_rms"] < 2.5).all()
    assert (rows["error"][list(expected)] < 0.12 * rows["truth"][list(expected)]).all()
    assert (
        0.3 < (rows["scatter"] / rows["error"]).median() < 1.5
    )  # each mock has its own noise and its own fit
    assert rows["coverage"].mean() > 0.45
    assert rows["bias"].values == pytest.approx(
        table["estimate"].mean("injection").values - rows["truth"].values
    )


def test_the_mocks_have_the_noise_that_the_cube_really_has():
    clean = mocks.template(shape=(24, 48, 46)).lenskin.simulate(
        mocks.TRUTH, mocks.LIGHT, snr=20, add_noise=False
    )
    noise = np.random.default_rng(0).standard_normal(clean.shape)
    for axis, leak in enumerate((0.1, 0.25, 0.0)):
        noise = ndimage.convolve1d(noise, [leak, 1, leak], axis, mode="wrap")
    noise *= 1.5 / noise.std()
    trials = injection._trials(
        clean + noise, mocks.TRUTH, mocks.LIGHT, None, {}, snr=20, noise_factor=2, seed=0
    )
    made = (trials.repeats.observed([0, 1]) - trials.repeats.clean).values
    assert made.std() == pytest.approx(3, rel=0.04)
    assert [alike(made, axis) for axis in range(3)] == pytest.approx(
        [alike(noise, axis) for axis in range(3)], abs=0.04
    )


def test_radio_mocks_have_a_beams_noise_or_complex_noise():
    noise = Repeats.of(mocks.template(shape=(30, 40, 40), psf=mocks.BEAM), None, None).observed([0]).values
    assert noise.std() == pytest.approx(1, abs=0.05)
    assert alike(noise, 2) == pytest.approx(0.5 ** (2 * 0.125 / 0.4) ** 2, abs=0.04)  # the beam, a pixel off
    vis = mocks.baselines()
    unit = (Repeats.of(vis, np.array([[0.3], [0], [0]]), None).observed([0]) / vis["noise"]).values
    assert [unit.real.std(), unit.imag.std(), alike(unit.imag, 0)] == pytest.approx(
        [1, 1, 0.3 * 7 / 8], abs=0.03
    )


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("fit-1", {"count": 1}, "count is 1"),
        ("fit-1", {"noise_factor": 0}, "above zero"),
        ("fit-1", {"vertexes": 50}, "Did you mean 'vertices'"),
        ("moment-fit-1", {}, "of an image or of moment 0"),
        ("derived-1", {}, "Expected a fit"),
    ],
)
def test_bad_requests_are_refused(name, options, words):
    with pytest.raises(xl.XlenskinError, match=words):
        mocks.template().lenskin.inject(xr.load_dataset(DATA / f"{name}.nc"), **options)
