"""The measured maps, against a source that xlenskin did not simulate."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
from inputs import maps as mocks

import xlenskin as xl

DATA = Path(__file__).parents[1] / "data"


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def along_major_axis(source, kpc):
    direction = np.exp(1j * np.radians(source.truth["disk_position_angle"] + 90))
    return complex(source.truth["disk_x"], source.truth["disk_y"]) + kpc / mocks.KPC * direction


def at(maps, place):
    return maps.sel(source_x=[place.real], source_y=[place.imag], method="nearest")


def test_the_maps_are_the_truth_through_their_beams(knotty):
    maps, truth = mocks.true_maps(knotty.source, knotty.maps)
    truth["intensity"] *= knotty.scale
    widest = {"intensity": 0.04 * np.nanmax(truth["intensity"]), "velocity": 10, "dispersion": 14}
    for name, error in widest.items():  # some 30 beams give an rms to 13 %
        assert 0.6 < rms((maps[name] - truth[name]) / maps[f"{name}_error"]) < 1.4
        assert maps[f"{name}_error"].median() < error
    detected, bright = maps["velocity"].notnull(), truth["intensity"] / maps["intensity_error"]
    assert detected.values[bright > 10].all()
    assert not detected.values[bright < 1].any()
    assert maps["resolution_minor"].median() < 0.8 * mocks.PSF["core_fwhm"]  # the lens has sharpened it


def test_the_radius_is_that_in_the_discs_plane(knotty):
    assert at(knotty.maps, along_major_axis(knotty.source, 2.5))["radius"].item() == pytest.approx(
        2.5, abs=0.3
    )


def test_a_disturbance_shows_that_the_fit_never_saw(knotty):
    source, place = knotty.source, along_major_axis(knotty.source, 1.5)
    width = 2 * np.sqrt(
        (at(knotty.maps, place)["resolution_major"] * at(knotty.maps, place)["resolution_minor"]).item()
    )
    moved = source._replace(velocity=source.velocity + 30 * source.blob(place, width))
    after = at(knotty.with_source(moved).lenskin.source_maps(knotty.fit), place)
    before = at(knotty.maps, place)
    true = [mocks.true_maps(*pair)[1]["velocity"].item() for pair in ((moved, after), (source, before))]
    change = after["velocity"].item() - before["velocity"].item()
    assert change == pytest.approx(true[0] - true[1], rel=0.15)
    assert change > 4 * after["velocity_error"].item()


@pytest.mark.parametrize("near", [True, False])
def test_a_point_is_as_wide_as_the_stated_beam(knotty, near):
    source, caustic = knotty.source, knotty.maps["caustic_x"].values + 1j * knotty.maps["caustic_y"].values
    on_caustic = caustic[np.nanargmin(abs(caustic - along_major_axis(source, 0)))]
    blob = source.blob(place := on_caustic if near else along_major_axis(source, 3), 3 * mocks.STEP)
    lit = source._replace(intensity=source.intensity + blob * source.intensity.sum() / (50 * blob.sum()))
    found = knotty.with_source(lit).lenskin.source_maps(knotty.fit)["intensity"]
    response = found.interp_like(knotty.maps) - knotty.maps["intensity"]
    assert mocks.recovered_widths(response, knotty.maps, place) == pytest.approx([1, 1], abs=0.25)


def test_gas_far_from_the_discs_velocity_is_counted(knotty):
    source, place = knotty.source, along_major_axis(knotty.source, 2)
    cloud = source._replace(intensity=0.6 * source.blob(place, 0.25), velocity=0 * source.velocity - 200)
    cube = knotty.cube + mocks.observed(cloud, scale=knotty.scale)[0].values
    found = at(cube.lenskin.source_maps(knotty.fit), place)
    own, other = (mocks.true_maps(one, found)[1] for one in (source, cloud))
    light = (own["intensity"] + other["intensity"]).item()
    assert other["intensity"].item() > 0.3 * light
    assert found["intensity"].item() == pytest.approx(knotty.scale * light, rel=0.15)
    mean = sum(one["intensity"] * one["velocity"] for one in (own, other)).item() / light
    assert abs(found["velocity"].item() - mean) < 2 * found["velocity_error"].item()


def test_flagged_channels_widen_the_errors_and_bias_nothing(knotty):
    cube = knotty.cube.where(abs(knotty.cube["velocity"] - 45) > 30)
    maps, truth = mocks.true_maps(knotty.source, cube.lenskin.source_maps(knotty.fit))
    assert rms((maps["intensity"] - knotty.scale * truth["intensity"]) / maps["intensity_error"]) < 1.4
    assert rms((maps["velocity"] - truth["velocity"]) / maps["velocity_error"]) < 1.4
    assert maps["intensity_error"].max() > knotty.maps["intensity_error"].median()


def test_the_beam_can_be_round_or_sharper():
    fit = xr.load_dataset(DATA / "fit-4.nc")
    usual, round_, sharp = (
        fit["data"].lenskin.source_maps(fit, **asked) for asked in ({}, {"resolution": "500mas"}, {"snr": 5})
    )
    for axis in ("major", "minor"):
        assert [round_[f"resolution_{axis}"].min(), round_[f"resolution_{axis}"].max()] == pytest.approx(
            [0.5, 0.5]
        )
    assert sharp["resolution_minor"].median() < 0.9 * usual["resolution_minor"].median()
    errors = [maps["intensity_error"].median() for maps in (round_, usual, sharp)]
    assert errors == sorted(errors)


@pytest.mark.parametrize("name", ["fit-1", "fit-2", "fit-3", "moment-fit-1", "visibility-fit-1", "joint-1"])
def test_every_released_format_has_maps(name):
    with xr.open_datatree(DATA / f"{name}.nc") as saved:
        fit = saved.load()["stars"] if saved.children else saved.load().to_dataset()
    part = fit.lenskin.part() if saved.children else fit
    maps = part["data"].lenskin.source_maps(fit)
    assert ("velocity" in maps) == ("velocity" in part.dims)
    assert 8 < (maps["intensity"] / maps["intensity_error"]).max() < 100
    light = maps["intensity"].clip(0).fillna(0) ** 2
    own = part["source"].sum(set(part["source"].dims) - set(maps.dims)) ** 2
    for axis in ("source_x", "source_y"):
        assert maps[axis].weighted(light).mean().item() == pytest.approx(
            part[axis].weighted(own).mean().item(), abs=0.04
        )


def test_the_fits_file_puts_each_pixel_on_the_sky(knotty, tmp_path):
    knotty.cube.lenskin.to_fits(tmp_path / "cube.fits")
    with fits.open(tmp_path / "cube.fits", mode="update") as opened:
        for hdu in opened:
            hdu.header.update(CRVAL1=150.0, CRVAL2=60.0)
    placed = xl.open_cube(
        tmp_path / "cube.fits", line="Halpha", redshift=2.0, psf=xl.PSF.core_halo(**mocks.PSF)
    )
    (maps := knotty.maps.assign_coords(observation=placed["observation"])).lenskin.to_fits(
        tmp_path / "maps.fits"
    )
    with fits.open(tmp_path / "maps.fits") as opened:
        opened.verify("exception")
        assert opened[0].name == "INTENSITY"
        assert opened["VELOCITY_ERROR"].header["BUNIT"] == "km/s"
        np.testing.assert_array_equal(opened["RESOLUTION_ANGLE"].data, maps["resolution_angle"])
        ra, dec = WCS(opened["DISPERSION"].header).pixel_to_world_values(3, 7)
    offsets = 3600 * (150 - ra) * np.cos(np.radians(60)), 3600 * (dec - 60)
    assert offsets == pytest.approx((maps["source_x"][3].item(), maps["source_y"][7].item()), abs=1e-4)


def test_saved_results_open_and_later_ones_are_refused(tmp_path):
    maps, sums, table = (
        xr.load_dataset(DATA / f"{name}-1.nc") for name in ("source-maps", "source-sums", "injections")
    )
    maps.lenskin.to_fits(tmp_path / "maps.fits")
    assert len(maps.lenskin.source_maps()) == 6
    assert sums.lenskin.summary().loc["centre", "flux"] > 0
    assert table.lenskin.summary().loc["dispersion", "unit"] == "km/s"
    with pytest.raises(xl.XlenskinError, match="later xlenskin"):
        maps.assign_attrs(format_version=2).lenskin.to_fits(tmp_path / "later.fits")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"snr": 0}, "snr is 0; give 3 to 300"),
        ({"resolution": "1 kpc"}, "does not convert to 'arcsec'"),
        ({"resolution": -1}, "above zero"),
        ({"ratio_to": "other"}, "this fit has one observation"),
    ],
)
def test_bad_options_are_refused(knotty, options, words):
    with pytest.raises(xl.XlenskinError, match=words):
        knotty.cube.lenskin.source_maps(knotty.fit, **options)


def test_other_data_and_other_results_are_refused(knotty):
    with pytest.raises(xl.XlenskinError, match="use the data that were fitted"):
        knotty.cube.isel(x=slice(5, None)).lenskin.source_maps(knotty.fit)
    with pytest.raises(xl.XlenskinError, match="Expected a fit"):
        knotty.cube.lenskin.source_maps(knotty.maps)
