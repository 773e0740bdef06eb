"""Cluster models from maps, against the lenstronomy model that made them."""

import math
import pickle
from functools import partial
from pathlib import Path

import mocks
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from cluster_maps import (
    LENS,
    cube_at,
    fractional_error,
    local,
    masses,
    placed,
    ratio,
    sky,
    true_magnification,
    write,
)

import xlenskin as xl
from xlenskin.model.model import component, with_parts
from xlenskin.model.stored import model_from_json, model_to_json

pytestmark = pytest.mark.filterwarnings("error::xlenskin.XlenskinWarning")
SEEDS, PLACE = range(8), (15.0, 11.0)
FREEDOM = len(SEEDS) - 2
POINTS = np.random.default_rng(1).uniform(-1.8, 1.8, (2, 300))
read = partial(xl.DeflectionMap.from_fits, unit="arcsec", lens_redshift=0.4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    write(folder, "best", masses(), size=200, step=0.3)
    for seed in SEEDS:
        write(folder, f"range{seed}", masses(seed), size=70 - seed, step=0.9, turn=10 * (seed % 3))
        write(folder, f"range{seed}", masses(seed), size=70, step=0.9, kinds=("kappa", "gamma"))
    return folder


@pytest.fixture(scope="module")
def best(folder):
    return folder / "best_x.fits", folder / "best_y.fits"


@pytest.fixture(scope="module")
def cluster(folder, best):
    return read(*best, ensemble=(folder / "range*_x.fits", folder / "range*_y.fits"))


@pytest.fixture(scope="module")
def cube(folder):
    return cube_at(folder, sky(*PLACE), turn=25)


def relative(values):
    return values - np.mean(values, axis=-1, keepdims=True)


def true_deflection(keywords, place=PLACE, redshift=2.0):
    return ratio(redshift) * relative(np.array(LENS.alpha(*(POINTS + np.c_[[*place]]), keywords)))


def covariance(rows):
    flat = relative(np.array(rows)).reshape(len(rows), -1)
    return flat.T @ flat


def scatter(place=PLACE, redshift=2.0, freedom=FREEDOM):
    each = [true_magnification(masses(seed), *place, ratio(redshift)) for seed in (None, *SEEDS)]
    return np.sqrt(np.sum(np.log(each[1:] / each[0]) ** 2, axis=0) / freedom)


@pytest.mark.parametrize(("place", "redshift"), [(PLACE, 2.0), ((-19.0, -14.0), 0.9)])
def test_one_cluster_serves_any_cube_with_its_ensembles_covariance(folder, cluster, place, redshift):
    part = placed(pickle.loads(pickle.dumps(cluster)), cube_at(folder, sky(*place), redshift, turn=25))
    true = true_deflection(masses(), place, redshift)
    np.testing.assert_allclose(relative(np.array(part.deflection(*POINTS, scale=1))), true, atol=5e-4)
    expected = covariance([true_deflection(masses(k), place, redshift) - true for k in SEEDS]) / FREEDOM
    modes = part._uncertainty(*POINTS)
    assert 2 <= len(modes) < len(SEEDS)
    assert np.linalg.norm(covariance(modes) - expected) < 0.02 * np.linalg.norm(expected)
    assert fractional_error(part) == pytest.approx(scatter(place, redshift), rel=0.05)


def test_a_further_draw_has_a_pull_of_one_against_a_small_ensemble(cluster):
    draws = np.random.default_rng(0).standard_normal((200_000, len(SEEDS) + 1))
    variance = cluster._teams[0].weight * np.sum(draws[:, 1:] ** 2, axis=1)
    assert np.mean(draws[:, 0] ** 2 / variance) == pytest.approx(1, abs=0.03)


def test_a_cluster_is_small_to_send_and_known_by_its_contents(folder, best, cluster):
    pairs = [(folder / f"range{k}_x.fits", folder / f"range{k}_y.fits") for k in SEEDS]
    assert len(pickle.dumps(cluster)) < 30_000
    assert read(*best, ensemble=pairs) == cluster != read(*best, ensemble=pairs[1:])
    assert model_to_json(xl.Model(lens=cluster)) != model_to_json(xl.Model(lens=read(*best)))


def test_an_ensemble_on_a_coarser_grid_adds_no_error_of_its_own(tmp_path):
    """The galaxy's core is far smaller than the ensemble's pixels, and the two differ by a shear alone."""
    keywords = masses()
    keywords[1]["s_scale"] = 0.1
    best = write(tmp_path, "best", keywords, size=361, step=0.1)
    keywords[2]["gamma1"] += 0.01
    other = write(tmp_path, "other", keywords, size=37, step=1.0)
    modes = placed(read(*best, ensemble=[other]), cube_at(tmp_path, sky(-11, 8)))._uncertainty(*POINTS)
    np.testing.assert_allclose(
        abs(relative(modes[0])), 0.01 * 3**0.5 * ratio(2) * abs(relative(POINTS)), atol=1e-4
    )


def test_kappa_and_gamma_give_the_errors_that_deflections_do(folder, best, cluster, cube):
    other = read(*best, ensemble={k: folder / f"range*_{k}.fits" for k in ("kappa", "gamma")})
    assert fractional_error(placed(other, cube)) == pytest.approx(scatter(), rel=0.05)
    found, expected = (np.linalg.norm(local(placed(one, cube))[1]) for one in (other, cluster))
    assert found == pytest.approx(expected, rel=0.25)
    table = other.magnification(sky(*PLACE), redshift=2)
    assert table["magnification_error"] / table["magnification"] == pytest.approx(scatter()[0], rel=0.02)


def test_magnifications_anywhere(cluster):
    west, north, redshift = np.array([(15, 11, 2), (-20, -3, 0.8), (2, -1, 4), (15, 11, 0.2), (99, 0, 2)]).T
    with pytest.warns(xl.XlenskinWarning, match="1 of the positions"):
        table = cluster.magnification(sky(west, north).galactic, redshift=redshift)
    size, error = table["magnification"].values, table["magnification_error"].values
    for k in range(3):
        true = true_magnification(masses(), west[k], north[k], ratio(redshift[k]))
        assert size[k] == pytest.approx(true, rel=2e-3)
        assert error[k] / size[k] == pytest.approx(scatter((west[k], north[k]), redshift[k]), rel=0.02)
    np.testing.assert_array_equal([size[3:], error[3:]], [[1, np.nan], [0, np.nan]])
    with pytest.raises(xl.XlenskinError, match="none of these"):
        cluster.magnification(sky(99, 0), redshift=2)


def test_the_allowance(folder, best, cube):
    """The default is Raney et al.'s 40 % at a magnification of 3, and is less for a weaker lens."""
    usual = placed(read(*best), cube)
    size = local(usual)[0]
    assert 1.5 < size < 3
    assert fractional_error(usual) == pytest.approx(0.4 * math.log(size, 3), rel=0.02)
    assert read(*best).magnification(sky(*PLACE), redshift=2)["magnification_error"] == pytest.approx(
        size * fractional_error(usual), rel=0.02
    )
    assert placed(read(*best, allowance=0), cube)._uncertainty(*POINTS).shape == (0, 2, 300)
    both = read(*best, ensemble=(folder / "range*_x.fits", folder / "range*_y.fits"), allowance=0.05)
    assert fractional_error(placed(both, cube)) == pytest.approx(np.hypot(0.05, scatter()), rel=0.03)
    assert xl.PowerLaw()._uncertainty(*POINTS).shape == (0, 2, 300)


def test_a_fit_places_the_cluster_and_saves_it_with_its_uncertainty(cluster, cube):
    disk = xl.Disk(inclination=55, position_angle=200, x=0, y=0, systemic_velocity=0)
    truth = with_parts(mocks.TRUTH, lens=cluster, shear=None, disk=disk)
    mock = cube.lenskin.simulate(truth, xl.Sersic(half_light_radius=2.5), snr=12, seed=1)
    fit = mock.lenskin.fit(xl.Model(lens=cluster, shear=None, rotation="tanh"), progress=False)
    assert mocks.worst_pull(fit, {"disk_inclination": 55, "disk_position_angle": 200}) < 3.5
    saved = component(model_from_json(fit.attrs["model"]), "lens")
    assert local(saved)[0] == pytest.approx(true_magnification(masses(), *PLACE, ratio(2)), rel=1e-3)
    np.testing.assert_array_equal(saved._uncertainty(*POINTS), placed(cluster, cube)._uncertainty(*POINTS))


def test_a_saved_cluster_still_opens():
    text = (Path(__file__).parents[1] / "data" / "models-cluster-1.json").read_text(encoding="utf-8")
    part = component(model_from_json(text), "lens")
    assert local(part)[0] == pytest.approx(true_magnification(masses(), *PLACE, ratio(2)), rel=2e-3)
    assert fractional_error(part) == pytest.approx(np.hypot(0.05, scatter(freedom=8)), rel=0.005)


def test_a_cluster_placed_on_one_cube_is_placed_again_on_another(folder, best, cube):
    first = read(*best, cube=cube)
    assert placed(first, cube.isel(x=slice(2, 15))) is first
    for place, redshift in ((PLACE, 1.0), ((-19, -14), 2.0)):
        size = local(placed(first, cube_at(folder, sky(*place), redshift)))[0]
        assert size == pytest.approx(true_magnification(masses(), *place, ratio(redshift)), rel=1e-3)


def test_visibilities_are_placed_about_their_phase_centre_or_their_mask(cluster):
    vis = mocks.baselines(rows=100, channels=3, beam=0.15, phase_center=sky(*PLACE))
    mask = xr.DataArray(np.ones((5, 5), bool), {"y": np.arange(-2.0, 3), "x": np.arange(-37.0, -32)})
    for west, options in ((0.0, {}), (-35.0, {"mask": mask})):
        true = true_magnification(masses(), PLACE[0] + west, PLACE[1], ratio(2))
        assert local(placed(cluster, vis, **options), west)[0] == pytest.approx(true, rel=2e-3)


def test_only_the_pixels_that_hold_data_need_be_covered(folder, best):
    """The maps end at 30″, and the turned cube's corners reach 31″."""
    inside = np.hypot(*np.mgrid[:30, :30] - 14.5) < 13
    make = partial(cube_at, folder, sky(27, 0), size=30, turn=45)
    for blank in (np.nan, 0.0):
        part = placed(read(*best), make(values=np.where(inside, 1, blank)))
        assert local(part, 2.5)[0] == pytest.approx(true_magnification(masses(), 29.5, 0, ratio(2)), rel=0.01)
    with pytest.raises(xl.XlenskinError, match="do not cover"):
        placed(read(*best), make())


@pytest.mark.parametrize(
    ("order", "signs", "words"),
    [(-1, (1, 1), "swapped"), (1, (-1, 1), "x map"), (1, (1, -1), "y map"), (1, (-1, -1), "Both")],
)
def test_wrong_components_are_named_from_the_whole_map(tmp_path, best, order, signs, words):
    wrong = tmp_path / "x.fits", tmp_path / "y.fits"
    for path, source, sign in zip(wrong, best[::order], signs, strict=True):
        fits.writeto(path, sign * fits.getdata(source), fits.getheader(source))
    for maps, options in ((wrong, {}), (best, {"ensemble": [wrong]})):
        with pytest.raises(xl.XlenskinError, match=f"curl.*{words}"):
            read(*maps, **options)


def test_an_unstated_scaling_is_refused_or_questioned(tmp_path, folder, best, cube):
    with pytest.raises(xl.XlenskinError, match="Give lens_redshift"):
        read(*best, lens_redshift=None)
    with pytest.warns(xl.XlenskinWarning, match="overstate the magnification"):
        read(*best, lens_redshift=None, cube=cube)
    own = write(tmp_path, "own", masses(), factor=ratio(2), ORIGIN="JPK-SOFT")
    with pytest.warns(xl.XlenskinWarning, match="Lenstool's own"):
        read(*own)
    read(*own, map_redshift=math.inf)
    scaled = read(*own, lens_redshift=None, map_redshift=2)
    assert local(placed(scaled, cube))[0] == pytest.approx(local(placed(read(*best), cube))[0], rel=1e-3)
    with pytest.raises(xl.XlenskinError, match="this one is at 1; give lens_redshift"):
        placed(scaled, cube_at(folder, sky(*PLACE), 1.0))


@pytest.mark.parametrize(
    ("name", "factor", "words"),
    [("a", 20, "no cluster has"), ("a", 0.05, "nowhere near"), ("a-pixels-deflect", 2, "says 'pixel'")],
)
def test_a_wrong_unit_is_questioned(tmp_path, name, factor, words):
    with pytest.warns(xl.XlenskinWarning, match=words):
        read(*write(tmp_path, name, masses(), factor=factor))


def test_the_repr_says_what_the_maps_imply(cluster, cube):
    west, north = np.mgrid[-20:20:0.1, -20:20:0.1].reshape(2, -1)
    inside = LENS.kappa(west, north, masses()) + np.hypot(*LENS.gamma(west, north, masses())) > 1 / ratio(2)
    radius = math.sqrt(0.01 * inside.sum() / math.pi)
    assert f"Einstein radius {radius:.1f}″ at z = 2, ensemble of 8" in repr(cluster)
    shown = float(repr(placed(cluster, cube)).partition("magnification of ")[2].rstrip(")"))
    assert shown == pytest.approx(true_magnification(masses(), *PLACE, ratio(2)), rel=0.02)


def test_bad_ensembles_are_refused(tmp_path, folder, best, cube):
    with pytest.raises(FileNotFoundError, match="No file matches"):
        read(*best, ensemble=(folder / "none*_x.fits", folder / "none*_y.fits"))
    for ensemble, words in [
        ((folder / "range[01]_x.fits", folder / "range[12]_y.fits"), "do not pair"),
        (sorted(folder.glob("range*_x.fits")), "where a pair is due"),
        ([best], "no model but the best"),
        ((folder / "range*_kappa.fits", folder / "range*_gamma.fits"), "'kappa'"),
        ({"kappa": folder / "range*_kappa.fits"}, "kappa and gamma"),
        ([write(tmp_path, "small", masses(1), size=30)], "small_y.fits do not cover"),
    ]:
        with pytest.raises(xl.XlenskinError, match=words):
            read(*best, ensemble=ensemble, cube=cube)
    with pytest.raises(xl.XlenskinError, match="ensemble="):
        read([best[0]], [best[1]])


def write_glafic(path, keywords, *, rotation=0.0, has_wcs=False):
    """With the cards that glafic writes, for a source at z = 3, on a grid that is off the origin."""
    north, west = 0.4 * np.indices((110, 130)) + np.reshape([-19.8, -27.8], (2, 1, 1))
    planes = np.full((8, 110, 130), rotation)
    planes[:2] = ratio(3) * np.reshape(LENS.alpha(west.ravel(), north.ravel(), keywords), (2, 110, 130))
    axes = [("LINEAR", 1, -27.8, 0.4), ("LINEAR", 1, -19.8, 0.4)]
    if has_wcs:
        axes = [
            ("RA---CAR", 70, 150 + 0.2 / 1800, -0.4 / 3600),
            ("DEC--CAR", 50, 60 - 0.2 / 3600, 0.4 / 3600),
        ]
    cards = {"ZS": 3.0}
    for n, values in enumerate(axes, 1):
        cards |= {f"{key}{n}": v for key, v in zip(("CTYPE", "CRPIX", "CRVAL", "CDELT"), values, strict=True)}
    fits.writeto(path, planes.astype("f4"), fits.Header(cards))
    return path


@pytest.mark.parametrize("has_wcs", [False, True])
def test_glafics_file_is_scaled_from_its_own_redshift(tmp_path, cube, has_wcs):
    for seed in (None, *SEEDS):
        write_glafic(tmp_path / f"{seed}_lens.fits", masses(seed), has_wcs=has_wcs)
    options = {"lens_redshift": 0.4, "ensemble": tmp_path / "*_lens.fits"}
    options["center"] = None if has_wcs else sky(0, 0)
    part = xl.DeflectionMap.from_glafic(tmp_path / "None_lens.fits", cube=cube, **options)
    found = relative(np.array(part.deflection(*POINTS, scale=1)))
    np.testing.assert_allclose(found, true_deflection(masses()), atol=5e-4)
    assert fractional_error(part) == pytest.approx(scatter(), rel=0.05)


def test_glafics_file_is_not_misread(tmp_path, best):
    path = write_glafic(tmp_path / "two_lens.fits", masses(), rotation=0.002)
    for call, words in [
        (partial(xl.DeflectionMap.from_glafic, path), "center="),
        (
            partial(xl.DeflectionMap.from_glafic, path, center=sky(0, 0), lens_redshift=0.4),
            "second lens plane",
        ),
        (partial(xl.DeflectionMap.from_glafic, best[0]), "writelens"),
        (partial(read, path, path), "from_glafic"),
    ]:
        with pytest.raises(xl.XlenskinError, match=words):
            call()


def test_a_pool_is_the_teams_mean_with_their_scatter_and_their_own_errors(tmp_path, cluster, cube):
    first = read(*write(tmp_path, "a", masses(20), turn=40, size=130))
    second = read(*write(tmp_path, "b", masses(21), factor=ratio(9), step=0.45), map_redshift=9)
    pool, seeds = xl.DeflectionMap.pooled([first, cluster, second]), (20, None, 21)
    part, each = placed(pool, cube), [true_deflection(masses(seed)) for seed in seeds]
    found = relative(np.array(part.deflection(*POINTS, scale=1)))
    np.testing.assert_allclose(found, np.mean(each, axis=0), atol=5e-4)
    between = np.std(np.log([true_magnification(masses(seed), *PLACE, ratio(2)) for seed in seeds]), ddof=1)
    expected = float(np.hypot(between, scatter()[0] / math.sqrt(3)))
    assert fractional_error(part) == pytest.approx(expected, rel=0.05)
    table = pool.magnification(sky(*PLACE), redshift=2)
    assert float(table["magnification_error"] / table["magnification"]) == pytest.approx(expected, rel=0.02)
    two = placed(xl.DeflectionMap.pooled([first, second]), cube)
    assert fractional_error(two) > 0.2  # two that agree may do so by chance, so the allowance stays
    with pytest.raises(xl.XlenskinError, match="each of them once"):
        xl.DeflectionMap.pooled([first, first])
