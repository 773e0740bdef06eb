"""PSFs and resolving powers whose unit is wrong, and PSF images far larger than the field."""

import mocks
import numpy as np
import pytest
from astropy import units
from radio_beam import Beam

import xlenskin as xl
from xlenskin.data.labels import read_setup, with_setup
from xlenskin.data.resolution import check_resolution
from xlenskin.response.psf import pixel_response


@pytest.fixture(scope="module")
def cube():
    return mocks.template(shape=(12, 20, 16))


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (xl.PSF.gaussian(300), "PSF's fwhm is 300″, wider than the whole field"),
        (xl.PSF.moffat(300, 2.5), "PSF's fwhm is 300″"),
        (xl.PSF.core_halo(0.3, 950, 0.5), "PSF's halo_fwhm is 950″"),
        (xl.PSF.from_image(np.ones((41, 41))), "PSF's FWHM is .* oversampling"),
        (xl.PSF.gaussian(0.3 / 3600), "PSF's fwhm .* far below a pixel"),
        (Beam(1e-4 * units.arcsec), "beam's fwhm is 0.0001″, far below a pixel.*BEAMS"),
    ],
)
def test_a_psf_that_cannot_be_the_datas_is_refused_by_every_fit(cube, psf, message):
    seen = cube.lenskin.set_psf(psf)
    for fit in (
        seen.lenskin.fit,
        seen.lenskin.fit_moment,
        lambda **options: xl.fit({"gas": seen}, **options),
    ):
        with pytest.raises(xl.XlenskinError, match=message):
            fit(progress=False)


def test_lines_wider_than_the_band_are_refused(cube):
    with pytest.raises(xl.XlenskinError, match=r"resolving power is 34, .* 8,817 km/s"):
        with_setup(cube, resolving_power=34).lenskin.fit(progress=False)


def test_a_halo_may_overfill_the_field(cube):
    seen = cube.lenskin.set_psf(xl.PSF.core_halo(0.1, 4.0, 0.3))
    assert check_resolution(seen, read_setup(seen)) is None


def test_a_large_psf_image_is_cut_and_its_far_wings_stay_lost(cube):
    image = (1 + np.hypot(*np.indices((601, 601)) - 300) ** 2 / 9) ** -1.2
    psf = read_setup(cube.lenskin.set_psf(xl.PSF.from_image(image))).psf
    assert max(np.shape(psf.shape["image"])) < 120
    expected = image[270:331, 270:331] / image.sum()
    np.testing.assert_allclose(pixel_response(psf, 0.1 * np.eye(2), 1, 30), expected, rtol=1e-6)
