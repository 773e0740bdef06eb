"""Sums over regions, against sums over the true source and lenstronomy's rays."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from inputs import instruments, lenses
from inputs import maps as mocks
from scipy import ndimage

import xlenskin as xl

RADIUS = 0.13  # arcsec


@pytest.fixture(scope="module")
def centre(knotty):
    return complex(knotty.source.truth["disk_x"] + 0.1, knotty.source.truth["disk_y"] - 0.06)


@pytest.fixture(scope="module")
def sums(knotty, centre):
    maps, corners = knotty.maps, centre + RADIUS * np.exp(2j * np.pi * np.arange(50) / 50)
    regions = {
        "function": lambda x, y: abs(x + 1j * y - centre) < RADIUS,
        "polygon": list(zip(corners.real, corners.imag, strict=True)),
        "mask": np.hypot(maps["source_x"] - centre.real, maps["source_y"] - centre.imag) < RADIUS,
        "rest": lambda x, y: abs(x + 1j * y - centre) >= RADIUS,
        "all": lambda x, y: True,
    }
    return knotty.cube.lenskin.source_sums(knotty.fit, regions)


def test_a_regions_numbers_are_the_true_ones(knotty, centre, sums):
    source = knotty.source
    light = source.intensity * (abs(source.places - centre) < RADIUS)
    rays = instruments.grid(mocks.INSTRUMENT, (40, 40), 8)
    index = (lenses.traced(source.lens, rays.ravel()) - source.places[0, 0]) / mocks.STEP
    lensed = ndimage.map_coordinates(light, [index.imag, index.real], order=1).sum() * (0.1 / 8) ** 2
    truth = {
        "flux": (knotty.scale * light.sum() * mocks.STEP**2, 0.08),
        "lensed_flux": (knotty.scale * lensed, 0.08),
        "magnification": (lensed / (light.sum() * mocks.STEP**2), 0.08),
        "mean_dispersion": (np.sqrt(np.average(source.dispersion**2, weights=light)), 0.2),
    }
    found = sums.sel(region="function")
    for name, (value, widest) in truth.items():
        assert abs(found[name] - value) < 3 * found[f"{name}_error"] < 3 * widest * value, name
    velocity = np.average(source.velocity, weights=light)
    assert abs(found["mean_velocity"] - velocity) < 3 * found["mean_velocity_error"] < 20
    assert found["area"].item() == pytest.approx(np.pi * RADIUS**2, rel=0.01)
    assert (mocks.CHANNEL * found["spectrum"].sum()).item() == pytest.approx(found["flux"].item(), rel=0.05)


def test_the_three_forms_of_a_region_agree(sums):
    """A mask holds whole pixels, so its area is a little other than the circle's."""
    found = sums.sel(region=["function", "polygon", "mask"])
    assert found["area"].values == pytest.approx(found["area"][0].item(), rel=0.12)
    mean = (found["flux"] / found["area"]).values
    assert mean == pytest.approx(mean[0], rel=0.04)


def test_the_draws_hold_the_covariance_between_regions(sums):
    inside, rest, whole = (sums["flux_draws"].sel(region=name) for name in ("function", "rest", "all"))
    assert (inside + rest).std().item() == pytest.approx(whole.std().item(), rel=0.15)
    assert xr.corr(inside, sums["flux_draws"].sel(region="polygon")) > 0.97


def test_the_whole_source_has_the_fits_own_flux_and_error():
    """There the error is mostly the lens's and the mass sheet's."""
    fit = xr.load_dataset(Path(__file__).parents[1] / "data" / "fit-4.nc")
    whole = fit["data"].lenskin.source_sums(fit, {"all": lambda x, y: True})
    derived = fit["data"].lenskin.derive(fit)
    for name in ("flux", "magnification"):
        assert whole[name].item() == pytest.approx(derived[name].item(), rel=0.05)
        assert whole[f"{name}_error"].item() == pytest.approx(derived[f"{name}_error"].item(), rel=0.2)


@pytest.mark.parametrize(
    ("regions", "words"),
    [
        ([(0, 0), (1, 0), (0, 1)], "regions by name"),
        ({"a": [(0, 0), (1, 0)]}, "polygon's corners"),
        ({"a": "circle"}, "polygon's corners"),
        ({"a": xr.DataArray(np.ones((3, 3)), dims=("y", "x"))}, "source_y and source_x"),
        ({"a": lambda x, y: x > 30}, "holds none of the source"),
        ({"a": lambda x, y: x - 5}, "outside 0 to 1"),
    ],
)
def test_bad_regions_are_refused(regions, words):
    fit = xr.load_dataset(Path(__file__).parents[1] / "data" / "fit-1.nc")
    with pytest.raises(xl.XlenskinError, match=words):
        fit["data"].lenskin.source_sums(fit, regions)
