import json
from pathlib import Path

import dask
import mocks
import numpy as np
import pytest
import xarray as xr
from astropy import units
from scipy import special, stats

import xlenskin as xl
from xlenskin.model.model import component, with_parts
from xlenskin.model.stored import model_from_json
from xlenskin.response.fourier import cycles_per_arcsec
from xlenskin.viz.kinematics import slit

UNLENSED = {"lens": None, "shear": None}


def round_source(x, y):
    """A Gaussian of unit flux and width 0.2″, north-east of the centre."""
    return np.exp(-((x + 0.5) ** 2 + (y - 0.3) ** 2) / 0.08) / (0.08 * np.pi)


def test_reproduces_the_reference_cube_down_to_its_noise(reference_data):
    case = json.loads((reference_data / "cubes" / "truth.json").read_text())["m2"]
    options = {key: case[key] for key in ("line", "redshift", "resolving_power")}
    cube = xl.open_cube(reference_data / "cubes" / "m2.fits", psf=xl.PSF.core_halo(**case["psf"]), **options)

    def fields(part):
        return {k.removeprefix(part): v for k, v in case["parameters"].items() if k.startswith(part)}

    model = xl.Model(
        lens=xl.PowerLaw(**fields("lens_")),
        shear=xl.Shear(**fields("shear_")),
        disk=xl.Disk(**fields("disk_")),
        rotation=xl.TanhRotation(**fields("rotation_")),
        dispersion=xl.ExponentialDispersion(**fields("dispersion_")),
    )
    mock = cube.lenskin.simulate(
        model, lambda r: np.exp(-r / 2) * stats.norm.cdf((6 - r) / 0.3), add_noise=False
    )
    data, signal = (part.values / cube["noise"].values for part in (cube, mock))
    signal *= np.sum(data * signal) / np.sum(signal**2)
    assert np.count_nonzero(bright := signal > 5) > 1000
    assert np.mean((data - signal)[bright] ** 2) == pytest.approx(1, abs=4 * np.sqrt(2 / bright.sum()))


def test_an_unlensed_gaussian_has_its_closed_form():
    cube = mocks.template(psf=xl.PSF.gaussian(0.4))
    image = cube.lenskin.simulate(xl.Model(**UNLENSED, disk=None), round_source, add_noise=False)[0]
    width = np.sqrt(2 * (0.04 + 0.16 / (8 * np.log(2))))
    rows, columns = (
        (special.erf((at + 0.0625) / width) - special.erf((at - 0.0625) / width)) / 0.25
        for at in (cube["y"].values - 0.3, cube["x"].values + 0.5)
    )
    np.testing.assert_allclose(image, np.outer(rows, columns), atol=2e-3 * float(image.max()))


def test_visibilities_of_a_gaussian_have_their_closed_form():
    vis = mocks.baselines(rows=200).lenskin.simulate(
        xl.Model(**UNLENSED, disk=None), round_source, add_noise=False
    )
    u, v = (cycles_per_arcsec(vis[name].values, vis["frequency"].values[:, None]) for name in "uv")
    expected = np.exp(-2 * np.pi**2 * 0.04 * (u**2 + v**2) + 2j * np.pi * (0.5 * u + 0.3 * v))
    np.testing.assert_allclose(vis, expected, atol=1e-3)


def test_noise_has_the_sky_and_photon_variance():
    options = {"snr": 15, "noise": np.linspace(1, 3, 10), "gain": 0.5}
    clean, noisy = (
        mocks.template().lenskin.simulate(mocks.TRUTH, mocks.LIGHT, seed=0, add_noise=add, **options)
        for add in (False, True)
    )
    np.testing.assert_allclose(
        noisy["noise"] ** 2, options["noise"][:, None, None] ** 2 + 2 * clean, rtol=1e-6
    )
    assert float(((noisy - clean) / noisy["noise"]).std()) == pytest.approx(1, abs=0.03)
    ratio = (clean / clean["noise"]).values[clean > clean.max() / 4]
    assert np.median(ratio) == pytest.approx(15, rel=1e-3)


def test_radio_noise_is_correlated_as_the_beam():
    cube = mocks.template((40, 48, 48), psf=mocks.BEAM)
    noise = cube.lenskin.simulate(mocks.TRUTH, lambda r: 0 * r, seed=0).values
    for rows, columns in [(0, 0), (1, 1), (1, -1), (0, 2)]:
        angle, (north, west) = np.radians(60), 0.125 * np.array([rows, columns])
        along, across = (
            north * np.cos(angle) - west * np.sin(angle),
            north * np.sin(angle) + west * np.cos(angle),
        )
        beam = 0.5 ** (4 * ((along / 0.42) ** 2 + (across / 0.34) ** 2))
        assert np.mean((noise * np.roll(noise, (rows, columns), (1, 2)))[:, 2:-2, 2:-2]) == pytest.approx(
            beam, abs=0.04
        )


