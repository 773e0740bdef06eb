"""What takes a fit takes a saved joint one."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xlenskin as xl
from _xlenskin_cli import main
from xlenskin.results.likelihood import shared_posterior

SAVED = Path(__file__).parents[1] / "data" / "joint-2.nc"


@pytest.fixture(scope="module")
def posterior(tmp_path_factory):
    """Drawn by the command line, in a process of its own."""
    folder = tmp_path_factory.mktemp("joint")
    (folder / "s.toml").write_text('[sample]\nmethod = "importance"\neffective_samples = 40\nseed = 1\n')
    command = [
        sys.executable,
        "-m",
        "xlenskin",
        "sample",
        SAVED,
        "-s",
        folder / "s.toml",
        "-o",
        folder / "p.nc",
    ]
    subprocess.run(command, check=True, capture_output=True)
    return xr.load_dataset(folder / "p.nc")


def test_the_evidence_is_rebuilt(small_joint):
    function = pickle.loads(pickle.dumps(small_joint.lenskin.likelihood()))
    # It was saved with another prior on the light.
    assert function() == pytest.approx(small_joint["log_evidence"].item(), abs=8)
    name, table = "stars_offset_y", small_joint.lenskin.summary()
    assert function({name: table.loc[name, "estimate"] + 3 * table.loc[name, "error"]}) < function() - 3


def test_a_new_process_samples_it(small_joint, posterior):
    fitted, drawn = small_joint.lenskin.summary(), posterior.lenskin.summary()
    assert posterior.attrs["warnings"] == ""
    for name in ("disk_inclination", "v_flat", "stars_offset_x", "stars_disk_skew", "stars_magnification"):
        value, error = fitted.loc[name, ["estimate", "error"]]
        assert drawn.loc[name, "estimate"] == pytest.approx(value, abs=1.2 * error)
        assert 0.4 < drawn.loc[name, "error"] / error < 2.5


def test_posteriors_compare_only_for_the_same_observations(posterior, small_results):
    assert list(xl.compare({"one": posterior, "same": posterior})["verdict"]) == ["best", "inconclusive"]
    with pytest.raises(ValueError, match="cannot be compared"):
        xl.compare({"joint": posterior, "alone": small_results["posterior"]})


def test_data_find_their_own_part(small_joint, posterior, mock_cube):
    stars = small_joint["stars"]["data"].lenskin.derive(small_joint)
    assert stars["half_light_radius"] == pytest.approx(1.1, rel=0.1)
    assert "circular_velocity" not in stars
    drawn = small_joint["stars"].lenskin.derive(posterior=posterior)
    assert drawn["flux"] == pytest.approx(stars["flux"].item(), abs=stars["flux_error"].item())
    with pytest.raises(ValueError, match="none of the joint fit's"):
        mock_cube.lenskin.derive(small_joint)


def test_shared_departures_are_integrated_out_once():
    """Two measurements of one amount, against their joint Gaussian."""
    measured, errors, prior = np.array([0.7, 1.9]), np.array([0.5, 0.8]), 1.3**2

    total, first = prior + errors**2, np.zeros(1, int)
    means, variances = measured * prior / total, prior * errors**2 / total
    parts = [(first, np.array([mean]), np.array([[v]])) for mean, v in zip(means, variances, strict=True)]
    precision, drive, gain = shared_posterior(np.array([[prior]]), parts)
    together = stats.multivariate_normal(np.zeros(2), prior + np.diag(errors**2))
    alone = stats.norm(0, np.sqrt(total)).logpdf(measured).sum()
    assert alone + gain == pytest.approx(together.logpdf(measured))
    assert precision.item() == pytest.approx(1 / prior + np.sum(errors**-2))
    assert drive.item() == pytest.approx(np.sum(measured / errors**2))


def test_views_and_the_dashboard(small_joint, tmp_path, capsys):
    assert len(small_joint.lenskin.curves()) == 2
    assert small_joint["stars"].lenskin.figure("channel_maps").axes
    assert main(["view", str(SAVED), "-o", str(tmp_path / "both.html")]) == 0
    page = (tmp_path / "both.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Maps (stars)", "Curves (gas)", "stars_offset_x"))
    assert main(["info", str(SAVED)]) == 0
    assert "gas, stars" in capsys.readouterr().out


def test_other_files_are_refused(small_joint):
    with xr.open_dataset(SAVED) as root, pytest.raises(TypeError, match="open_datatree"):
        root.lenskin.summary()
    later = small_joint.copy()
    later.attrs = later.attrs | {"format_version": 99}
    with pytest.raises(ValueError, match="upgrade"):
        later.lenskin.summary()


SETTINGS = """
[model]
lens = {einstein_radius = 0.8, slope = 2.1, axis_ratio = 0.75, position_angle = 35, x = 0.08, y = -0.05}
shear = {strength = 0.05, position_angle = 110}
rotation = "tanh"

[joint]
vertices = 40
departures = false

[observations.gas]
file = "gas.nc"

[observations.stars]
file = "stars.nc"
astrometry = "0.2 arcsec"
untie = ["disk"]
"""


def test_the_command_line_fits_jointly(small_joint, tmp_path, capsys):
    for name in ("gas", "stars"):
        small_joint.lenskin.part(name)["data"].to_netcdf(tmp_path / f"{name}.nc")
    (settings := tmp_path / "both.toml").write_text(SETTINGS)
    assert main(["fit", "-s", str(settings), "-o", str(tmp_path / "both.nc")]) == 0
    with xr.open_datatree(tmp_path / "both.nc") as both:
        assert both["estimate"].sel(parameter="stars_offset_x") == pytest.approx(-0.05, abs=0.015)
        assert "stars_disk_skew" not in both["parameter"]
    settings.write_text(SETTINGS.replace("untie", "unty"))
    assert main(["fit", "-s", str(settings), "-o", str(tmp_path / "other.nc")]) == 1
    assert "[observations.stars]: Unknown key 'unty'" in capsys.readouterr().err


def test_the_first_format_is_derived_and_sampled():
    old = xr.load_datatree(SAVED.with_name("joint-1.nc"))
    assert old.lenskin.likelihood()() == pytest.approx(old["log_evidence"].item(), abs=8)
    assert old["stars"]["data"].lenskin.derive(old)["half_light_radius"] == pytest.approx(1.1, rel=0.1)
    drawn = old.lenskin.sample(method="importance", effective_samples=20, seed=1).lenskin.summary()
    value, error = old.lenskin.summary().loc["v_flat", ["estimate", "error"]]
    assert drawn.loc["v_flat", "estimate"] == pytest.approx(value, abs=2 * error)


@pytest.mark.filterwarnings("error::xlenskin.XlenskinWarning")
def test_sampling_warns_of_other_data_before_it_begins(small_joint):
    stars = small_joint["stars"]["data"]
    with pytest.raises(xl.XlenskinWarning, match=r"differs by -.* from that on its own data"):
        small_joint.lenskin.sample({"stars": stars.copy(data=stars.values[..., ::-1])})
