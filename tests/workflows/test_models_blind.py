"""Each kind of component through a whole blind fit, and the saved forms of models and derived numbers."""

import json
from pathlib import Path

import mocks
import numpy as np
import pytest
import xarray as xr
from test_disk_curves import rising
from test_lens_deflectors import cube, write_maps  # noqa: F401

import xlenskin as xl
from xlenskin.model.model import settings, with_parts
from xlenskin.model.stored import model_from_json, model_to_json, public_types

pytestmark = pytest.mark.filterwarnings("ignore::xlenskin.XlenskinWarning")

DATA = Path(__file__).parents[1] / "data"
MASSES = {
    "disk_radius": 0.9,
    "halo_velocity": 120,
    "halo_radius": 8,
    "pressure_support": True,
    "gas_radius": 0.83,
}
# The true parts, and the same with something free.
CASES = {
    "masses": (
        {"rotation": xl.MassRotation(disk_mass=1.5e10, **MASSES)},
        {"rotation": xl.MassRotation(**MASSES)},
    ),
    "function": (
        {"rotation": xl.CustomRotation(function=rising, parameters={"top": 180})},
        {
            "rotation": xl.CustomRotation(function=rising, parameters={"top": (50, 600)}),
            "dispersion": xl.KnotDispersion(radii=[1]),
        },
    ),
}


def worst_pull(observed, true, free, method="fit"):
    mock = observed.lenskin.simulate(true, mocks.LIGHT, snr=15, seed=1)
    fit = getattr(mock.lenskin, method)(free, progress=False)
    assert fit.attrs["converged"]
    return mocks.worst_pull(fit, settings(true))


@pytest.mark.parametrize("name", CASES)
def test_a_curve_is_recovered(name):
    true, free = CASES[name]
    assert (
        worst_pull(mocks.template(), with_parts(mocks.TRUTH, **true), with_parts(mocks.KNOWN_LENS, **free))
        < 3.5
    )


@pytest.mark.parametrize("ratio", [0.1, 1.2])
def test_nitrogen_is_told_from_hydrogen(ratio):
    grid = xl.empty_cube(
        shape=(26, 26, 26), pixel_scale=0.14, channel_width=90, line="Halpha", redshift=2, psf=mocks.SEEING
    )
    true = with_parts(mocks.TRUTH, lines=xl.Blend(lines=["Halpha", "NII"], ratios=[ratio]))
    free = with_parts(mocks.KNOWN_LENS, lines="Halpha+NII")
    assert worst_pull(grid.assign_coords(velocity=grid["velocity"] + 150), true, free) < 3.5


def test_a_halo_is_found_as_the_main_lens():
    halo = xl.NFW(kappa_s=0.5, scale_radius=2, axis_ratio=0.8, position_angle=35, x=0.12, y=0)
    grid = mocks.template(shape=(1, 44, 44), channel_width=900)
    true, free = (
        with_parts(mocks.TRUTH, lens=halo, shear=None),
        xl.Model(lens=xl.NFW(scale_radius=2), shear=None),
    )
    assert worst_pull(grid, true, free, "fit_moment") < 3.5


def test_stars_and_a_tied_halo_are_found(tmp_path):
    light, tied = {"half_light_radius": 0.7, "index": 4}, {"x": "lens", "y": "lens", "position_angle": "lens"}
    stars = xl.SersicLens(kappa_e=0.22, axis_ratio=0.65, position_angle=35, x=0.12, y=-0.04, **light)
    halo = {"scale_radius": 8, "axis_ratio": 0.85, **tied}
    true = with_parts(mocks.TRUTH, lens=stars, halo=xl.NFW(kappa_s=0.085, **halo), shear=None)
    mock = mocks.template(shape=(1, 36, 34), channel_width=900).lenskin.simulate(
        true, mocks.LIGHT, snr=25, seed=1
    )
    free = xl.Model(lens=xl.SersicLens(**light), halo=xl.NFW(**halo), shear=None)
    mock.lenskin.fit_moment(free, progress=False).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert "halo_x" not in fit["parameter"]
    assert mocks.worst_pull(fit, settings(true)) < 3.5
    assert fit["error"].sel(parameter="lens_x") < 0.03
    stars, halo = fit.lenskin.to_lenstronomy()[1]
    assert stars["center_x"] == halo["center_x"] == fit["estimate"].sel(parameter="lens_x")


def test_a_disc_is_fitted_behind_a_map(tmp_path, cube):  # noqa: F811
    cluster = xl.DeflectionMap.from_fits(
        *write_maps(tmp_path), cube=cube, unit="arcsec", lens_redshift=0.4, allowance=0.1
    )
    lens = {"lens": cluster, "shear": None}
    assert (
        worst_pull(mocks.template(), with_parts(mocks.TRUTH, **lens), xl.Model(**lens, rotation="tanh")) < 3.5
    )


def test_the_flux_of_visibilities_is_in_janskys():
    vis = mocks.baselines().lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=15, seed=1).persist()
    fit = vis.lenskin.fit(mocks.KNOWN_LENS, progress=False)
    derived = vis.lenskin.derive(fit)
    shortest = np.argsort(np.hypot(vis["u"], vis["v"]).values)[:12]
    nearly_total = abs(vis.isel(visibility=shortest).mean("visibility")).sum()
    assert derived["flux"].attrs["units"] == "Jy km/s"
    assert float(derived["lensed_spectrum"].sum()) == pytest.approx(float(nearly_total), rel=0.25)
    assert vis.lenskin.check_disk(fit)["one_disk"] == 1


def test_saved_models_of_every_component_still_open():
    stored = json.loads((DATA / "models-1.json").read_text())
    stored.append(json.loads((DATA / "models-2.json").read_text())["additions and masses"])
    stored.append(json.loads((DATA / "models-3.json").read_text())["stars and a halo"])
    stored.append(json.loads((DATA / "models-4.json").read_text())["wings"])
    assert {part["type"] for model in stored for part in model.values()} == set(public_types())
    for model in stored:
        again = json.loads(model_to_json(model_from_json(json.dumps(model))))
        assert {name: {field: again[name][field] for field in part} for name, part in model.items()} == model


@pytest.mark.parametrize(
    ("name", "row"),
    [("derived-1.nc", "half_light_radius"), ("derived-2.nc", "dispersion"), ("disk-check-1.nc", "one_disk")],
)
def test_saved_results_still_open(name, row):
    assert xr.load_dataset(DATA / name).lenskin.summary().loc[row, "estimate"] > 0
