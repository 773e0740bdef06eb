"""Sparse images are blurred as dense matrices would blur them."""

import numpy as np
import pytest

import xlenskin as xl
from xlenskin.response.blur import blur_images, make_blur
from xlenskin.response.grid import Grid
from xlenskin.response.operators import Blurring, images_of
from xlenskin.response.patches import Patches, in_parts
from xlenskin.response.stencil import by_tile, tiles

PSFS = [xl.PSF.gaussian(0.3, minor_fwhm=0.2, position_angle=30), xl.PSF.core_halo(0.2, 2.0, 0.3)]
ISLANDS = np.zeros((50, 61), bool)
ISLANDS[:9, 3:22] = ISLANDS[5:12, 50:] = ISLANDS[41:, :6] = True
ISLANDS[3, 5] = False
REGIONS = {
    "islands": ISLANDS,
    "whole vectors": np.ones((12, 32), bool),
    "many tiles": np.hypot(*np.indices((80, 101)) - 40.0) % 45 > 25,
    "scattered": np.random.default_rng(1).random((13, 17)) < 0.5,
    "less than a vector": np.ones((3, 4), bool),
}


def in_cells(patch, weight, cell, profiles, shape):
    light = np.zeros((len(profiles), *shape))
    np.add.at(light, (slice(None), patch, cell[:, None]), profiles[:, :, None] * weight)
    return light


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.parametrize("psf", PSFS)
def test_sparse_blurring_matches_dense(psf, name, dtype):
    rng, region = np.random.default_rng(0), REGIONS[name]
    blur = make_blur(psf, Grid(region.shape, np.zeros(2), 0.1 * np.eye(2)), 2, 3)
    response, size = Blurring(tiles(blur, region, dtype), len(blur.columns)), np.prod(blur.cells.shape)
    cell, profiles = np.sort(rng.integers(size, size=900)), rng.random((3, 900))
    patch, weight = rng.choice([0, 1, 3, 4], (900, 2)), rng.normal(size=(900, 2))
    profiles[:, (patch == 4).any(axis=1)] = 0
    dense = in_cells(patch, weight, cell, profiles, (5, size)).reshape(-1, size)
    expected = by_tile(blur_images(blur, dense), region)
    close = {"rtol": 0, "atol": 100 * np.finfo(dtype).eps * blur_images(blur, abs(dense)).max()}

    parts = in_parts(patch, weight, cell, blur.cells.shape[1], profiles.astype(dtype), np.zeros(5))
    found = np.zeros((3, 5, response.size))
    np.add.at(
        found,
        (slice(None), parts.owner),
        parts.spectra.T[:, :, None] * images_of(response.tiles, parts.patches),
    )
    np.testing.assert_allclose(found.reshape(expected.shape), expected, **close)
    assert set(parts.owner) == {0, 1, 3}
    cells = np.unique(cell)
    np.testing.assert_allclose(response.of_cells(cells, dense[:, cells]), expected, **close)


@pytest.mark.parametrize("tolerance", [0.1, 1e-2, 1e-3])
def test_a_patch_s_channels_are_a_few_images_within_the_tolerance(tolerance):
    """Ten patches, on each of which the gas spans two widths of its line. Some cells have several rays."""
    rng = np.random.default_rng(0)
    cell, velocity = np.sort(rng.integers(400, size=1000)), rng.uniform(-10, 10, 1000)
    patch, weight = ((velocity[:, None] + 10) // 2).astype(int), rng.random((1000, 1))
    profiles = np.exp(-((np.linspace(-15, 15, 70)[:, None] - velocity) ** 2) / 2)
    expected = in_cells(patch, weight, cell, profiles, (10, 400))

    parts = in_parts(patch, weight, cell, 20, profiles.astype(np.float32), np.full(10, tolerance))
    found, (start, row, column, _, light, _) = np.zeros(expected.shape), parts.patches
    images = np.split(light, np.cumsum(np.diff(start)[parts.owner])[:-1])
    for n, spectrum, image in zip(parts.owner, parts.spectra, images, strict=True):
        found[:, n, (20 * row + column)[start[n] : start[n + 1]]] += np.outer(spectrum, image)
    misses = np.linalg.norm(found - expected, axis=(0, 2)) / np.linalg.norm(expected, axis=(0, 2))
    assert misses.max() < 1.5 * tolerance  # the channels that count as dark add a little
    assert np.bincount(parts.owner).max() <= 3 - np.log10(tolerance)


def test_a_faint_image_is_blurred_with_fewer_terms_within_its_tolerance():
    region, cells = REGIONS["islands"], np.arange(1500, 1560)
    blur = make_blur(xl.PSF.moffat(0.4, beta=2.5), Grid(region.shape, np.zeros(2), 0.1 * np.eye(2)), 2, 3)
    response = Blurring(tiles(blur, np.ones_like(region), float), len(blur.columns))
    patch = Patches.on_cells(cells, len(blur.columns), np.ones((2, 60)))
    exact, rough = images_of(response.tiles, patch._replace(tolerance=np.array([0, 0.05])))
    assert 1e-4 < np.linalg.norm(rough - exact) / np.linalg.norm(exact) < 0.05


@pytest.mark.parametrize("name", REGIONS)
def test_the_tiles_hold_each_fitted_pixel_once(name):
    region = REGIONS[name]
    numbers = by_tile(np.arange(region.size).reshape(1, *region.shape), region)[0]
    assert sorted(numbers) == np.flatnonzero(region).tolist()
