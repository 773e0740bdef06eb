"""`sample` and `compare` on a small cube, most of whose parameters are fixed."""

import json
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import special

import xlenskin as xl
from xlenskin.core import parallel
from xlenskin.posterior.checkpoint import Record, read_checkpoint, write_checkpoint
from xlenskin.posterior.evaluations import Evaluations
from xlenskin.posterior.identity import fingerprints
from xlenskin.posterior.slices import JUMPS
from xlenskin.results.likelihood import rebuild_problem

DATA = Path(__file__).parents[1] / "data"
LENS = {"slope": 2.0, "axis_ratio": 0.75, "position_angle": 40, "x": 0.03, "y": -0.02}
DISK = {"inclination": 60, "x": 0.08, "y": 0.03, "systemic_velocity": 0}
TRUTH = {"lens_einstein_radius": 0.8, "disk_position_angle": 0.2, "rotation_v_t": 170.0}
QUICK = {"method": "importance", "effective_samples": 100, "seed": 3, "progress": False}
PLAIN = {"vertices": 40, "departures": False, "progress": False}


def model(rotation=xl.TanhRotation, einstein_radius=None, position_angle=None, v_t=None):
    return xl.Model(
        lens=xl.PowerLaw(einstein_radius=einstein_radius, **LENS),
        shear=None,
        disk=xl.Disk(position_angle=position_angle, **DISK),
        rotation=rotation(v_t=v_t, r_t=1.0),
        dispersion=xl.ConstantDispersion(sigma_0=40),
    )


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def cube():
    setup = {"line": "Halpha", "redshift": 2.1, "psf": xl.PSF.gaussian(fwhm=0.55)}
    grid = xl.empty_cube(shape=(8, 17, 16), pixel_scale=0.2, channel_width=70, **setup)
    return grid.lenskin.simulate(
        model(xl.TanhRotation, *TRUTH.values()), xl.Sersic(half_light_radius=1.5), snr=15, seed=1
    )


@pytest.fixture(scope="module")
def fit(cube):
    return cube.lenskin.fit(model(), start=TRUTH, **PLAIN)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("run") / "run.h5"


@pytest.fixture(scope="module")
def posterior(cube, fit, checkpoint):
    return cube.lenskin.sample(fit, checkpoint=checkpoint, **QUICK)


@pytest.fixture
def counted(monkeypatch):
    """The sizes of the batches that reach dask. Ctrl-C comes once they add up to `counted.limit`."""

    def spread(function, items):
        if sum(spread.sizes) >= spread.limit:
            raise KeyboardInterrupt
        spread.sizes.append(len(items))
        return map_tasks(function, items)

    map_tasks, spread.sizes, spread.limit = parallel.map_tasks, [], np.inf
    monkeypatch.setattr(parallel, "map_tasks", spread)
    return spread


def test_the_posterior_matches_the_fit_and_holds_the_truth(fit, posterior):
    assert (posterior.attrs["converged"], posterior.attrs["warnings"]) == (1, "")
    table, peak = posterior.lenskin.summary(), fit.lenskin.summary()
    for name in (*TRUTH, "v_flat"):
        assert abs(table.estimate[name] - peak.estimate[name]) < 0.4 * peak.error[name]
        assert table.error[name] == pytest.approx(peak.error[name], rel=0.3)
    for name, value in TRUTH.items():
        assert abs((table.estimate[name] - value + 180) % 360 - 180) < 4 * table.error[name]
    assert table["2.5%"]["magnification"] < fit["magnification"] < table["97.5%"]["magnification"]
    assert posterior["lens_slope"].item() == 2.0
    assert json.loads(posterior.attrs["priors"]).keys() == {
        *TRUTH,
        "source_lambda",
        "source_brightness_lambda",
    }


def test_the_marginal_evidence_matches_laplace_times_a_quadrature_over_the_strengths(cube, fit, posterior):
    log_evidence, priors = cube.lenskin.likelihood(fit), json.loads(posterior.attrs["priors"])
    strengths = [np.geomspace(priors[n]["low"], priors[n]["high"], 61)[1::2] for n in list(priors)[-2:]]
    grid = [
        log_evidence(dict(zip(list(priors)[-2:], (a, b), strict=True)))
        for a in strengths[0]
        for b in strengths[1]
    ]
    covariance = fit["covariance"].sel(parameter=list(TRUTH), other_parameter=list(TRUTH))
    prior_width = 360.0
    for name in ("lens_einstein_radius", "rotation_v_t"):
        prior_width *= fit["estimate"].sel(parameter=name).item() * np.log(
            priors[name]["high"] / priors[name]["low"]
        )
    occam = np.linalg.slogdet(2 * np.pi * covariance.values)[1] / 2 - np.log(prior_width)
    expected = special.logsumexp(grid) - np.log(len(grid)) + occam
    assert posterior.attrs["log_marginal_evidence"] == pytest.approx(expected, abs=0.35)
    assert 0 < posterior.attrs["mesh_error"] < 5


