"""Wide channels, against the noise and the line that narrow ones give when they are averaged."""

from dataclasses import replace

import mocks
import numpy as np
import pytest
from scipy import linalg

import xlenskin as xl
from xlenskin.observations.binning import in_wide_channels
from xlenskin.observations.kinds import observation_of
from xlenskin.observations.prepare import prepare
from xlenskin.observations.spectral import Spectral

HANNING = Spectral(np.array([2 / 3, 1 / 6]), np.array([0.25, 0.5, 0.25]))
pytestmark = pytest.mark.filterwarnings("ignore::xlenskin.XlenskinWarning")


@pytest.fixture(scope="module")
def prepared():
    cube = mocks.template((24, 13, 12), 0.25, 25).lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=9, seed=3)
    return prepare(observation_of(cube), mocks.FREE, np.ones((13, 12)), False, 8.0)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_smoothed_channels_keep_their_noise_and_their_response(prepared, factor):
    data = replace(prepared.data, weight=np.ones((24, 13, 12)), spectral=HANNING)
    wide, _ = in_wide_channels(data, prepared.emission, factor)
    mean = np.kron(np.eye(24 // factor), np.ones(factor) / factor)
    covariance = mean @ linalg.toeplitz(np.pad(np.r_[1, HANNING.lags], (0, 21))) @ mean.T
    stated = np.pad(np.r_[1, wide.spectral.lags], (0, 12))[: len(mean)] / wide.weight[0, 0, 0] ** 2
    assert stated == pytest.approx(covariance[0])
    line = np.exp(-(((np.arange(24) - 11.2) / 3.5) ** 2) / 2)
    smoothed = mean @ data.smoothed(line)
    assert np.abs(wide.smoothed(mean @ line) - smoothed).max() < np.abs(mean @ line - smoothed).max() / 4


def test_no_wide_channel_spans_a_gap_or_lacks_a_third_of_itself(prepared):
    edges, weight = prepared.data.edges + 500 * (np.arange(24) >= 10)[:, None], prepared.data.weight.copy()
    weight[4, 2, 2] = 0
    wide, _ = in_wide_channels(replace(prepared.data, edges=edges, weight=weight), prepared.emission, 3)
    assert np.diff(wide.edges).ravel() == pytest.approx(25 * np.array([3, 3, 3, 1, 3, 3, 3, 3, 2]), rel=0.01)
    assert np.argwhere(wide.weight == 0).tolist() == [[1, 2, 2]]


@pytest.mark.parametrize(("dispersion", "narrowed"), [(45, False), (9, True)])
def test_a_fit_bins_only_as_far_as_the_line_allows_and_reports_every_channel(dispersion, narrowed):
    disk = xl.Disk(inclination=52, position_angle=115, x=0.05, y=-0.03, systemic_velocity=8)
    plain = {"lens": None, "shear": None}
    curves = {
        "rotation": xl.TanhRotation(v_t=170, r_t=2.0),
        "dispersion": xl.ConstantDispersion(sigma_0=dispersion),
    }
    cube = mocks.template((128, 18, 17), 0.1, 5).lenskin.simulate(
        xl.Model(**plain, disk=disk, **curves), xl.Sersic(half_light_radius=2.5), snr=5, seed=1
    )
    fit = cube.lenskin.fit(xl.Model(**plain, rotation="tanh"), progress=False)
    assert ("narrower channels" in fit["stage"]) == narrowed
    assert mocks.worst_pull(fit, {"dispersion_sigma_0": dispersion, "rotation_v_t": 170}) < 3
    assert float(fit["error"].sel(parameter="dispersion_sigma_0")) < 4
    assert fit["model"].shape == cube.shape and cube.lenskin.derive(fit)["spectrum"].shape == (128,)
    assert float(fit["reduced_chi_square"]) == pytest.approx(1, abs=0.04)
    assert cube.lenskin.likelihood(fit)({}) == pytest.approx(float(fit["log_evidence"]), abs=0.1)
