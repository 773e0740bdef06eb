"""Sparse images are blurred as dense matrices would blur them."""

import numpy as np
import pytest

import xlenskin as xl
from xlenskin.response.blur import Patches, blur_images, gather_patches, make_blur
from xlenskin.response.grid import Grid
from xlenskin.response.operators import Blurring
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


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.parametrize("psf", PSFS)
def test_sparse_blurring_matches_dense(psf, name, dtype):
    rng, region = np.random.default_rng(0), REGIONS[name]
    blur = make_blur(psf, Grid(region.shape, np.zeros(2), 0.1 * np.eye(2)), 2, 3)
    response, size = Blurring(tiles(blur, region, dtype), len(blur.columns)), np.prod(blur.cells.shape)
    cell, factor = np.sort(rng.integers(size, size=900)), rng.random(900)
    image, weight = rng.choice([0, 1, 3, 4], (900, 2)), rng.normal(size=(900, 2))
    factor[(image == 4).any(axis=1)] = 0
    dense = np.zeros((5, size))
    np.add.at(dense, (image, cell[:, None]), weight * factor[:, None])
    expected = by_tile(blur_images(blur, dense), region)
    close = {"rtol": 0, "atol": 100 * np.finfo(dtype).eps * blur_images(blur, abs(dense)).max()}

    patches = Patches(*gather_patches(image, weight, cell, blur.cells.shape[1], 5))
    scale = rng.random(response.size).astype(dtype)
    for tile in response.tiles:
        own, out = tile.outputs, np.full((5, tile.stencil.pixels.size + 3), np.nan, dtype)
        lit, images = tile.of_patches(tile.own(patches), factor, scale[own], out), np.zeros(out.shape)
        images[lit] = out[: lit.size]
        np.testing.assert_allclose(images[:, :-3], expected[:, own] * scale[own], **close)
        assert set(lit) <= {0, 1, 3}
        assert np.isnan(out[lit.size :]).all() and np.isnan(out[:, -3:]).all()
    cells = np.unique(cell)
    np.testing.assert_allclose(response.of_cells(cells, dense[:, cells]), expected, **close)


@pytest.mark.parametrize("name", REGIONS)
def test_the_tiles_hold_each_fitted_pixel_once(name):
    region = REGIONS[name]
    numbers = by_tile(np.arange(region.size).reshape(1, *region.shape), region)[0]
    assert sorted(numbers) == np.flatnonzero(region).tolist()
