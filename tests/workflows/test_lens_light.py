"""Images as observed: with the lens galaxy and a neighbour, or with the galaxy subtracted."""

import joint_mocks
import mocks
import numpy as np
import pytest

import xlenskin as xl
from xlenskin.fitting.options import Options
from xlenskin.lens.placement import Placement
from xlenskin.model.model import with_parts
from xlenskin.observations.kinds import observation_of
from xlenskin.workflows.lens_light import without_lens_light
from xlenskin.workflows.members import Member

CENTRE = (0.09, -0.04)  # of `joint_mocks.lens_galaxy`
LENS = {name: value for name, value in mocks.TRUE_VALUES.items() if name.startswith(("lens", "shear"))}


def arcs(x=0.16, y=0.04, seed=3):
    truth = with_parts(
        mocks.TRUTH, disk=xl.Disk(inclination=40, position_angle=235, x=x, y=y, systemic_velocity=0)
    )
    light = xl.Sersic(half_light_radius=0.7)
    return joint_mocks.image(truth, seed=seed, snr=12, light=light, shape=(70, 66), pixel_scale=0.06)


def with_photons(image, light):
    """Its noise, as if that light had doubled it at the arcs' peak."""
    noise = image["noise"] * np.sqrt(1 + 3 * light / float(image.max()))
    extra = np.random.default_rng(1).standard_normal(image.shape) * np.sqrt(noise**2 - image["noise"] ** 2)
    return image.copy(data=(image + extra).values).assign_coords(noise=noise.variable)


def cleared(image):
    """The image less any lens galaxy, and that galaxy's centre."""
    member = Member("", observation_of(image), Options(regularisation="gradient"), {}, True)
    frame = without_lens_light(member, xl.Model(), {}, Placement(x=0, y=0)).observation.framed(None, 0.0)
    return frame.cube[0], None if frame.noise.foreground is None else frame.noise.foreground[0]


@pytest.mark.parametrize("peak", [2, 30])
def test_a_lens_galaxy_is_found_and_the_arcs_are_left(peak):
    image = arcs()
    left, centre = cleared(image + joint_mocks.lens_galaxy(image, peak * float(image.max())))
    np.testing.assert_allclose(centre, CENTRE, atol=0.02)
    bright = image.values > 5 * image["noise"].values
    assert left.values[bright].sum() == pytest.approx(image.values[bright].sum(), rel=0.2)


def test_a_bright_galaxy_is_found_in_a_field_that_is_not_centred_on_it():
    image = arcs()
    image = image + joint_mocks.lens_galaxy(image, 100 * float(image.max()))
    image = image.isel(x=slice(16, None)).pipe(lambda cut: cut.assign_coords(x=cut["x"] + 2))
    np.testing.assert_allclose(cleared(image)[1], np.add(CENTRE, (2, 0)), atol=0.02)


@pytest.mark.parametrize("source", [(0.08, -0.05), (0.16, 0.04), (0.5, 0.2), (-0.2, -0.6)])
def test_no_image_of_the_source_is_taken_for_a_lens_galaxy(source):
    image = arcs(*source)
    assert cleared(image)[1] is None
    assert cleared(with_photons(image, image.values.clip(0)))[1] is None


def test_a_subtracted_galaxy_shows_in_the_noise_even_if_its_centre_is_blank():
    image = arcs()
    image = with_photons(image, joint_mocks.lens_galaxy(image, 30 * float(image.max())))
    image = image.where(np.hypot(image["x"] - CENTRE[0], image["y"] - CENTRE[1]) > 0.25)
    left, centre = cleared(image)
    np.testing.assert_allclose(centre, CENTRE, atol=0.04)
    np.testing.assert_array_equal(left, image)


