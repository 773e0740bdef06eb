"""Fits to visibilities, restored cubes and dirty cubes."""

import mocks
import numpy as np
import pytest
import xarray as xr
from astropy import units
from mocks import KNOWN_LENS
from radio_beam import Beam

import xlenskin as xl
from xlenskin.data.labels import read_setup, with_setup
from xlenskin.observations.common_beam import with_common_beam
from xlenskin.observations.kinds import observation_of
from xlenskin.observations.prepare import prepare
from xlenskin.response.fourier import cycles_per_arcsec

pytestmark = pytest.mark.filterwarnings("ignore::xlenskin.XlenskinWarning")


@pytest.fixture(scope="module")
def vis():
    return (
        mocks.baselines(dish_diameter=24).lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=15, seed=1).persist()
    )


@pytest.fixture(scope="module")
def vis_fit(vis):
    return vis.lenskin.fit(mocks.FREE)


def test_visibilities_are_fitted_blind(vis_fit):
    assert mocks.worst_pull(vis_fit) < 3.5
    assert (vis_fit.attrs["converged"], vis_fit.attrs["warnings"]) == (1, "")
    assert float(vis_fit["residual"].std()) == pytest.approx(1, abs=0.1)
    assert vis_fit["data"].attrs["units"] == "Jy/beam"
    true = vis_fit["true_source"]
    assert float(((vis_fit["source"] - true) ** 2).sum() / (true**2).sum()) < 0.05


def test_model_amplitudes_follow_the_data(vis_fit):
    miss = (vis_fit["amplitude"] - vis_fit["model_amplitude"]) / vis_fit["amplitude_error"]
    assert float((vis_fit["amplitude"] / vis_fit["amplitude_error"]).max()) > 15
    assert float(np.abs(miss).max()) < 4


def test_the_evidence_is_rebuilt_from_visibilities_or_from_the_fit_alone(vis, vis_fit):
    for observed in (vis, vis.chunk(visibility=500), vis_fit["data"]):
        assert observed.lenskin.likelihood(vis_fit)({}) == pytest.approx(
            float(vis_fit["log_evidence"]), abs=0.02
        )


def test_a_fit_predicts_the_visibilities(vis, vis_fit):
    residual = (vis - vis.lenskin.simulate(vis_fit, add_noise=False)) / vis["noise"]
    assert float(np.mean(np.abs(vis / vis["noise"]) ** 2)) > 2.3
    assert float(np.mean(np.abs(residual) ** 2)) == pytest.approx(2, abs=0.06)


def test_a_point_source_appears_where_it_is_with_its_flux():
    vis = mocks.baselines()
    u, v = (cycles_per_arcsec(vis[name].values, vis["frequency"].values[:, None]) for name in "uv")
    dirty = vis.copy(data=0.3 * np.exp(2j * np.pi * (2.0 * u + 1.0 * v))).lenskin.dirty_cube()[0]
    peak = dirty[dirty.argmax(...)]
    assert (float(peak["x"]), float(peak["y"])) == pytest.approx((-2.0, 1.0), abs=0.05)
    assert float(peak) == pytest.approx(0.3, rel=0.06)


def test_moment_fit_of_visibilities_within_a_mask(vis):
    grid = vis.lenskin.dirty_cube()
    fit = vis.lenskin.fit_moment(mask=np.hypot(grid["y"], grid["x"]) < 1.7)
    assert float(fit["estimate"].sel(parameter="lens_einstein_radius")) == pytest.approx(0.8, rel=0.02)
    assert float(np.hypot(fit["x"], fit["y"]).where(fit["fitted_pixels"]).max()) == pytest.approx(
        1.7, abs=0.07
    )
    assert float(np.mean(((fit["amplitude"] - fit["model_amplitude"]) / fit["amplitude_error"]) ** 2)) < 4
    assert vis.lenskin.likelihood(fit)({}) == pytest.approx(float(fit["log_evidence"]), abs=0.02)


