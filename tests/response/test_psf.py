"""Every kind of PSF against astropy's profiles, and blurring against scipy's convolution."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Gaussian2D, Moffat2D
from radio_beam import Beam
from scipy import signal, special

from xlenskin import PSF
from xlenskin.response.blur import blur_images, make_blur
from xlenskin.response.grid import Grid
from xlenskin.response.psf import pixel_response, psf_from_json, psf_to_json, reoriented

SQUARE = 0.1 * np.eye(2)
TURNED = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]]) * [0.1, 0.13]


def gaussian(major, minor=None, angle=0.0):
    widths = np.array([major, minor or major]) / 2.354820045
    return Gaussian2D(1 / (2 * np.pi * widths.prod()), 0, 0, *widths, np.radians(angle + 90))


def moffat(fwhm, beta):
    scale = fwhm / Moffat2D(alpha=beta).fwhm
    return Moffat2D((beta - 1) / (np.pi * scale**2), 0, 0, scale, beta)


def lopsided_image():
    y, x = np.mgrid[-7:8, -6:7]
    return 40 * gaussian(4, 3, 25)(x, y) + 3 * gaussian(3)(x - 2, y + 1)


ANALYTIC = {
    "round": (PSF.gaussian(0.35), gaussian(0.35)),
    "narrow": (PSF.gaussian(60 * u.mas), gaussian(0.06)),
    "elliptical": (PSF.gaussian(0.5, minor_fwhm=0.2, position_angle=30), gaussian(0.5, 0.2, 30)),
    "core_halo": (
        PSF.core_halo(0.17, 0.95, 0.2),
        lambda x, y: 0.2 * gaussian(0.17)(x, y) + 0.8 * gaussian(0.95)(x, y),
    ),
    "moffat": (PSF.moffat(0.3, 3.5), moffat(0.3, 3.5)),
}
EVERY_KIND = {name: psf for name, (psf, _) in ANALYTIC.items()} | {
    "beam": PSF.from_beam(Beam(0.5 * u.arcsec, 0.3 * u.arcsec, -20 * u.deg)),
    "image": PSF.from_image(lopsided_image()),
    "oversampled": PSF.from_image(lopsided_image(), oversampling=2),
}


def sampled(profile, shape, to_sky, fine):
    """The profile's light in each pixel, from `fine`² points."""
    row, column = ((np.arange(n * fine) - (n * fine - 1) / 2) / fine for n in shape)
    density = profile(*np.tensordot(to_sky, np.meshgrid(column, row), 1))
    return density.reshape(shape[0], fine, shape[1], fine).mean(axis=(1, 3)) * abs(np.linalg.det(to_sky))


@pytest.mark.parametrize("to_sky", [SQUARE, TURNED], ids=["square", "turned and oblong"])
@pytest.mark.parametrize("name", ANALYTIC)
def test_analytic_psfs_are_integrated_over_the_pixel(name, to_sky):
    psf, profile = ANALYTIC[name]
    found = pixel_response(psf, to_sky, 1, 20)
    np.testing.assert_allclose(found, sampled(profile, found.shape, to_sky, 30), atol=1e-3 * found.max())


def test_a_beam_is_sampled_at_points():
    found = pixel_response(EVERY_KIND["beam"], TURNED, 1, 20)
    np.testing.assert_allclose(found, sampled(gaussian(0.5, 0.3, -20), found.shape, TURNED, 1), atol=1e-9)


@pytest.mark.parametrize("subsampling", [1, 2, 3])
@pytest.mark.parametrize("name", EVERY_KIND)
def test_light_is_conserved(name, subsampling):
    total = pixel_response(EVERY_KIND[name], SQUARE, subsampling, 40).sum()
    assert total == pytest.approx(subsampling**2, rel=1e-4)


def test_an_image_on_the_native_grid_is_only_normalised():
    found = pixel_response(EVERY_KIND["image"], SQUARE, 1, 40)[1:-1, 1:-1]
    np.testing.assert_allclose(found, lopsided_image() / lopsided_image().sum(), atol=1e-9)


@pytest.mark.parametrize(("factor", "shape"), [(1, (21, 19)), (3, (61, 57)), (4, (80, 76)), (2, (41, 40))])
def test_an_image_of_a_gaussian_acts_as_the_gaussian(factor, shape):
    psf, profile = ANALYTIC["elliptical"]
    # A native image holds the pixel's response; an oversampled one is the optics alone.
    image = 7 * sampled(profile, shape, SQUARE / factor, 20 if factor == 1 else 1)
    found, expected = (
        pixel_response(p, SQUARE, 2, 8) for p in (PSF.from_image(image, oversampling=factor), psf)
    )
    np.testing.assert_allclose(found, expected, atol=0.02 * expected.max())