@pytest.fixture(scope="module")
def observed():
    image = arcs()
    galaxy = joint_mocks.lens_galaxy(image, 10 * float(image.max()))
    neighbour = np.exp(-np.hypot(image["y"] - 1.25, image["x"] + 1.15) / 0.14) * float(image.max())
    return with_photons(image, galaxy) + galaxy + neighbour


@pytest.fixture(scope="module")
def fit(observed):
    return observed.lenskin.fit_moment(progress=False)


def test_an_image_as_observed_is_fitted_blind(fit):
    assert mocks.worst_pull(fit, LENS) < 3.5
    assert fit.attrs["warnings"] == ""
    assert np.hypot(fit["masked_x"] + 1.15, fit["masked_y"] - 1.25).min() < 0.1


def test_what_was_subtracted_is_in_the_fit(observed, fit):
    total = fit["data"] + fit["lens_light"] + fit.get("sky", 0)
    np.testing.assert_allclose(total, observed, atol=1e-4 * float(observed.max()))


def test_the_evidence_is_rebuilt_from_the_image_or_from_the_fit_alone(observed, fit):
    for image in (observed, fit["data"]):
        assert image.lenskin.likelihood(fit)({}) == pytest.approx(float(fit["log_evidence"]), abs=0.1)


def test_a_fit_that_was_saved_without_a_prior_on_that_light_gets_one(observed, fit):
    best, error = (float(fit[name].loc["lens_einstein_radius"]) for name in ("estimate", "error"))
    falls = []
    for saved in (fit, fit.drop_vars("internal_noise_unlensed")):
        likelihood = observed.lenskin.likelihood(saved)
        sides = [likelihood({"lens_einstein_radius": best + k * error}) for k in (-3, 3)]
        falls.append(likelihood({}) - np.mean(sides))
    assert falls[1] == pytest.approx(falls[0], rel=0.2) and falls[0] > 1


def test_the_lens_galaxy_does_not_take_the_light_of_a_ring_that_fills_the_field():
    truth = with_parts(
        mocks.TRUTH, disk=xl.Disk(inclination=20, position_angle=0, x=0.1, y=0, systemic_velocity=0)
    )
    light = xl.Sersic(half_light_radius=3.0)
    ring = joint_mocks.image(truth, seed=3, snr=12, light=light, shape=(44, 42), pixel_scale=0.07)
    fit = with_photons(ring, joint_mocks.lens_galaxy(ring, 30 * float(ring.max()))).lenskin.fit_moment()
    assert "internal_noise_foreground" in fit
    assert float(fit["model"].sum()) == pytest.approx(float(ring.sum()), rel=0.14)


def test_arcs_that_are_barely_detected_are_warned_of():
    faint = joint_mocks.image(
        mocks.TRUTH, seed=3, snr=0.9, light=mocks.LIGHT, shape=(30, 28), pixel_scale=0.125
    )
    with pytest.warns(xl.XlenskinWarning):
        assert faint.lenskin.fit_moment()["diagnostic_value"].loc["faint_arcs"] < 50


def test_a_lens_that_must_cancel_an_image_that_is_not_there_is_warned_of():
    image = arcs()
    without_one = image.where(
        image["x"] > -0.3, image["noise"] * np.random.default_rng(0).normal(size=image.shape)
    )
    lens = xl.PowerLaw(
        **{k[5:]: v for k, v in LENS.items() if k[:4] == "lens"} | {"einstein_radius": (0.79, 0.81)}
    )
    model, everywhere = with_parts(mocks.KNOWN_LENS, lens=lens), np.ones(image.shape, bool)
    with pytest.warns(xl.XlenskinWarning):
        fit = without_one.lenskin.fit_moment(model, mask=everywhere, departures=False)
    assert fit["diagnostic_value"].loc["negative_source"] > 0.1


def test_an_image_in_km_per_s_is_refused_as_a_velocity_map(mock_cube):
    with pytest.raises(xl.XlenskinError, match="map of velocity"):
        mock_cube.lenskin.moment(1).lenskin.fit_moment(progress=False)
