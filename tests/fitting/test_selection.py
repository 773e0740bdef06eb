"""Which emission a blind fit takes for the source's, and what it says of the rest."""

from functools import partial

import mocks
import numpy as np
import pytest
from inputs.galaxies import untidy_galaxy
from scipy import ndimage

import xlenskin as xl
from xlenskin.core.errors import breakdowns_in_words, is_refusal
from xlenskin.fitting.rivals import differ, share_seen_twice
from xlenskin.fitting.selection import select_emission
from xlenskin.model.model import lens_only, with_parts
from xlenskin.observations import noise
from xlenskin.observations.emission import Emission
from xlenskin.observations.islands import find_islands
from xlenskin.observations.kinds import observation_of
from xlenskin.observations.prepare import prepare
from xlenskin.results.diagnostics import lens_warnings
from xlenskin.results.solutions import Rival, rival_warnings

UNLENSED = xl.Model(lens=None, shear=None)


def prepared(cube, model=mocks.FREE):
    return prepare(observation_of(cube), model, None, None, 1.0, partial(select_emission, model, {}))


def blob(cube, x, y, speed=0.0, width=0.16):
    square = ((cube["y"] - y) ** 2 + (cube["x"] - x) ** 2) / width**2 + ((cube["velocity"] - speed) / 70) ** 2
    return np.exp(-square / 2).transpose(*cube.dims).values


def white(cube):
    return np.random.default_rng(0).standard_normal(cube.shape)


def simulated(template, model=mocks.TRUTH, light=mocks.LIGHT):
    return template.lenskin.simulate(model, light, snr=10, add_noise=False).compute().drop_vars("truth")


def share_fitted(found, light):
    return (light**2)[:, found.whole.region].sum() / np.sum(light**2)


@pytest.fixture(scope="module")
def arcs():
    return simulated(mocks.template((12, 44, 42)))


@pytest.mark.parametrize("speed", [0, 200])
def test_a_brighter_neighbour_is_left_out(arcs, speed):
    other = 3 * float(arcs.max()) * blob(arcs, 1.7, -1.2, speed)
    found = prepared(arcs + other + white(arcs))
    assert share_fitted(found, arcs.values) > 0.98
    assert share_fitted(found, other) < 0.01
    np.testing.assert_allclose(found.field.left_out, [[1.7, -1.2]], atol=0.13)


def test_a_faint_counter_image_is_kept_and_a_neighbour_as_near_is_not():
    disk = xl.Disk(inclination=58, position_angle=235, x=0.5, y=0.1, systemic_velocity=12)
    double = simulated(
        mocks.template((12, 40, 44)), with_parts(mocks.TRUTH, disk=disk), xl.Sersic(half_light_radius=0.6)
    )
    other = float(double.max()) * blob(double, 1.0, -1.7, -200)
    found = prepared(double + other + white(double))
    assert share_fitted(found, double.values * (double["x"].values < 0)) > 0.9
    assert share_fitted(found, other) < 0.01


def test_a_fit_says_what_it_masked_and_finds_the_lens(arcs):
    cube = arcs + 3 * float(arcs.max()) * blob(arcs, 1.7, -1.2) + white(arcs)
    fit = cube.lenskin.fit_moment(xl.Model(lens=xl.PowerLaw(slope=2.1)), progress=False)
    assert float(fit["estimate"].loc["lens_einstein_radius"]) == pytest.approx(0.8, abs=0.03)
    np.testing.assert_allclose([fit["masked_x"], fit["masked_y"]], [[1.7], [-1.2]], atol=0.13)


@pytest.mark.parametrize("last", [2 * np.pi, np.pi], ids=["ring", "one-sided"])
def test_a_ring_is_found_whole_in_correlated_noise_that_rises_outwards(last):
    grid = mocks.template((12, 70, 70), 0.1, psf=mocks.BEAM).compute()
    turn = np.arange(0, last, np.pi / 20)
    light = sum(blob(grid, 1.4 * np.cos(a), 0.9 * np.sin(a), 200 * np.cos(a)) for a in turn)
    sky = ndimage.gaussian_filter(white(grid), (0, 1.3, 1.3), mode="wrap")
    sky *= np.exp((grid["y"] ** 2 + grid["x"] ** 2).values / 20) / sky.std()
    found = prepared(grid.copy(data=8 * light / light.max() + sky), UNLENSED)
    assert share_fitted(found, light) > 0.97
    assert found.whole.region.mean() < 0.4


def test_a_region_of_too_many_beams_is_sampled_more_thinly(monkeypatch):
    cube = mocks.template(psf=mocks.BEAM).lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=10, seed=0)
    monkeypatch.setattr(noise, "MAX_SAMPLES", 150)
    found = prepared(cube, mocks.KNOWN_LENS)
    assert 100 < found.noise.samples.shape[1] <= 150
    assert "smaller mask=" in found.doubts[0].message


@pytest.mark.parametrize(("continuum", "apart"), [(0, 940), (0, -1500), (3, 940)])
def test_a_long_cube_gives_the_named_line_and_not_a_brighter_one(continuum, apart):
    line = simulated(mocks.template((150, 24, 24), 0.15))
    brighter = 10 * np.roll(line.values, round(apart / 62), axis=0)
    galaxy = continuum * float(line.max()) * np.exp(-np.hypot(line["y"], line["x"]).values / 0.3)
    velocity = prepared(line + brighter + galaxy + white(line), mocks.KNOWN_LENS).cube["velocity"]
    assert -750 < velocity.min() < -220
    assert 240 < velocity.max() < (660 if apart > 0 else 800)


