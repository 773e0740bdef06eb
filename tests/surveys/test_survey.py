"""A survey from its catalogue to its table. One is run for real; the rest reuse its fit."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import survey_mocks as mocks
import xarray as xr
from astropy.cosmology import WMAP9, Planck18
from astropy.io import fits
from astropy.table import Table

import xlenskin as xl
from _xlenskin_cli import main
from xlenskin.accessor import CubeAccessor
from xlenskin.data.labels import read_setup
from xlenskin.disk.star_formation import star_formation_rate
from xlenskin.model.model import for_cube
from xlenskin.model.stored import model_to_json
from xlenskin.surveys import galaxy, run
from xlenskin.surveys.processes import Stopped
from xlenskin.surveys.row import SPANS, _share

SETTINGS = """
[cube]
line = "Halpha"
resolving_power = 3400

[survey]
file = "field.fits"
cutout_size = "3 arcsec"

[model]
lens = false
"""
DEFAULTS = mocks.SEEN | {"redshift": 1.0, "seeing": 0.5}


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    disc, sky = (f"{place.ra.deg},{place.dec.deg}" for place in mocks.write_field(folder / "field.fits"))
    (folder / "survey.toml").write_text(SETTINGS)
    (folder / "catalogue.csv").write_text(
        "name,file,ra,dec,z,seeing,disk_inclination,disk_inclination_error,log mass\n"
        f"lost,lost.fits,{disc},1,0.5,,,9\n"
        f"disc,,{disc},1,0.5,55,2,10.1\n"
        f"wrong,,{disc},1.3,0.5,,,\n"
        f"noise,,{sky},1,0.5,,,9\n"
    )
    given = ["survey", folder / "catalogue.csv", "-s", folder / "survey.toml", "-o", folder / "results"]
    assert main([*map(str, given), "--workers", "1", "--table", str(folder / "results" / "paper.tex")]) == 0
    return folder, xr.load_dataset(folder / "results" / "survey.nc")


def test_failures_are_rows_that_say_why(surveyed):
    folder, table = surveyed
    assert table.status.to_series().to_dict() == {
        "lost": "failed",
        "disc": "fitted",
        "wrong": "failed",
        "noise": "failed",
    }
    reasons = table.reason.to_series()
    assert "lost.fits" in reasons["lost"]
    assert "redshift 1.3" in reasons["wrong"]
    assert "No emission" in reasons["noise"]
    np.testing.assert_array_equal(table.redshift, [1, 1, 1.3, 1])
    np.testing.assert_array_equal(table.log_mass, [9, 10.1, np.nan, 9])
    assert table.dispersion.drop_sel(galaxy="disc").isnull().all()
    assert list(Table.read(folder / "results" / "survey.ecsv")["galaxy"]) == list(reasons.index)
    assert "\ndisc & " in (folder / "results" / "paper.tex").read_text()


def test_a_galaxy_cut_from_a_large_cube_has_its_true_numbers(surveyed):
    row = surveyed[1].sel(galaxy="disc", radius_ratio=1.3)
    speed = mocks.SPEED * 2 / np.pi * np.arctan(1.3 * mocks.SIZE / mocks.TURNOVER)
    truth = {"half_light_radius": mocks.SIZE, "rotation_velocity": speed, "dispersion": mocks.DISPERSION}
    for name, true in (truth | {"inclination": mocks.INCLINATION}).items():
        assert abs(row[name] - true) < 4 * row[f"{name}_error"] < true
    assert row.inclination_error < 2.2  # the catalogue's prior
    assert row.catalogue_disk_inclination == 55
    assert row.rotating_probability > 0.9
    assert row.signal_to_noise > 3
    assert 2 < row.resolution < 8  # the seeing is 4.1 kpc


def test_the_luminosity_and_the_star_formation_rate(surveyed):
    row = surveyed[1].sel(galaxy="disc")
    width = 60 / 299792.458 * 6564.61 * 2  # Å
    assert row.flux == pytest.approx(
        1e-20 * width * float(mocks.disc(0, add_noise=False).sum()), rel=0.15, abs=0
    )
    sphere = 4 * np.pi * Planck18.luminosity_distance(1).to_value("cm") ** 2
    assert (float(row.luminosity), row.luminosity.units) == (
        pytest.approx(sphere * float(row.flux)),
        "erg / s",
    )
    assert row.star_formation_rate == pytest.approx(5.37e-42 * float(row.luminosity), rel=1e-3)
    assert "Kennicutt & Evans (2012)" in row.star_formation_calibration.item()
    assert star_formation_rate(1.2e41, "OII") == pytest.approx(star_formation_rate(1e41, "Halpha"), rel=1e-3)


def test_only_halphas_share_of_a_blend_forms_stars(surveyed):
    fit = xr.load_dataset(surveyed[0] / "results" / "galaxies" / "disc.nc")
    assert (_share(fit, SPANS["Halpha"]), _share(fit, SPANS["OII"])) == ((1, 0), (0, 0))
    model = for_cube(xl.Model(lines="Halpha+NII"), 6564.61, np.array([-2000.0, 2000.0]))
    blended = xr.Dataset(
        {"estimate": ("parameter", [0.3]), "covariance": (("parameter", "other_parameter"), [[0.03**2]])},
        {
            "parameter": ["lines_ratio_1"],
            "other_parameter": ["lines_ratio_1"],
            "observation": fit.observation,
        },
        {"model": model_to_json(model)},
    )
    # [NII] 6548 adds a third to [NII] 6583.
    assert _share(blended, SPANS["Halpha"]) == pytest.approx((1 / 1.4, 0.04 / 1.4**2), rel=1e-4)


@pytest.fixture(scope="module")
def cached(surveyed):
    fit = xr.load_dataset(surveyed[0] / "results" / "galaxies" / "disc.nc")
    return fit, fit["data"].lenskin.derive(fit), fit["data"]


@pytest.fixture
def fitted(cached, monkeypatch, tmp_path):
    """Galaxies are run in this process, and get the cached fit. It lists the cubes that were fitted."""
    cubes = []

    def in_turn(function, arguments, workers, timeout):
        for key, argument in arguments:
            yield key, Stopped(timed_out=True) if key[0] == "slow" else function(argument)

    def fit(self, model, *, cosmology=None, vertices=None, progress):
        cubes.append(self._cube)
        return cached[0]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "as_they_end", in_turn)
    monkeypatch.setattr(run, "_save", lambda *_: None)
    monkeypatch.setattr(galaxy, "netcdf_bytes", lambda fit: type(fit).__name__.encode())
    monkeypatch.setattr(CubeAccessor, "fit", fit)
    monkeypatch.setattr(CubeAccessor, "derive", lambda self, fit: cached[1])
    return cubes


def test_a_second_run_fits_what_is_missing_or_changed(fitted, cached):
    cached[2].lenskin.to_fits("a.fits")

    def refits(model=mocks.MODEL, prepare=None, options=(), **cells):
        fitted.clear()
        given = {"a": {"file": "a.fits"} | cells}
        table = xl.survey(given, model, output="out", defaults=DEFAULTS, prepare=prepare, **dict(options))
        assert table.status.item() == "fitted"
        return bool(fitted)

    assert refits()
    shutil.copy("a.fits", "moved.fits")
    assert not refits(file="moved.fits", stellar_mass=1e10)
    Path("out/galaxies/a.nc").write_bytes(b"damaged")
    assert refits()
    with fits.open("a.fits", mode="update") as file:
        file["ERR"].data[3, 4, 5] *= 2
    assert refits()
    # Each of these differs from the one before it in one way.
    changes = {}
    for key, value in {
        "seeing": 0.6,
        "disk_inclination": (40, 60),
        "model": xl.Model(lens=None, rotation="tanh"),
        "prepare": lambda cube: cube.lenskin.mask(velocity=(100, 200)),
        "options": {"cosmology": WMAP9},
    }.items():
        assert refits(**(changes := changes | {key: value})), key
    assert not refits(**changes)


def test_an_interrupted_survey_resumes_to_the_same_table(fitted, cached):
    galaxies = {"a": cached[2], "../b c": cached[2] * 1.1}

    def interrupt(cube):
        if fitted:
            raise KeyboardInterrupt
        return cube

    with pytest.raises(KeyboardInterrupt):
        xl.survey(galaxies, mocks.MODEL, output="out", prepare=interrupt)
    resumed = xl.survey(galaxies, mocks.MODEL, output="out")
    assert len(fitted) == 2
    assert {path.parent.name for path in Path().rglob("*.nc")} == {"galaxies"}
    shutil.rmtree("out")
    xr.testing.assert_identical(resumed, xl.survey(galaxies, mocks.MODEL, output="out"))


def test_a_later_releases_folder_is_left_alone(fitted, cached):
    xl.survey({"a": cached[2]}, mocks.MODEL, output="out")
    row = Path("out/rows/a.json")
    row.write_text(row.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(xl.XlenskinError, match="later xlenskin"):
        xl.survey({"a": cached[2]}, mocks.MODEL, output="out")
    assert len(fitted) == 1


def test_a_failure_is_announced_and_loses_no_earlier_fit(fitted, cached):
    xl.survey({"a": cached[2]}, mocks.MODEL, output="out")
    with pytest.warns(xl.XlenskinWarning, match=r"(?s)2 of 2 galaxies.*a: There is no file.*slow: .* 20 s"):
        table = xl.survey({"a": "gone.fits", "slow": cached[2]}, mocks.MODEL, output="out", timeout=20)
    assert table.status.values.tolist() == ["failed", "timed out"]
    assert table.rotation_velocity_error.shape == (2, 5)
    assert xl.survey({"a": cached[2]}, mocks.MODEL, output="out").status.item() == "fitted"
    assert len(fitted) == 1


def test_a_bug_costs_one_row_and_names_its_cause_first(fitted, cached):
    with pytest.warns(xl.XlenskinWarning, match="a: ZeroDivisionError"):
        table = xl.survey({"a": cached[2]}, mocks.MODEL, output="out", prepare=lambda cube: 1 / 0)
    assert "Traceback" in table.reason.item()


def test_a_neighbour_does_not_pass_for_the_target(surveyed, cached):
    fit, places = cached[0], Table.read(surveyed[0] / "catalogue.csv")[1]
    cells = {"ra": places["ra"], "dec": places["dec"], "cutout_size": 3}
    galaxy._check_target(fit, cells)
    aside = fit.assign(fitted_pixels=fit.fitted_pixels & (fit.x > 0.7))
    with pytest.raises(xl.XlenskinError, match=r"ends 0\.8 arcsec from ra and dec"):
        galaxy._check_target(aside, cells)


def test_the_stars_are_cut_from_a_mosaic_and_fitted_jointly(fitted, surveyed, small_joint, monkeypatch):
    field, seen = surveyed[0] / "field.fits", {}
    xl.open_cube(field).isel(velocity=0, drop=True).lenskin.to_fits("mosaic.fits")
    monkeypatch.setattr(galaxy, "fit_jointly", lambda given, *_, **__: seen.update(given) or small_joint)
    monkeypatch.setattr(galaxy, "_check_target", lambda *_: None)
    place = Table.read(surveyed[0] / "catalogue.csv")[1]
    cells = {"file": field, "ra": place["ra"], "dec": place["dec"], "cutout_size": 2, "stars": "mosaic.fits"}
    table = xl.survey({"a": cells | {"stars_psf": 0.3}}, mocks.MODEL, output="out", defaults=DEFAULTS)
    assert table.status.item() == "fitted"
    assert read_setup(seen["stars"]).psf == xl.PSF.gaussian(0.3)
    assert seen["stars"].shape[-2:] == (21, 21)
    np.testing.assert_allclose(seen["stars"].squeeze()[5:-5, 5:-5], seen["gas"][0])
    assert Path("out/galaxies/a.nc").read_text() == "DataTree"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"verticies": 50}, "Did you mean 'vertices'"),
        ({"defaults": {"lien": "Halpha"}}, "Did you mean 'line'"),
        ({"workers": 0}, "workers is 0"),
        ({"output": "mine"}, "is no survey's folder"),
    ],
)
def test_a_mistake_in_the_call_is_refused_at_once(options, message, fitted):
    Path("mine/galaxies").mkdir(parents=True)
    with pytest.raises((xl.XlenskinError, FileExistsError), match=message):
        xl.survey({"a": "a.fits"}, mocks.MODEL, **{"output": "out"} | options)
    assert not Path("out").exists()
