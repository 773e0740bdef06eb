"""Fields, priors, the stored form, and what is said about bad input."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from scipy import stats

import xlenskin as xl
from xlenskin.core.parameters import Prior
from xlenskin.fitting.space import Space, resolve_priors
from xlenskin.model.model import declarations, lens_only, settings
from xlenskin.model.stored import model_from_json, model_to_json

SCALES = {"x": (0.5, 4.0), "y": (0.0, 4.0), "size": (0.0, 2.0), "radius": (0.0, 16.0), "velocity": (10, 400)}
RICH = xl.Model(
    lens=xl.PowerLaw(slope=stats.norm(2, 0.1), x=0.1, einstein_radius=(0.5, 2), core_radius=None),
    shear=None,
    companion=xl.PowerLaw(slope=2, axis_ratio=1, position_angle=0, x=(1, 2)),
    disk=xl.Disk(position_angle_degree=2, position_angle=(-20, 40), thickness=100 * u.pc),
    rotation=xl.MultiRotation(xi=stats.lognorm(0.5, scale=3)),
    dispersion="power",
)


def test_default_parameters():
    lens = ["einstein_radius", "slope", "axis_ratio", "position_angle", "x", "y"]
    disk = ["inclination", "position_angle", "x", "y", "systemic_velocity"]
    free = [name for name, setting in settings(xl.Model()).items() if setting is None]
    assert free == [
        *(f"lens_{name}" for name in lens),
        *("shear_strength", "shear_position_angle"),
        *(f"disk_{name}" for name in disk),
        *("rotation_v_t", "rotation_r_t", "dispersion_sigma_0"),
    ]


def test_none_drops_a_component_and_no_disc_drops_its_curves():
    unlensed, no_disk = xl.Model(lens=None, shear=None), xl.Model(disk=None)
    assert {name.split("_")[0] for name in settings(unlensed)} == {"disk", "rotation", "dispersion"}
    assert {name.split("_")[0] for name in settings(no_disk)} == {"lens", "shear"}
    assert lens_only(xl.Model()) == no_disk


def test_warp_terms_follow_the_degree():
    warps = {name: p.unit for name, p in declarations(RICH).items() if name[-1].isdigit() and "disk" in name}
    assert warps == {"disk_position_angle_1": "deg/kpc", "disk_position_angle_2": "deg/kpc2"}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (1, 1.0),
        (np.float32(1.5), 1.5),
        (0.02 * u.arcmin, 1.2),
        ((1, 2), Prior(1.0, 2.0)),
        ([0, 2], Prior(0.0, 2.0)),
        ([500, 2000] * u.mas, Prior(0.5, 2.0)),
        ((500 * u.mas, 2), Prior(0.5, 2.0)),
    ],
)
def test_what_a_field_accepts(given, expected):
    assert xl.PowerLaw(einstein_radius=given).einstein_radius == expected


def test_a_distribution_is_kept_and_cut_to_the_physical_range():
    prior = xl.PowerLaw(axis_ratio=stats.norm(0.9, scale=0.05)).axis_ratio
    assert (prior.low, prior.high) == (pytest.approx(0.6, abs=1e-3), 1.0)
    assert prior.frozen().logpdf(0.8) == stats.norm(0.9, 0.05).logpdf(0.8)


def test_default_priors_follow_the_data():
    priors = resolve_priors(RICH, SCALES)
    assert "lens_x" not in priors
    assert priors["companion_x"] == Prior(1.0, 2.0)
    assert priors["disk_x"] == Prior(-3.5, 4.5)
    assert priors["disk_systemic_velocity"] == Prior(-390.0, 410.0)
    assert priors["disk_position_angle_2"] == Prior(-360 / 16**2, 360 / 16**2)


@pytest.mark.parametrize("model", [xl.Model(), RICH])
def test_fitted_coordinates_return_the_parameters(model):
    priors, rng = resolve_priors(model, SCALES), np.random.default_rng(0)
    space = Space(model, priors)
    for _ in range(20):
        values = {name: rng.uniform(prior.low, prior.high) for name, prior in priors.items()}
        assert space.decode(space.encode(values)) == pytest.approx(values)


def test_log_prior_is_the_sum_of_the_given_densities():
    priors = resolve_priors(RICH, SCALES)
    values = {name: (p.low + p.high) / 2 for name, p in priors.items()} | {"rotation_xi": 2.0}
    space, expected = Space(RICH, priors), stats.norm(2, 0.1).logpdf(2) + stats.lognorm(0.5, 0, 3).logpdf(2)
    # It is a density in the logarithm of each scale that was given a prior.
    jacobian = np.log(values["rotation_xi"] * values["lens_einstein_radius"])
    assert space.log_prior(space.encode(values)) == pytest.approx(expected + jacobian)


@pytest.mark.parametrize("model", [xl.Model(), xl.Model(disk=None), xl.Model(lens=None, rotation=None), RICH])
def test_a_model_survives_json_and_pickle(model):
    for copy in (model_from_json(model_to_json(model)), pickle.loads(pickle.dumps(model))):
        assert copy == model
        assert hash(copy) == hash(model)
        assert list(settings(copy).items()) == list(settings(model).items())


def test_repr_shows_only_what_was_given():
    model = xl.Model(lens=xl.PowerLaw(slope=2, x=(0, 1)), shear=None, rotation="tanh")
    assert eval(repr(model), vars(xl).copy()) == model
    assert "PowerLaw(slope=2.0, x=(0.0, 1.0))" in repr(model)


def test_models_and_components_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        xl.Model().lens = None
    with pytest.raises(AttributeError):
        xl.Shear().strength = 0.1


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: xl.PowerLaw(einstien_radius=1), TypeError, "Did you mean 'einstein_radius'"),
        (lambda: xl.PowerLaw(1.2), TypeError, "by name"),
        (lambda: xl.PowerLaw(slope="2"), TypeError, "give a number"),
        (lambda: xl.PowerLaw(slope=True), TypeError, "give a number"),
        (lambda: xl.PowerLaw(slope=np.nan), ValueError, "finite"),
        (lambda: xl.PowerLaw(slope=3), ValueError, r"physical range; give a value in \(1, 3\)"),
        (lambda: xl.PowerLaw(einstein_radius=0), ValueError, "physical range"),
        (lambda: xl.PowerLaw(axis_ratio=(0.5, 1.2)), ValueError, "A bound of PowerLaw's axis_ratio"),
        (lambda: xl.PowerLaw(x=3 * u.kpc), ValueError, "does not convert to 'arcsec'"),
        (lambda: xl.PowerLaw(x=(1, 2, 3)), ValueError, r"\(low, high\)"),
        (lambda: xl.PowerLaw(x=(2, 1)), ValueError, "low below high"),
        (lambda: xl.PowerLaw(x=(0, np.inf)), ValueError, "finite"),
        (lambda: xl.Disk(position_angle=(350, 10)), ValueError, "To span zero"),
        (lambda: xl.PowerLaw(slope=stats.norm(9, 0.1)), ValueError, "no weight in its physical range"),
        (lambda: xl.PowerLaw(slope=stats.norm(2, -1)), ValueError, "invalid arguments"),
        (lambda: xl.PowerLaw(slope=stats.norm([2, 2], 1)), ValueError, "invalid arguments"),
        (lambda: xl.PowerLaw(slope=stats.poisson(2)), TypeError, "continuous distribution"),
        (lambda: xl.PowerLaw(slope=stats.norm), TypeError, "frozen"),
        (lambda: xl.Disk(inclination=90), ValueError, "physical range"),
        (lambda: xl.Disk(position_angle_degree=4), ValueError, "from 0 to 3"),
        (lambda: xl.Disk(inclination_2=1), ValueError, "set inclination_degree=2"),
        (lambda: xl.Model(rotation="tan"), ValueError, "Did you mean 'tanh'"),
        (lambda: xl.Model(rotation=xl.ConstantDispersion()), TypeError, "TanhRotation"),
        (lambda: xl.Model(lens=xl.PowerLaw), TypeError, r"PowerLaw\(\)"),
        (lambda: xl.Model(disc=xl.Disk()), TypeError, "Did you mean 'disk'"),
        (lambda: xl.Model(disc=None), TypeError, "Did you mean 'disk'"),
        (lambda: xl.Model(source=xl.Shear()), ValueError, "rename"),
        (lambda: xl.Model(**{"my lens": xl.Shear()}), ValueError, "rename"),
        (lambda: xl.Sersic(half_light_radius=-1), ValueError, "above zero"),
        (lambda: xl.Sersic(half_light_radius=1, clumps=[(0, 0)]), TypeError, "Clump"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    "text", ["{", "[]", '{"lens": {}}', '{"lens": {"type": "PowerLaw", "x": {"low": 0}}}']
)
def test_a_damaged_stored_model_is_named_as_such(text):
    with pytest.raises(ValueError, match="saved model is damaged"):
        model_from_json(text)


def test_without_a_lens_there_is_a_shear_only_if_asked():
    assert xl.Model(lens=None) == xl.Model(lens=None, shear=None)
    assert "shear=Shear" in repr(xl.Model(lens=None, shear=xl.Shear()))
    assert "shear=Shear" in repr(xl.Model(lens=xl.IsothermalSphere()))
