"""A departure and a candidate component, each added as one class outside the package."""

import mocks
import numpy as np
import pytest
import xarray as xr

import xlenskin as xl
from xlenskin.core.intervals import with_interval
from xlenskin.evidence.departures import KINDS, Departure
from xlenskin.fitting.candidates import CANDIDATES, Candidate
from xlenskin.model.model import with_parts


@pytest.fixture
def extended():
    class Redshifted(Departure):
        """The outskirts recede from the centre's velocity, in km/s per kpc."""

        name, size = "redshifted", 10.0

        def count(self, problem, values, free):
            return int(problem.has_gas)

        def gas(self, own, gas, parcels):
            return gas._replace(velocity=gas.velocity + own[0] * parcels.plain.at.radius)

        def variables(self, problem, values, draws):
            return with_interval("redshift_gradient", (), draws[:, 0], "km/s/kpc")

    class Clump(Candidate):
        """A galaxy beside the lens."""

        name, component, amplitude, adopted = "clump", xl.IsothermalSphere(), "einstein_radius", True

        def shapes(self, source, size):
            turns = np.linspace(0, 2 * np.pi, 12, endpoint=False)
            return [{"einstein_radius": 0.3, "x": 1.3 * np.cos(t), "y": 1.3 * np.sin(t)} for t in turns]

    yield
    del KINDS["redshifted"], CANDIDATES["clump"]


@pytest.mark.usefixtures("extended")
def test_they_are_fitted_saved_reopened_and_sampled(tmp_path):
    truth = with_parts(mocks.TRUTH, clump=xl.IsothermalSphere(einstein_radius=0.04, x=1.25, y=0.1))
    cube = mocks.template().lenskin.simulate(truth, mocks.LIGHT, snr=20, seed=1)
    with pytest.warns(xl.XlenskinWarning, match="added clump=IsothermalSphere"):
        fit = cube.lenskin.fit(mocks.KNOWN_LENS, vertices=50, departures={"redshifted": 5}, progress=False)
    assert mocks.worst_pull(fit, {"clump_einstein_radius": 0.04, "clump_x": 1.25, "clump_y": 0.1}) < 4
    assert abs(fit["redshift_gradient"]) < 4 * fit["redshift_gradient_error"] < 20

    fit.to_netcdf(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    assert cube.lenskin.likelihood(saved)() == pytest.approx(fit["log_evidence"].item(), abs=0.1)
    posterior = cube.lenskin.sample(saved, method="importance", effective_samples=30, seed=1, progress=False)
    drawn, fitted = (one.lenskin.summary().loc["clump_einstein_radius"] for one in (posterior, saved))
    assert drawn["estimate"] == pytest.approx(fitted["estimate"], abs=1.5 * fitted["error"])
