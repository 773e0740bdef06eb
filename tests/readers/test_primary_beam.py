"""A primary beam's gain, with a cube that is corrected for it and with one that is not."""

import numpy as np
import pytest
from fits_files import cube_header, doubts, open_quietly, write

import xlenskin as xl
from xlenskin.model.model import Model
from xlenskin.observations.kinds import observation_of
from xlenskin.observations.prepare import prepare

SHAPE, SIGMA = (6, 70, 80), 0.02
ROW, COLUMN = np.indices(SHAPE[1:])
GAIN = np.exp(-((ROW - 30) ** 2 + (COLUMN - 45) ** 2) / (2 * 24**2))
GAIN = np.broadcast_to(np.where(GAIN > 0.2, GAIN, np.nan), SHAPE).astype("f4")
SKY = np.array([0, 0, 1, 1, 0, 0])[:, None, None] * np.exp(-((ROW - 50) ** 2 + (COLUMN - 25) ** 2) / 18)
FLAT = (SKY * GAIN + np.random.default_rng(0).normal(0, SIGMA, SHAPE)).astype("f4")
HEADER = cube_header(BUNIT="Jy/beam", BMAJ=0.6 / 3600, BMIN=0.6 / 3600, BPA=0.0)


@pytest.fixture
def gain(tmp_path):
    return write(tmp_path / "cube.pb.fits.gz", GAIN, cube_header())


@pytest.mark.parametrize("values", [FLAT, FLAT / GAIN], ids=["flat noise", "corrected"])
def test_either_cube_gets_true_fluxes_and_a_map_of_its_noise(tmp_path, gain, values):
    cube = open_quietly(write(tmp_path / "cube.fits", values, HEADER), primary_beam=gain).compute()
    np.testing.assert_allclose(cube, FLAT / GAIN, rtol=1e-5)
    np.testing.assert_allclose(cube["noise"], SIGMA / GAIN, rtol=0.08)
    np.testing.assert_array_equal(cube["mask"], np.isfinite(GAIN))


def test_a_fit_keeps_that_map_when_it_measures_the_noise_again(tmp_path, gain):
    cube = open_quietly(write(tmp_path / "cube.fits", FLAT / GAIN, HEADER), primary_beam=gain)
    noise = prepare(observation_of(cube), Model(lens=None, shear=None), None, None).cube["noise"].values
    np.testing.assert_allclose(noise[np.isfinite(GAIN)], SIGMA / GAIN[np.isfinite(GAIN)], rtol=0.08)


def test_a_field_too_small_to_tell_says_so_and_can_be_told(tmp_path):
    path, level = write(tmp_path / "cube.fits", FLAT, HEADER), np.full(SHAPE[1:], 0.5)
    with doubts() as said:
        xl.open_cube(path, noise=SIGMA, primary_beam=level)
    assert any("primary_beam_corrected" in message for message in said)
    cube = open_quietly(path, noise=SIGMA, primary_beam=level, primary_beam_corrected=False)
    np.testing.assert_allclose(cube, 2 * FLAT)
    np.testing.assert_allclose(cube["noise"], 2 * SIGMA)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"primary_beam": FLAT}, "not the image"),
        ({"primary_beam": 0.5}, "path of the pb file"),
        ({"primary_beam_corrected": True}, "needs the gain"),
        ({"primary_beam": GAIN, "primary_beam_corrected": "yes"}, "True, False or None"),
    ],
)
def test_mistakes_are_named(tmp_path, arguments, words):
    with pytest.raises(xl.XlenskinError, match=words):
        open_quietly(write(tmp_path / "cube.fits", FLAT, HEADER), **arguments)
