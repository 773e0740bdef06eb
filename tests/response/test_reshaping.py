"""A PSF of another width and shape, against Gaussians that are drawn directly."""

import numpy as np
import pytest
from scipy import special

import xlenskin as xl
from xlenskin.response.blur import blur_images
from xlenskin.response.grid import Grid
from xlenskin.response.reshaping import TO_MOFFAT, Blurs, free_changes

SIDE, PIXEL, FWHM = 41, 0.1, 0.4


def point_image(log_width):
    """Of a point in the middle of the middle pixel."""
    sigma = FWHM / np.sqrt(8 * np.log(2)) * np.exp(log_width)
    along = np.diff(special.ndtr((np.arange(SIDE + 1) - SIDE / 2) * PIXEL / sigma))
    return np.outer(along, along)


def test_one_change_makes_a_moffat_of_a_gaussian():
    grid, point = Grid((SIDE, SIDE), np.zeros(2), PIXEL * np.eye(2)), np.zeros((1, SIDE, SIDE))
    point[0, SIDE // 2, SIDE // 2] = 1
    found = blur_images(Blurs(xl.PSF.gaussian(FWHM), grid, 1, 0).after(TO_MOFFAT), point)[0]
    radius = PIXEL * np.hypot(*np.indices(found.shape) - SIDE // 2)
    for within in (0.25, 0.45, 0.85):
        moffat = 1 - (1 + 4 * (2 ** (1 / 3) - 1) * (within / FWHM) ** 2) ** -2
        assert found[radius < within].sum() == pytest.approx(moffat, abs=0.025)


@pytest.mark.parametrize("change", [(0.15,), (0.0, 0.1, 0.0), (-0.1, -0.05, 0.12)])
def test_a_changed_psf_is_the_sum_of_its_stretched_copies(change):
    grid, point = Grid((SIDE, SIDE), np.zeros(2), PIXEL * np.eye(2)), np.zeros((1, SIDE, SIDE))
    point[0, SIDE // 2, SIDE // 2] = 1
    found = blur_images(Blurs(xl.PSF.gaussian(FWHM), grid, 1, 0).after(change), point)[0]
    width, core, wings = np.pad(change, (0, 3 - len(change)))
    narrow, plain, wide, wider = map(point_image, (-0.5, 0, 0.5, 1))
    expected = point_image(width) + core * (narrow - 2 * plain + wide) + wings * (plain - 2 * wide + wider)
    assert np.abs(found - expected).max() < 0.01 * expected.max() < np.abs(found - plain).max()


@pytest.mark.parametrize("shear", [(0.05, 0.0), (0.0, -0.05), (-0.03, 0.04)])
def test_an_oval_psf_is_a_sheared_one(shear):
    grid, point = Grid((SIDE, SIDE), np.zeros(2), PIXEL * np.eye(2)), np.zeros((1, SIDE, SIDE))
    point[0, SIDE // 2, SIDE // 2] = 1
    blurs = Blurs(xl.PSF.gaussian(2 * FWHM), grid, 1, 0)
    plain, found = (blur_images(blurs.after((0, 0, 0, *own)), point)[0] for own in ((0, 0), shear))
    offsets = np.indices((SIDE, SIDE)).reshape(2, -1) - SIDE // 2
    y, x = offsets
    assert found.sum() == pytest.approx(plain.sum(), rel=1e-4)
    moments = np.array([x**2 - y**2, 2 * x * y]) @ found.ravel() / ((x**2 + y**2) @ found.ravel())
    assert moments / 2 == pytest.approx(shear, abs=0.003)


def test_a_psf_that_has_changed_in_every_way_still_changes_smoothly():
    grid, point = Grid((SIDE, SIDE), np.zeros(2), PIXEL * np.eye(2)), np.zeros((1, SIDE, SIDE))
    point[0, SIDE // 2, SIDE // 2] = 1
    blurs = Blurs(xl.PSF.core_halo(core_fwhm=0.25, halo_fwhm=0.7, strehl=0.4), grid, 1, 0)
    changes = ((0.3, 0.36, 0.26, -0.07, oval) for oval in np.linspace(0.05, 0.25, 21))
    images = np.array([blur_images(blurs.after(change, 1e-3), point)[0] for change in changes])
    assert np.linalg.norm(np.diff(images, 2, axis=0), axis=(1, 2)).max() < 3e-3 * np.linalg.norm(images[0])


@pytest.mark.parametrize(("strehl", "halo"), [(0.42, 0.7), (0.3, 0.56), (0.22, 0.8)])
def test_another_strehl_ratio_or_halo_is_among_the_changes(strehl, halo):
    grid, point = Grid((SIDE, SIDE), np.zeros(2), PIXEL * np.eye(2)), np.zeros((1, SIDE, SIDE))
    point[0, SIDE // 2, SIDE // 2] = 1
    stated, true = (xl.PSF.core_halo(0.2, halo_fwhm=h, strehl=s) for s, h in ((0.3, 0.7), (strehl, halo)))
    blurs, wanted = Blurs(stated, grid, 1, 0), blur_images(Blurs(true, grid, 1, 0).after(()), point).ravel()
    plain, *changed = (blur_images(blurs.after(tuple(own)), point).ravel() for own in np.eye(8, 7, -1) / 20)
    misses = [np.linalg.lstsq(np.transpose(changed[:n] - plain), wanted - plain)[1][0] ** 0.5 for n in (5, 7)]
    assert misses[1] < 0.01 * np.linalg.norm(wanted) < misses[0] / 3
    assert free_changes(stated, grid) == 7 and free_changes(xl.PSF.gaussian(0.2), grid) == 5


def test_a_wide_and_very_oval_psf_is_right_to_a_per_cent():
    grid, point = Grid((SIDE, SIDE), np.zeros(2), PIXEL * np.eye(2)), np.zeros((1, SIDE, SIDE))
    point[0, SIDE // 2, SIDE // 2] = 1
    found = blur_images(Blurs(xl.PSF.gaussian(2 * FWHM), grid, 1, 0).after((0.1, 0, 0, 0, 0.15)), point)[0]
    y, x = np.indices((SIDE, SIDE)) - SIDE // 2
    variance = (2 * FWHM * np.exp(0.1) / PIXEL) ** 2 / (8 * np.log(2)) + 1 / 12
    oval = np.exp(-((x + y) ** 2 * np.exp(-0.3) + (x - y) ** 2 * np.exp(0.3)) / (4 * variance))
    assert np.linalg.norm(found - oval / oval.sum()) < 0.01 * np.linalg.norm(found)