def test_a_copy_of_the_data_is_told_from_a_source_that_is_seen_twice():
    points = np.reshape(np.meshgrid(*[np.arange(-2.01, 2, 0.04)] * 2), (2, -1))

    def sphere(radius):
        return lambda at: at * (1 - radius / np.hypot(*at))

    light = np.exp(-np.sum((sphere(1.0)(points) - [[0.3], [0]]) ** 2, axis=0) / 0.02)
    assert share_seen_twice(sphere(1.0), points, light, 0.04) > 0.95
    assert share_seen_twice(sphere(0.1), points, light, 0.04) < 0.05


def test_a_rival_is_a_lens_that_pairs_the_images_otherwise(arcs):
    found, lens, true = prepared(arcs + white(arcs)), lens_only(mocks.TRUTH), mocks.TRUE_VALUES
    unlike = partial(differ, found.data, found.emission, lens, true)
    assert not unlike(true | {"lens_slope": 2.05})
    assert unlike(other := true | {"lens_einstein_radius": 0.4, "lens_x": 0.5})
    assert "37% as likely" in rival_warnings(lens, Rival(other, -1.0))[0].message


def test_a_breakdown_of_the_algebra_is_a_refusal_with_a_remedy():
    with pytest.raises(ValueError, match=r"broke down.*mask=") as caught, breakdowns_in_words():
        np.linalg.cholesky(-np.eye(2))
    assert is_refusal(caught.value)
    assert not isinstance(caught.value, np.linalg.LinAlgError)


def test_a_lens_on_the_edge_of_its_default_range_is_called_a_failure():
    assert "failed to measure the lens" in lens_warnings(["lens_slope"], xl.Model())[0].message
    assert not lens_warnings(["lens_slope"], xl.Model(lens=xl.PowerLaw(slope=(1.9, 2.1))))
    assert not lens_warnings(["dispersion_sigma_0"], xl.Model())


def test_an_island_takes_no_part_of_a_ring_that_is_nearer_to_it_than_to_the_rings_peak():
    row, column = np.indices((60, 60))
    ring = np.exp(-((np.hypot(row - 30, column - 22) - 14) ** 2) / 4) * (1.2 - (column - 8) / 40)
    point = 5 * np.exp(-((row - 30) ** 2 + (column - 46) ** 2) / 4)
    sharp = ring + point
    # A ring under a continuum is detected far more weakly than its flux suggests.
    labels = find_islands(Emission(sharp[None] > 1e-6, slice(1), sharp, ring / 1e4 + point))
    assert (set(labels[point > 0.5]), set(labels[ring > 0.2])) == ({1}, {2})


def test_lenses_that_mirror_opposite_images_of_a_double_are_rivals():
    disk = xl.Disk(inclination=58, position_angle=235, x=0.55, y=-0.05, systemic_velocity=12)
    true = with_parts(mocks.TRUTH, disk=disk)
    double = simulated(mocks.template((12, 30, 40)), true, xl.Sersic(half_light_radius=0.5))
    found = prepared(double + white(double), mocks.KNOWN_LENS)
    assert differ(
        found.data, found.emission, lens_only(true), mocks.TRUE_VALUES, mocks.TRUE_VALUES | {"lens_x": 1.0}
    )


def test_the_lens_galaxys_continuum_settles_which_pair_is_lensed():
    grid = mocks.template((16, 60, 60)).compute()
    places = {"north": [(-2.4, 1.6), (-0.8, 1.6)], "south": [(0.8, -1.6), (2.4, -1.6)]}
    speeds = {"north": 120, "south": -120}
    for lensed in places:
        lines = sum(12 * blob(grid, *at, speeds[name]) for name, pair in places.items() for at in pair)
        galaxy = 10 * blob(grid, *np.mean(places[lensed], axis=0), width=0.3).max(axis=0)
        found = prepared(
            grid.copy(data=lines + galaxy + white(grid)).assign_coords(noise=1 + 0 * grid["noise"])
        )
        (other,) = places.keys() - {lensed}
        np.testing.assert_allclose(sorted(found.field.left_out.tolist()), places[other], atol=0.2)


def test_behind_a_lens_that_makes_one_image_the_galaxy_beats_a_peak_of_the_noise():
    """This edge-on disc is far from the search's simple source, which the peak is not."""
    galaxy, clean = (untidy_galaxy(34, add_noise=noisy, population="small") for noisy in (True, False))
    found = prepared(galaxy.cube, galaxy.model)
    assert share_fitted(found, clean.cube.values) > 0.99
    assert len(found.field.left_out) == 2


@pytest.mark.parametrize(("apart", "is_neighbour"), [(0.8, False), (1.6, True)])
def test_a_second_peak_is_a_knot_or_a_neighbour_by_its_distance_in_kpc(apart, is_neighbour):
    grid = mocks.template((12, 30, 40), psf=xl.PSF.gaussian(0.25)).compute()
    own, other = 30 * blob(grid, -0.8, 0), 15 * blob(grid, apart - 0.8, 0, 100)
    cube = grid.copy(data=own + other + white(grid))
    found = prepare(observation_of(cube), UNLENSED, None, None, 8.5, partial(select_emission, UNLENSED, {}))
    assert share_fitted(found, own) > 0.98
    assert share_fitted(found, other) == pytest.approx(1 - is_neighbour, abs=0.05)