def test_a_dirty_cube_with_its_beam_agrees_with_the_visibilities(vis, vis_fit):
    fit = vis.lenskin.dirty_cube().lenskin.fit(mocks.FREE, start=vis_fit)
    best = vis_fit["estimate"].to_series()[list(mocks.pulls(vis_fit))].to_dict()
    assert mocks.worst_pull(fit, best) < 1.5
    # The inclination's error rests on how round the light is found to be, which differs from mesh to mesh.
    apart = np.abs(np.log(fit["error"] / vis_fit["error"]).sel(parameter=list(best)))
    assert float(apart.median()) < 0.12
    assert float(apart.max()) < np.log(2)


@pytest.fixture(scope="module")
def restored():
    return mocks.template((12, 44, 44), 0.1, psf=mocks.BEAM).lenskin.simulate(
        mocks.TRUTH, mocks.LIGHT, snr=12, seed=2
    )


def test_correlated_noise_is_not_taken_for_structure(restored):
    honest = restored.lenskin.fit(KNOWN_LENS)
    naive = restored.lenskin.fit(
        KNOWN_LENS, correlated_noise=False, departures=False, vertices=60, max_rounds=1
    )
    assert (honest.attrs["correlated_noise"], naive.attrs["correlated_noise"]) == (1, 0)
    assert mocks.worst_pull(honest) < 3.5
    assert float((honest["estimate"] / naive["estimate"]).sel(parameter="source_lambda")) > 30
    assert restored.lenskin.likelihood(honest)({}) == pytest.approx(float(honest["log_evidence"]), abs=0.02)


def test_a_rough_noise_level_is_bettered(restored):
    rough = with_setup(restored.assign_coords(noise=1.4 * restored["noise"]), noise_origin="estimated")
    np.testing.assert_allclose(
        prepare(observation_of(rough), KNOWN_LENS, None, None).cube["noise"], 1, atol=0.15
    )


def test_noise_that_rises_towards_the_edge_is_measured_at_the_lens():
    template = mocks.template((30, 90, 90), psf=mocks.BEAM)
    rise = 1 + (np.hypot(template["y"], template["x"]).values / 4.5) ** 6
    cube = template.lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=40, noise=rise.clip(max=2), seed=0)
    mask = np.hypot(cube["y"], cube["x"]) < 1.8
    np.testing.assert_allclose(
        prepare(observation_of(cube.lenskin.set_noise()), KNOWN_LENS, mask, None).cube["noise"], 1, atol=0.2
    )


def test_beams_that_differ_by_channel_become_one():
    """A point source keeps its peak in Jy/beam, and takes the common beam's shape."""
    cube = mocks.template((4, 41, 41), 0.08, psf=xl.PSF.from_beam(Beam(0.42 * units.arcsec))).compute()
    fwhm = xr.DataArray([0.4, 0.42, 0.46, 0.9], {"velocity": cube["velocity"].values})
    square = cube["y"] ** 2 + cube["x"] ** 2
    cube = cube.copy(data=(0.5 ** (4 / fwhm**2 * square)).values).assign_attrs(units="Jy/beam")
    common, (doubt,) = with_common_beam(
        cube.assign_coords(beam_major=fwhm, beam_minor=fwhm, beam_angle=0 * fwhm)
    )
    assert "1 channels have no beam, or one over" in doubt.message
    assert read_setup(common).psf.shape["fwhm"] == pytest.approx(0.46)
    np.testing.assert_allclose(common[:3], np.tile(0.5 ** (4 * square / 0.46**2), (3, 1, 1)), atol=1e-4)
    assert not common["mask"][3].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda vis: vis.lenskin.fit(mask=np.ones((40, 40), bool)), "dirty_cube"),
        (lambda vis: vis.lenskin.fit(correlated_noise=False), "always correlated"),
        (lambda vis: vis.lenskin.fit_moment(psf=mocks.BEAM), "their own beam"),
        (lambda vis: vis.assign_coords(mask=vis["mask"] & False).lenskin.fit(), "No visibility is usable"),
        (lambda vis: vis.assign_coords(v=vis["u"]).lenskin.fit(), "along one line"),
        (lambda vis: (0 * vis).lenskin.fit(), "No emission"),
    ],
)
def test_bad_visibilities_name_cause_and_remedy(vis, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(vis)