@pytest.mark.parametrize("subsampling", [1, 3])
@pytest.mark.parametrize("name", EVERY_KIND)
def test_blurring_matches_scipy(name, subsampling):
    psf, margin = EVERY_KIND[name], 3
    blur = make_blur(psf, Grid((14, 19), np.array([-0.9, -0.6]), TURNED), subsampling, margin)
    cells = np.random.default_rng(0).random(blur.cells.shape) ** 30
    whole = signal.fftconvolve(cells, pixel_response(psf, TURNED, subsampling, 30), "same") / subsampling**2
    at_pixels = slice(margin * subsampling + subsampling // 2, -margin * subsampling, subsampling)
    found = blur_images(blur, cells.reshape(1, -1))[0]
    np.testing.assert_allclose(found, whole[at_pixels, at_pixels], atol=5e-4 * whole.max())


@pytest.mark.parametrize("subsampling", [2, 4])
def test_a_point_between_pixels_lands_where_it_should(subsampling):
    grid = Grid((12, 15), np.array([-0.7, -0.5]), SQUARE)
    blur = make_blur(PSF.gaussian(0.15), grid, subsampling, 2)
    cell = np.ravel_multi_index((7 * subsampling, 6 * subsampling + 1), blur.cells.shape)
    point = np.zeros((1, np.prod(blur.cells.shape)))
    point[0, cell] = subsampling**2
    offset = grid.points() - blur.cells.points()[:, cell, None]
    below, above = (special.ndtr((offset + side) / (0.15 / 2.354820045)) for side in (-0.05, 0.05))
    np.testing.assert_allclose(blur_images(blur, point).ravel(), np.prod(above - below, axis=0), atol=1e-5)


@pytest.mark.parametrize("name", EVERY_KIND)
def test_json_round_trip(name):
    assert psf_from_json(psf_to_json(EVERY_KIND[name])) == EVERY_KIND[name]


def test_only_an_image_turns_with_the_pixels():
    turn = {"transpose": True, "flip_y": False, "flip_x": True}
    expected = np.rot90(lopsided_image(), -1) / lopsided_image().sum()
    np.testing.assert_allclose(reoriented(EVERY_KIND["image"], **turn).shape["image"], expected)
    assert reoriented(EVERY_KIND["elliptical"], **turn) == EVERY_KIND["elliptical"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PSF.gaussian(0), "above zero"),
        (lambda: PSF.gaussian(2 * u.km), "does not convert"),
        (lambda: PSF.gaussian(0.2, minor_fwhm=0.5), "swap"),
        (lambda: PSF.core_halo(0.9, 0.2, 0.3), "swap"),
        (lambda: PSF.core_halo(0.2, 0.9, 30), "not per cent"),
        (lambda: PSF.moffat(0.5, 1), "more than 1"),
        (lambda: PSF.from_image("psf.fits"), "getdata"),
        (lambda: PSF.from_image(np.ones((3, 5, 5))), "2-D"),
        (lambda: PSF.from_image(lopsided_image()[1:]), "is even"),
        (lambda: PSF.from_image(lopsided_image()[:, 4:]), "from its centre"),
        (lambda: PSF.from_image(-lopsided_image()), "positive sum"),
        (lambda: PSF.from_image(np.full((3, 3), np.nan)), "finite"),
        (lambda: PSF.from_image(lopsided_image(), oversampling=1.5), "whole number"),
        (lambda: PSF.from_image(np.ma.masked_less(lopsided_image(), 1e-3)), "masked"),
    ],
)
def test_bad_psfs_are_refused_with_a_remedy(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def star_image(halo=0.0):
    squared = np.sum((np.indices((25, 25)) - 12) ** 2, axis=0)
    return np.exp(-squared / 2.4) + halo * np.exp(-squared / 30)


@pytest.mark.parametrize("halo", [0.0, 0.05])
@pytest.mark.parametrize(
    ("noise", "pedestal"), [(0.0005, 0), (0.002, 0.005), (0.002, -0.003), (0.002, -0.03)]
)
def test_a_star_loses_its_noise_and_its_pedestal(halo, noise, pedestal):
    true = star_image(halo)
    star = true + np.random.default_rng(0).normal(pedestal, noise, true.shape)
    found = np.array(PSF.from_image(star).shape["image"])
    assert found.max() == pytest.approx(true.max() / true.sum(), rel=0.04)
    assert np.std(found[:4] / found.max() - true[:4]) < noise / 2


@pytest.mark.parametrize("pedestal", [0.004, -0.03])
def test_an_image_without_noise_loses_its_pedestal(pedestal):
    true = np.exp(-np.sum((np.indices((41, 41)) - 20) ** 2, axis=0) / 5)
    np.testing.assert_allclose(PSF.from_image(true + pedestal).shape["image"], true / true.sum(), atol=1e-6)


def test_an_image_without_noise_is_kept_with_its_diffraction_rings():
    phase = 1.9 * np.hypot(*(np.indices((25, 25)) - 12)) + 1e-9
    for image in (star_image(0.05), (2 * special.j1(phase) / phase) ** 2):
        np.testing.assert_allclose(PSF.from_image(image).shape["image"], image / image.sum())
