"""The dashboard's workings, without a browser."""

import re
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import mocks
import numpy as np
import pytest
import xarray as xr
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver
from lenstronomy.Util import param_util

from xlenskin.model.model import trace
from xlenskin.viz import offline, trial
from xlenskin.viz.explorer import Explorer
from xlenskin.viz.images import counter_images

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize(("source", "count"), [((0.1, -0.03), 4), ((0.35, 0.1), 2), ((1.3, 0.2), 1)])
def test_counter_images_match_lenstronomy(source, count):
    e1, e2 = param_util.phi_q2_ellipticity(np.radians(35 + 90), 0.75)
    gamma1, gamma2 = param_util.shear_polar2cartesian(np.radians(110 + 90), 0.05)
    keywords = [
        {"theta_E": 0.8, "e1": e1, "e2": e2, "center_x": 0.08, "center_y": -0.05},
        {"gamma1": gamma1, "gamma2": gamma2},
    ]
    solver = LensEquationSolver(LensModel(["SIE", "SHEAR"]))
    expected = np.array(
        solver.image_position_from_source(*source, keywords, min_distance=0.05, search_window=5)
    )
    assert expected.shape == (2, count)
    rays = partial(trace, mocks.TRUTH, mocks.TRUE_VALUES | {"lens_slope": 2.0})
    found, others = counter_images(rays, expected[:, 0], np.full(2, -2.5), np.full(2, 2.5))
    assert found[:, 0] == pytest.approx(source, abs=1e-5)
    assert np.sort(others, axis=1) == pytest.approx(np.sort(expected[:, 1:], axis=1), abs=1e-4)


@pytest.mark.parametrize("name", ["fit-1.nc", "visibility-fit-1.nc"])
def test_raising_the_systemic_velocity_by_a_channel_draws_the_channel_below(name):
    fit = xr.load_dataset(DATA / name)
    channel = fit.sizes["velocity"] // 2
    raised = trial.estimates(fit)["disk_systemic_velocity"] + np.diff(fit["velocity"])[0]
    drawn = trial.redrawn(fit, {"disk_systemic_velocity": raised}, trial.simulated(fit)).isel(
        velocity=[channel]
    )
    below, own = fit["model"].values[channel - 1 : channel + 1]
    assert abs(drawn["model"].values[0] - below).max() < 0.1 * abs(own - below).max()
    expected = (fit["data"].values[channel] - below) / fit["noise"].values[channel]
    assert np.corrcoef(drawn["residual"].values.ravel(), expected.ravel())[0, 1] > 0.99


def test_a_fit_to_an_image_has_sliders_too():
    explorer = Explorer(xr.load_dataset(DATA / "moment-fit-1.nc"))
    explorer.sliders["lens_einstein_radius"].value += 0.05
    moved, fitted = map(float, re.findall(r"\d+\.\d+", explorer.report.object))
    assert moved > 2 * fitted


def test_a_slider_moves_the_maps_and_the_spectrum_alike_and_the_button_undoes_it(mock_fit):
    explorer = Explorer(mock_fit)
    explorer.tap(SimpleNamespace(x=-0.55, y=0.33))

    def shown():
        maps = [plot.renderers[0].data_source.data["image"][0] for plot in explorer.figures.plots[:3]]
        return *maps, explorer.spectrum.plot.renderers[2].data_source.data["spectrum"]

    data, model, residual, spectrum = shown()
    explorer.sliders["disk_position_angle"].value += 35
    assert np.array_equal(shown()[0], data)
    assert np.sum(shown()[2] ** 2) > np.sum(residual**2) + 300
    assert abs(shown()[3] - spectrum).max() > 0.1 * spectrum.max()
    assert shown()[3][explorer.velocity.value] == pytest.approx(shown()[1].flat[explorer.clicked], rel=1e-5)
    explorer.reset()
    assert np.array_equal(shown()[1], model)
    assert np.array_equal(shown()[3], spectrum)


def test_sliders_stay_in_the_physical_range(mock_fit):
    extreme = {"lens_axis_ratio": 1.0, "shear_strength": 0.0, "rotation_r_t": 1e-3, "disk_inclination": 88.0}
    fit = mock_fit.assign(estimate=("parameter", list((trial.estimates(mock_fit) | extreme).values())))
    sliders = trial.parameter_sliders(fit)
    assert "lens_core_radius" not in sliders
    assert sliders["lens_axis_ratio"].end == 1
    assert sliders["shear_strength"].start == 0
    assert sliders["rotation_r_t"].start > 0
    assert sliders["disk_inclination"].end < 90


def test_a_click_shows_that_pixels_spectra(mock_fit):
    explorer = Explorer(mock_fit)
    explorer.tap(SimpleNamespace(x=-0.55, y=0.33))
    pixel = mock_fit.sel(x=-0.55, y=0.33, method="nearest")
    data, model = (layer.data_source.data["spectrum"] for layer in explorer.spectrum.plot.renderers[1:3])
    assert data[::2] == pytest.approx(pixel["data"].values)
    assert model == pytest.approx(pixel["model"].values)
    cross = explorer.figures.plots[3].renderers[2].data_source.data
    source = trace(mocks.TRUTH, mocks.TRUE_VALUES, np.array([[pixel["x"]], [pixel["y"]]]))
    assert np.array([cross["source_x"], cross["source_y"]]) == pytest.approx(source, abs=0.03)


def test_saving_refuses_to_overwrite_and_to_make_a_huge_page(mock_fit, tmp_path, monkeypatch):
    (taken := tmp_path / "taken.html").write_text("mine")
    with pytest.raises(FileExistsError):
        mock_fit.lenskin.dashboard().save(taken)
    monkeypatch.setattr(offline, "MOST_VALUES", 1000)
    with pytest.raises(ValueError, match="fewer channels"):
        mock_fit.lenskin.dashboard().save(taken, overwrite=True)
    assert taken.read_text() == "mine"