def test_bands_are_the_quantiles_of_the_curves(posterior):
    speeds = posterior["rotation_v_t"].quantile(posterior["quantile"].values).values
    np.testing.assert_allclose(posterior["rotation_velocity"], np.outer(speeds, np.tanh(posterior["radius"])))
    np.testing.assert_allclose(posterior["v_over_sigma"], posterior["v_flat"] / 40)
    np.testing.assert_allclose(posterior["dispersion"], 40)
    widened = posterior["dispersion_with_channel_width"].sel(quantile=0.84)
    np.testing.assert_allclose(widened - 40, 70 / (3 * 2.355), rtol=0.01)


def test_arviz_reads_a_posterior_reopened_from_netcdf(posterior, tmp_path):
    import arviz

    posterior.to_netcdf(tmp_path / "posterior.nc")
    with xr.open_dataset(tmp_path / "posterior.nc") as reopened:
        table = arviz.summary(reopened)
        xr.testing.assert_identical(reopened, posterior)
    assert list(table.index) == list(posterior.data_vars)
    assert table["mean"]["rotation_v_t"] == pytest.approx(posterior["rotation_v_t"].mean().item(), abs=0.01)
    # Resampling makes four draws for each effective one, and the copies must not pass for new draws.
    assert 0.4 < table["ess_bulk"][list(TRUTH)].mean() / posterior.attrs["effective_sample_size"] < 1.5


def test_a_killed_run_resumes_and_ends_as_an_unbroken_one(cube, fit, posterior, tmp_path, counted):
    fit.to_netcdf(tmp_path / "fit.nc")
    script = (
        "import xarray, xlenskin.posterior.evaluations as evaluations\n"
        "evaluations.SAVE_INTERVAL = 0\n"
        "fit = xarray.load_dataset('fit.nc')\n"
        f"fit['data'].lenskin.sample(fit, checkpoint='run.h5', **{QUICK | {'effective_samples': 10**6}})"
    )
    path = tmp_path / "run.h5"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as run:
        while run.poll() is None and not (path.exists() and read_checkpoint(path).answers.size > 200):
            time.sleep(0.05)
        run.kill()
    assert run.returncode == -signal.SIGKILL
    resumed = cube.lenskin.sample(fit, checkpoint=path, **QUICK | {"seed": None})
    assert resumed.attrs["resumed_evaluations"] > 200
    assert sum(counted.sizes) == posterior.attrs["evaluations"] - resumed.attrs["resumed_evaluations"]
    xr.testing.assert_allclose(resumed, posterior)


def test_ctrl_c_gives_back_the_draws_so_far_and_the_run_goes_on_from_there(cube, fit, tmp_path, counted):
    options = {"walkers": 8, "effective_samples": 450, "seed": 3, "checkpoint": tmp_path / "run.h5"}
    counted.limit = 1300
    with pytest.warns(xl.XlenskinWarning, match="was interrupted after"):
        early = cube.lenskin.sample(fit, **options)
    assert (early.attrs["converged"], early.attrs["stopped"], early.sizes["chain"]) == (0, "interrupted", 8)
    counted.limit = np.inf
    whole = cube.lenskin.sample(fit, **options)
    assert whole.attrs["resumed_evaluations"] == early.attrs["evaluations"]
    # Only the jumps that were begun ahead of their step are made twice.
    assert 0 <= sum(counted.sizes) - whole.attrs["evaluations"] <= JUMPS * options["walkers"]
    assert whole.attrs["converged"] == 1
    assert whole.attrs["r_hat"] < 1.05
    assert "log_marginal_evidence" not in whole.attrs
    error = fit["error"].sel(parameter="rotation_v_t").item()
    assert whole["rotation_v_t"].std().item() == pytest.approx(error, rel=0.35)


def test_a_spent_budget_is_reported(cube, fit, posterior, checkpoint):
    budget = posterior.attrs["evaluations"] + 10
    options = QUICK | {"effective_samples": 5000, "max_evaluations": budget, "checkpoint": checkpoint}
    with pytest.warns(xl.XlenskinWarning, match="spent its budget.*under 5000"):
        short = cube.lenskin.sample(fit, **options)
    assert (short.attrs["converged"], short.attrs["stopped"]) == (0, "budget")
    assert short.attrs["evaluations"] <= short.attrs["max_evaluations"] == budget


def test_a_checkpoint_of_another_run_or_a_foreign_file_is_refused_and_kept(
    cube, fit, posterior, checkpoint, tmp_path
):
    for other, change, named in [
        (cube, {"seed": 4}, "seed"),
        (cube, {"method": "nested"}, "method"),
        (cube, {"priors": "box"}, "priors"),
        (cube.copy(data=cube.data + 1e-3), {}, "data"),
    ]:
        with pytest.raises(ValueError, match=f"differs in: {named}"):
            other.lenskin.sample(fit, checkpoint=checkpoint, **QUICK | change)
    for content in (b"", b"notes", checkpoint.read_bytes()[:2000], (DATA / "posterior-1.nc").read_bytes()):
        (tmp_path / "other").write_bytes(content)
        with pytest.raises(ValueError, match="not a readable checkpoint"):
            cube.lenskin.sample(fit, checkpoint=tmp_path / "other", **QUICK)
        assert (tmp_path / "other").read_bytes() == content