@pytest.mark.parametrize(
    ("template", "chunks"), [(mocks.template, {"velocity": 3}), (mocks.baselines, {"visibility": 400})]
)
def test_the_seed_alone_decides_the_values(template, chunks):
    whole, split, other = (
        array.lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=5, seed=seed).values
        for array, seed in [(template(), 7), (template().chunk(chunks), 7), (template(), 8)]
    )
    np.testing.assert_allclose(split, whole, atol=1e-6 * np.abs(whole).max())
    assert np.mean(np.isclose(other, whole)) < 0.01


def test_a_large_mock_is_made_only_when_asked_for():
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        mock = mocks.template((20_000, 30, 28), channel_width=1).lenskin.simulate(
            mocks.TRUTH, mocks.LIGHT, seed=0
        )
    assert mock.shape == (20_000, 30, 28)


def test_a_fit_simulates_its_own_model(mock_cube, mock_fit):
    again = mock_cube.lenskin.simulate(mock_fit, add_noise=False)
    mock, model = (part.values[:, mock_fit["fitted_pixels"].values] for part in (again, mock_fit["model"]))
    # The mock has more cells and rays than the fit, whose binning may change an image by 2 %.
    assert np.linalg.norm(mock - model) < 0.02 * np.linalg.norm(model)
    assert "truth" not in again.coords


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mocks.FREE, {}, "these are free: lens_einstein_radius"),
        (mocks.TRUTH, {"noise": -1}, "add_noise=False"),
        (mocks.TRUTH, {"noise": np.ones(7)}, "one per channel, pixel or voxel"),
        (mocks.TRUTH, {"snr": 0}, "above zero"),
        (mocks.TRUTH, {"seed": 1.5}, "whole number"),
    ],
)
def test_bad_input_names_the_remedy(model, options, message):
    with pytest.raises(ValueError, match=message):
        mocks.template().lenskin.simulate(model, mocks.LIGHT, **options)


def test_a_warp_stops_at_one_stored_radius_in_the_mock_the_fit_and_the_views():
    def warped(**fields):
        flat = vars(component(mocks.TRUTH, "disk"))
        disk = xl.Disk(**flat | {"position_angle_degree": 1, "position_angle_1": 8.0} | fields)
        return with_parts(mocks.TRUTH, disk=disk)

    def mock_of(model, **noise):
        return mocks.template().lenskin.simulate(model, mocks.LIGHT, snr=12, **noise)

    def radius_in(result):
        return component(model_from_json(result.attrs["model"]), "disk").warp_radius

    plain = mock_of(warped(), add_noise=False)
    assert radius_in(plain["truth"]) == pytest.approx(1.4 / 1.678 * np.log(1 / 3e-3), rel=0.03)
    np.testing.assert_allclose(mock_of(warped(warp_radius=radius_in(plain["truth"])), add_noise=False), plain)
    assert abs(mock_of(warped(warp_radius=1000 * units.pc), add_noise=False) - plain).max() > 1

    mock = mock_of(warped(), seed=0)
    fit = mock.lenskin.fit(warped(), vertices=40, max_rounds=2, progress=False)
    assert mock.lenskin.likelihood(fit)() == pytest.approx(float(fit["log_evidence"]), abs=0.05)
    west, north = slit(fit, np.array([50.0]), 0.0)[0][:, 0] - [0.16, 0.04]
    assert np.degrees(np.arctan2(-west, north)) % 360 == pytest.approx(235 + 8 * radius_in(fit))


@pytest.mark.parametrize(
    ("file", "part"),
    [
        *((name, None) for name in ("fit-3", "moment-fit-1", "visibility-fit-1")),
        *(("joint-1", name) for name in ("gas", "stars")),
    ],
)
def test_every_kind_of_fit_simulates_its_own_model(file, part):
    with xr.open_datatree(Path(__file__).parents[1] / "data" / f"{file}.nc") as tree:
        fit = tree.load().lenskin.part(part) if part else tree.load().to_dataset()
    mock, model = fit["data"].lenskin.simulate(tree if part else fit, add_noise=False), fit["model"]
    assert float(mock.sum()) == pytest.approx(float(model.sum()), rel=0.03)
    assert abs(mock - model).max() < 0.05 * model.max()  # a mock casts more rays than a fit
