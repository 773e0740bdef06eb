"""Line ratios that vary across the disc."""

import numpy as np
import pytest
from astropy.io import fits
from inputs import maps as mocks

import xlenskin as xl

SOURCE = mocks.galaxy(2)


def blend(ratio):
    return mocks.with_noise(mocks.observed(SOURCE._replace(ratio=ratio + 0 * SOURCE.radius), snr=15)[0], 0)


@pytest.fixture(scope="module")
def fit():
    """The ratio has no say in its lens and disc, so it serves for every cube here."""
    return blend(0.25).lenskin.fit(SOURCE.known_lens(lines="Halpha+NII"))


def test_a_blends_gradient_and_map(fit, tmp_path):
    gradients = []
    for slope in (0.0, -0.05):
        source = SOURCE._replace(ratio=0.3 * 10 ** (slope * SOURCE.radius))
        found = blend(source.ratio).lenskin.source_maps(fit)
        assert abs(found["ratio_1_gradient"] - slope) < 3 * found["ratio_1_gradient_error"] < 0.06
        maps, truth = mocks.true_maps(source, found)
        assert abs((maps["ratio_1"] - truth["ratio_1"]) / maps["ratio_1_error"]).max() < 3.5
        assert maps["ratio_1_error"].median() < 0.02
        gradients.append(found["ratio_1_gradient"].item())
    assert gradients[1] - gradients[0] == pytest.approx(-0.05, abs=0.01)  # the noise is the same in both
    assert found.attrs["ratio_1"] == "NII / Halpha"
    found.lenskin.to_fits(tmp_path / "maps.fits")
    assert fits.getdata(tmp_path / "maps.fits", "GRADIENTS")["ESTIMATE"] == found["ratio_1_gradient"].item()


def test_the_evidence_lets_the_ratio_vary_from_side_to_side(fit):
    source = SOURCE._replace(
        ratio=0.3 * np.exp(0.5 * np.tanh((SOURCE.places.real - SOURCE.truth["disk_x"]) / 0.2))
    )
    maps, truth = mocks.true_maps(source, blend(source.ratio).lenskin.source_maps(fit))
    seen = maps["ratio_1"].notnull().values
    assert np.polyfit(truth["ratio_1"][seen], maps["ratio_1"].values[seen], 1)[0] == pytest.approx(
        1, abs=0.25
    )


def test_a_line_that_is_not_detected_has_no_ratio(fit):
    with pytest.warns(xl.XlenskinWarning, match="not detected"):
        maps = blend(0.0).lenskin.source_maps(fit)
    assert maps["ratio_1"].isnull().all()
    assert np.isnan(maps["ratio_1_gradient"])
    assert maps["velocity"].notnull().any()


def test_two_lines_of_a_joint_fit():
    alpha, scale = mocks.observed(SOURCE)
    source = SOURCE._replace(ratio=10 ** (-0.05 * SOURCE.radius) / 2)
    beta = mocks.observed(
        SOURCE._replace(intensity=SOURCE.intensity * source.ratio), line="Hbeta", scale=scale
    )[0]
    cubes = {"alpha": mocks.with_noise(alpha, 0), "beta": mocks.with_noise(beta, 1)}
    # Without departures, which would double the time; benchmarks/maps.py has them.
    both = xl.fit(cubes, SOURCE.known_lens(), departures=False)
    found = both["beta"].lenskin.source_maps(ratio_to="alpha")
    assert abs(found["ratio_gradient"] + 0.05) < 3 * found["ratio_gradient_error"] < 0.08
    maps, truth = mocks.true_maps(source, found)
    assert (maps["ratio"] / truth["ratio_1"]).median().item() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(("name", "words"), [("stars", "not both lines"), ("gas", "Unknown observation")])
def test_a_ratio_needs_another_line(small_joint, name, words):
    with pytest.raises(xl.XlenskinError, match=words):
        small_joint["gas"].lenskin.source_maps(ratio_to=name)