def test_saved_answers_serve_only_the_points_that_they_were_for(tmp_path):
    def calls(record):
        options = {"budget": 99, "path": tmp_path / "run.h5", "tick": id}
        return Evaluations(lambda x: x.sum(axis=1), np.ones(2), record, **options)

    first, points = calls(Record({}, 0, np.empty(0), np.empty(0))), np.arange(12.0).reshape(6, 2)
    first(points)
    first.save()
    second = calls(read_checkpoint(tmp_path / "run.h5"))
    assert second(points[:2]).tolist() == [1, 5]
    assert second(points[2:4] + 1).tolist() == [11, 15]
    assert "Only 2 of the checkpoint's 6" in second.doubts["replay"]


def test_no_extra_that_fails_loses_the_draws(cube, fit, posterior, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr("xlenskin.posterior.evaluations.SAVE_INTERVAL", 0)
    monkeypatch.setattr("xlenskin.posterior.evaluations.write_checkpoint", full)
    monkeypatch.setattr("xlenskin.posterior.subject.posterior_draws", full)
    with pytest.warns(xl.XlenskinWarning) as said:
        kept = cube.lenskin.sample(fit, checkpoint=tmp_path / "run.h5", **QUICK)
    assert [(str(w.message), w.filename) for w in said] == [
        (message, __file__) for message in kept.attrs["warnings"].splitlines()
    ]
    assert ["could not be written" in str(said[0].message), len(said)] == [True, 2]
    np.testing.assert_allclose(kept["rotation_v_t"], posterior["rotation_v_t"])


def test_a_true_source_that_cannot_be_drawn_does_not_lose_the_fit(cube, fit):
    spoilt = cube.assign_coords(truth=cube["truth"].assign_attrs(place="{}"))
    with pytest.warns(xl.XlenskinWarning, match="true source could not be drawn"):
        kept = spoilt.lenskin.fit(model(), start=TRUTH, **PLAIN)
    assert set(fit) - set(kept) == {"true_source"}
    np.testing.assert_allclose(kept["estimate"], fit["estimate"], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nestd"}, "Did you mean 'nested'"),
        ({"priors": "narrow"}, "wide, box"),
        ({"walkers": 7}, "even number"),
        ({"seed": -1}, "seed"),
        ({"effective_samples": 0.5}, "effective_samples"),
        ({"max_evaluations": 20}, "too few"),
    ],
)
def test_bad_options_are_refused(cube, fit, options, message):
    with pytest.raises(ValueError, match=message):
        cube.lenskin.sample(fit, **options)


def test_sample_needs_a_fit_of_this_cube(cube, fit, posterior):
    with pytest.raises(TypeError, match="Expected a fit"):
        cube.lenskin.sample(posterior)
    with warnings.catch_warnings(), pytest.raises(xl.XlenskinWarning, match="fit again with start=fit"):
        warnings.simplefilter("error", xl.XlenskinWarning)
        cube.assign_coords(noise=2 * cube["noise"]).lenskin.sample(fit)


def test_the_true_curve_wins_on_a_shared_mesh(cube, fit, posterior):
    other = cube.lenskin.fit(model(xl.ArctanRotation), start=fit, **PLAIN)
    arctan = cube.lenskin.sample(other, mesh=fit, **QUICK)
    table = xl.compare({"arctan": arctan, "tanh": posterior})
    assert table["verdict"].to_dict() == {"tanh": "best", "arctan": "decisively worse"}
    errors = [p.attrs["log_marginal_evidence_error"] for p in (arctan, posterior)]
    assert table["log_bayes_factor_error"].tolist() == pytest.approx([0, np.hypot(*errors)])


def test_fingerprints_follow_the_data_the_noise_and_the_mask_but_not_the_storage(cube, fit):
    def changed(other, other_fit=fit):
        before, after = (
            fingerprints(rebuild_problem(*pair).data, pair[1]) for pair in ((cube, fit), (other, other_fit))
        )
        return {name.removesuffix("_fingerprint") for name in before if before[name] != after[name]}

    assert not changed(
        cube.astype("f4").transpose("x", "velocity", "y").isel(x=slice(None, None, -1)).chunk(velocity=3)
    )
    assert changed(cube.copy(data=1.001 * cube.data)) == {"data"}
    assert changed(cube.assign_coords(noise=1.001 * cube["noise"])) == {"noise"}
    assert "mask" in changed(cube.assign_coords(mask=cube["mask"] & (cube["velocity"] < 200)))
    assert "mask" in changed(cube, fit.assign(fitted_pixels=fit["fitted_pixels"] & (fit["x"] > -0.5)))


def test_the_first_checkpoint_format_still_reads(tmp_path):
    record = read_checkpoint(DATA / "checkpoint-1.h5")
    assert (record.seed, record.identity["method"]) == (3, "importance")
    assert record.marks.shape == record.answers.shape == (100,)
    write_checkpoint(tmp_path / "again.h5", record)
    np.testing.assert_array_equal(read_checkpoint(tmp_path / "again.h5").answers, record.answers)
