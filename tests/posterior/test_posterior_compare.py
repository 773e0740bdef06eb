"""The table of Bayes factors, from a saved posterior with its attrs changed."""

import json
from pathlib import Path

import pytest
import xarray as xr

import xlenskin as xl


@pytest.fixture(scope="module")
def saved():
    posterior = xr.load_dataset(Path(__file__).parents[1] / "data" / "posterior-1.nc")
    return posterior.assign_attrs(
        log_marginal_evidence=100.0, log_marginal_evidence_error=0.3, mesh_error=1.2
    )


def test_the_first_posterior_format_still_reads(saved):
    table = saved.lenskin.summary()
    assert table["estimate"]["rotation_v_t"] == pytest.approx(170, abs=4 * table["error"]["rotation_v_t"])
    assert (table["unit"]["rotation_v_t"], table["status"]["v_flat"]) == ("km/s", "derived")
    with pytest.raises(ValueError, match="upgrade"):
        saved.assign_attrs(format_version=99).lenskin.summary()


def test_models_are_ranked_and_a_different_mesh_widens_the_error(saved):
    worse = saved.assign_attrs(log_marginal_evidence=93.0, log_marginal_evidence_error=0.4, mesh_error=0.0)
    remeshed = worse.assign_attrs(log_marginal_evidence=93.5, mesh_fingerprint="another")
    table = xl.compare(
        {
            "worse": worse,
            "remeshed": remeshed,
            "close": saved.assign_attrs(log_marginal_evidence=99.0),
            "best": saved,
        }
    )
    assert list(table.index) == ["best", "close", "remeshed", "worse"]
    assert table["log_bayes_factor"].tolist() == [0, -1, -6.5, -7]
    assert table["log_bayes_factor_error"].tolist() == pytest.approx([0, 0.3 * 2**0.5, 1.3, 0.5])
    assert table["verdict"].tolist() == ["best", "inconclusive", "moderately worse", "decisively worse"]


@pytest.mark.parametrize("what", ["data", "mask", "noise"])
def test_different_observations_are_refused(saved, what):
    with pytest.raises(ValueError, match=f"'a' and 'b' differ in their {what}"):
        xl.compare({"a": saved, "b": saved.assign_attrs({f"{what}_fingerprint": "another"})})


def test_only_posteriors_with_an_evidence_are_compared(saved):
    with pytest.raises(ValueError, match="'b' has no marginal evidence"):
        xl.compare({"a": saved, "b": saved.assign_attrs(method="zeus")})
    with pytest.raises(TypeError, match="'b' is not a posterior"):
        xl.compare({"a": saved, "b": saved.assign_attrs(xlenskin_result="fit")})
    for given in ([saved, saved], {"a": saved}, saved):
        with pytest.raises(TypeError, match="two or more posteriors by name"):
            xl.compare(given)


def test_what_would_bias_a_bayes_factor_is_warned_of(saved):
    priors = json.loads(saved.attrs["priors"])
    priors["lens_einstein_radius"]["high"] /= 2
    for attrs, message in [
        ({"priors": json.dumps(priors)}, "different priors for lens_einstein_radius"),
        ({"converged": 0}, "'b' did not converge"),
        (
            {"options": json.dumps({"brightness": "moment"}), "mesh_fingerprint": "own"},
            "brightness from the data",
        ),
    ]:
        with pytest.warns(xl.XlenskinWarning, match=message):
            xl.compare({"a": saved, "b": saved.assign_attrs(attrs)})
