"""Lenstool's files, against its own maps and χ², and against lenstronomy."""

import pickle
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from astropy.wcs import WCS
from cluster_maps import cube_at, fractional_error, local, placed, ratio
from lenstronomy.Cosmo.lens_cosmo import LensCosmo
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.Util.param_util import phi_q2_ellipticity

import xlenskin as xl
from xlenskin.lens.clumps import Clumps
from xlenskin.lens.critical import jacobian

pytestmark = pytest.mark.filterwarnings("error::xlenskin.XlenskinWarning")
UNIVERSE = FlatLambdaCDM(70, 0.3)
KPC = UNIVERSE.kpc_proper_per_arcmin(0.4).to_value("kpc/arcsec")
POINTS = np.random.default_rng(0).uniform(-25, 25, (2, 100))
HEAD = "runmode\n reference 3 359.999 -60\n end\ncosmologie\n H0 70\n omegaM 0.3\n omegaX 0.7\n end\n"
PLACE, CENTRE = {"x_centre": 3.0, "y_centre": -2.0}, {"center_x": 3.0, "center_y": -2.0}
HALO = {"profil": 81, **PLACE, "ellipticite": 0.5, "angle_pos": 25, "core_radius": 8, "cut_radius": 200}
HALO |= {"v_disp": 900}
MAGNITUDES = np.array([18.2, 19.6, 20.1, 18.9, 21.0])
GALAXIES = np.array([(12, 9), (-14, 3), (20, -16), (-5, -19), (17, 14.5)])


def potential(name="O1", **values):
    lines = "".join(f"\t{key} {value}\n" for key, value in ({"z_lens": 0.4} | values).items())
    return f"potentiel {name}\n{lines}\tend\n"


def read(folder, *blocks, head=HEAD, end="fini\n", **options):
    (folder / "best.par").write_text(head + "".join(blocks) + end, encoding="utf-8")
    return xl.DeflectionMap.from_lenstool(folder / "best.par", **options)


def bend(cluster, points=POINTS):
    """For D_ls / D_s = 1, in Lenstool's frame."""
    return cluster._teams[0].best._at(points)[0]


def sky(west, north):
    return SkyCoord(359.999 - np.divide(west, 1800), -60 + np.divide(north, 3600), unit="deg")


def isothermal(sigma):
    return 4 * np.pi * (sigma / 299792.458) ** 2 * 206264.806


def softened(core, strength=1.0):
    """lenstronomy's NIE, for κ = strength / 2√(core² + x²/(1 + ε)² + y²/(1 − ε)²) with HALO's shape."""
    q = np.sqrt(0.5 / 1.5)
    e1, e2 = phi_q2_ellipticity(np.radians(25), q)
    mean = 2 * np.sqrt(q) / (1 + q)
    return {"theta_E": strength * mean, "s_scale": core * mean, "e1": e1, "e2": e2, **CENTRE}


def twins():
    strength, lensing = 1.5 * isothermal(900), LensCosmo(0.4, 2.0, cosmo=UNIVERSE)
    radius, size = lensing.nfw_physical2angle(8e14, 4.0)
    nfw = [("NFW", {"Rs": radius, "alpha_Rs": size / ratio(2, cosmology=UNIVERSE), **CENTRE}, 1)]
    point = 4 * constants.G * 2e12 * u.Msun / constants.c**2 / UNIVERSE.angular_diameter_distance(0.4)
    shear = {"gamma1": 0.1 * np.cos(np.radians(50)), "gamma2": 0.1 * np.sin(np.radians(50))}
    dpie = [("NIE", softened(core, strength * 200 / 192), sign) for core, sign in ((8, 1), (200, -1))]
    english = {"profile": 81, "x_center": 3, "y_center": -2, "ellipticity": 0.5, "angle_pos": 205}
    english |= {"core_radius": 1, "core_radius_kpc": 8 * KPC, "cut_radius_kpc": 200 * KPC, "v_disp": 900}
    on_sky = {"x_centre_wcs": 359.999 - 3 / 1800, "y_centre_wcs": -60 - 2 / 3600}
    return {
        "dPIE": (HALO, dpie),
        "English and kpc": (english, dpie),
        "on the sky": (HALO | {"x_centre": 0, "y_centre": 0} | on_sky, dpie),
        "negative ellipticity": (HALO | {"ellipticite": -0.5, "angle_pos": 115}, dpie),
        "PIEMD": (HALO | {"profil": 8}, [("NIE", softened(8, strength), 1)]),
        "SIS": ({"profil": 1, "v_disp": 700, **PLACE}, [("SIS", {"theta_E": isothermal(700), **CENTRE}, 1)]),
        "point": (
            {"profil": 7, "masse": 2, **PLACE},
            [("POINT_MASS", {"theta_E": 206264.806 * np.sqrt(point.to_value("")), **CENTRE}, 1)],
        ),
        "NFW by mass": ({"profil": 12, "m200": 8e14, "concentration": 4, **PLACE}, nfw),
        "NFW by radius": ({"profil": 12, "scale_radius": radius, "c": 4, "alpha": 1, **PLACE}, nfw),
        "shear": (
            {"profil": 14, "gamma": 0.1, "angle_pos": 25, "kappa": 0.05},
            [("SHEAR", shear, 1), ("CONVERGENCE", {"kappa": 0.05}, 1)],
        ),
    }


@pytest.mark.parametrize(("values", "twin"), twins().values(), ids=twins())
def test_each_profile_matches_lenstronomy(tmp_path, values, twin):
    expected = sum(sign * np.array(LensModel([kind]).alpha(*POINTS, [given])) for kind, given, sign in twin)
    np.testing.assert_allclose(bend(read(tmp_path, potential(**values))), expected, rtol=3e-4, atol=1e-5)


def test_an_elliptical_isothermal_potential_has_a_third_of_the_ellipticity(tmp_path):
    cluster = read(tmp_path, potential(profil=1, v_disp=700, ellipticite=0.3, angle_pos=90))
    west, north = POINTS
    expected = isothermal(700) * np.array([1.1 * west, 0.9 * north]) / np.sqrt(1.1 * west**2 + 0.9 * north**2)
    np.testing.assert_allclose(bend(cluster), expected, atol=1e-6)


def galaxies(sigma=150.0, cut=10.0, slope=4.0):
    light = 10 ** (0.4 * (19 - MAGNITUDES))
    return [
        potential(k, **HALO | {"x_centre": x, "y_centre": y, "mag": magnitude, "ellipticite": 0.6} | own)
        for k, ((x, y), magnitude, share) in enumerate(zip(GALAXIES, MAGNITUDES, light, strict=True))
        for own in [{"core_radius": 0.03 * share**0.5, "cut_radius": cut * share**0.4}]
        for own in [own | {"v_disp": sigma * share ** (1 / slope)}]
    ]


def potfile(folder, form=3, header=""):
    places = GALAXIES if header or form == 1 else np.c_[(at := sky(*GALAXIES.T)).ra.deg, at.dec.deg]
    rows = [f"{k} {x} {y} 2 1 25 {MAGNITUDES[k]} 0\n" for k, (x, y) in enumerate(places)]
    (folder / "members.cat").write_text(header + "# id x y a b theta mag\n" + "".join(rows))
    return (
        f"potfile0\n filein {form} members.cat\n zlens 0.4\n mag0 19\n corekpc {0.03 * KPC}\n"
        f" sigma 0 150 0\n cutkpc 0 {10 * KPC} 0\n slope 0 5 0\n end\n"
    )


@pytest.mark.parametrize(("form", "header"), [(3, ""), (1, ""), (3, "#REFERENCE 1 23:59:59.76 -60:00:00\n")])
def test_a_potfile_gives_the_galaxies_of_its_scaling_relations(tmp_path, form, header):
    found = read(tmp_path, potential(**HALO), potfile(tmp_path, form, header))
    np.testing.assert_allclose(bend(found), bend(read(tmp_path, potential(**HALO), *galaxies())), atol=1e-6)


def write_chain(folder, names, rows):
    header = "\n".join(["Nsample", "ln(Lhood)", *names, "Redshift of 4.1", "Chi2"])
    np.savetxt(
        folder / "bayes.dat", np.pad(rows, ((0, 0), (2, 2)), "linear_ramp"), header=header, comments="#"
    )
    return folder / "bayes.dat"


@pytest.mark.parametrize("has_potfile", [False, True])
def test_a_chain_gives_the_scatter_of_its_rows_written_out_as_models(tmp_path, has_potfile):
    names = ["O1 : sigma (km/s)", "O1 : theta (deg)", "O1 : rc (kpc)", "Pot0 sigma (km/s)"]
    names += ["Pot0 rcut (arcsec)", "Pot0 sigma_slope"]
    steps = np.random.default_rng(0).standard_normal((5, 6)) * [15, 1, 0.5 * KPC, 10, 1, 0.2]
    rows = np.vstack([steps, -steps]) + np.array([900, 205, 8 * KPC, 150, 10, 4])
    places, each = sky([14.0, -20, 13], [11.0, 6, -22]), []
    for sigma, angle, core, *relation in rows:
        halo = potential(**HALO | {"v_disp": sigma, "angle_pos": angle, "core_radius_kpc": core})
        each.append(read(tmp_path, halo, *galaxies(*relation)).magnification(places, redshift=2))
    members = [potfile(tmp_path)] if has_potfile else galaxies()
    cluster = read(tmp_path, potential("1", **HALO), *members, chain=write_chain(tmp_path, names, rows))
    found = pickle.loads(pickle.dumps(cluster)).magnification(places, redshift=2)
    changes = np.log([one["magnification"] / found["magnification"] for one in each])
    expected = np.sqrt(np.sum(changes**2, axis=0) / (len(rows) - 2))
    np.testing.assert_allclose(found["magnification_error"] / found["magnification"], expected, rtol=0.01)
    part = placed(cluster, cube_at(tmp_path, places[0], turn=30))
    assert local(part)[0] == pytest.approx(float(found["magnification"][0]), rel=1e-3)
    assert fractional_error(part) == pytest.approx(expected[0], rel=0.1)


@pytest.mark.parametrize(
    ("blocks", "options", "words"),
    [
        ([potential(**HALO), potential("gas", profil=13)], {}, r"potential gas has profile 13 \(Sérsic\)"),
        (
            [potential(**HALO)] * 2 + [potential("far", **HALO, z_lens=0.7)],
            {},
            "far is at z = 0.7.*second lens",
        ),
        ([potential(profil=12, m200=1e15, c=4, ellipticite=0.2)], {}, "elliptical or generalised NFW"),
        ([potential(**HALO | {"v_disp": "900,5"})], {}, "line 18 has 'v_disp 900,5'"),
        ([potential(**HALO | {"v_disp": "1 200"})], {}, "one number"),
        ([potential(**HALO, core_radus=3)], {}, "Did you mean 'core_radius'"),
        ([potential(profil=81)], {}, "has no v_disp"),
        ([potential(**HALO).replace("end", ""), potential(**HALO)], {}, "has no end"),
        ([potential(**HALO)], {"end": ""}, "cut short"),
        ([potential(**HALO)], {"head": HEAD.replace(" end", " inverse 3 0.1 100\n end", 1)}, "are guesses"),
        ([potential(**HALO)], {"head": HEAD.replace("reference", "#")}, "no place on the sky"),
        ([potential(**HALO)], {"head": HEAD.replace("H0", "#")}, "has no h0"),
        ([potential(**HALO).replace("potentiel", "potentail")], {}, "Did you mean 'potential'"),
        ([], {}, "no potential"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(tmp_path, blocks, options, words):
    with pytest.raises(xl.XlenskinError, match=words):
        read(tmp_path, *blocks, **options)


@pytest.mark.parametrize(
    ("name", "middle", "words"),
    [
        ("O1 : sigma (km/s)", 1300, "another's chain"),
        ("O7 : sigma (km/s)", 900, "O7 that the model lacks"),
        ("omegaM", 0.3, "varies 'omegaM'"),
        ("Pot0 sigma (km/s)", 150, "which potentials are its galaxies"),
    ],
)
def test_a_chain_that_does_not_suit_the_model_is_refused(tmp_path, name, middle, words):
    chain = write_chain(tmp_path, [name], middle * np.linspace(0.98, 1.02, 9)[:, None])
    with pytest.raises(xl.XlenskinError, match=words):
        read(tmp_path, potential(**HALO), chain=chain)


def test_potentials_past_nlens_are_left_out_with_a_warning(tmp_path):
    with pytest.warns(xl.XlenskinWarning, match="the last 5 are left out"):
        found = read(tmp_path, "grille\n nlentille 1\n end\n", potential(**HALO), *galaxies())
    np.testing.assert_array_equal(bend(found), bend(read(tmp_path, potential(**HALO))))


def test_a_file_as_windows_saves_it_is_the_same_model(tmp_path):
    clean = read(tmp_path, potential(**HALO))
    text = (tmp_path / "best.par").read_text().replace("900", "900  # km/s").replace("\n", "\r\n")
    (tmp_path / "other.par").write_bytes(text.encode("utf-8-sig"))
    assert xl.DeflectionMap.from_lenstool(tmp_path / "other.par") == clean


def test_abell_521_gives_lenstools_own_maps(tmp_path, reference_data):
    folder = reference_data / "real" / "lenstool" / "a521"
    cluster, wcs = (
        xl.DeflectionMap.from_lenstool(folder / "a521.par"),
        WCS(fits.getheader(folder / "dplx.fits")),
    )
    maps = np.array([fits.getdata(folder / f"dpl{axis}.fits") for axis in "xy"])[:, ::3, ::3].reshape(2, -1)
    points = (np.mgrid[:250:3, :250:3][::-1].reshape(2, -1) + 1 - wcs.wcs.crpix[0]) * wcs.wcs.cdelt[1] * 3600
    np.testing.assert_allclose(ratio(1.043, 0.2475, UNIVERSE) * bend(cluster, points), maps, atol=1e-5)
    part = placed(cluster, cube_at(tmp_path, SkyCoord(*wcs.wcs.crval, unit="deg"), 1.043, size=80))
    inside = np.abs(points).max(axis=0) < 8
    misses = np.array(part.deflection(*points[:, inside], scale=1)) - maps[:, inside]
    assert np.percentile(np.hypot(*misses - np.median(misses, axis=1, keepdims=True)), 99) < 1e-3


def one_draw(chain, draw):
    groups = [
        Clumps(g.profile, *(v[[0, draw + 1]] if len(v) > 1 else v for v in g[1:])) for g in chain.clumps
    ]
    return replace(chain, clumps=tuple(groups), count=1)


def chi_square(trace, images, systems, weighted):
    """In the image plane, about each source's mean position. It may be weighted by the magnifications."""
    source, together = trace(images), systems[:, None] == systems
    weights = together * np.abs(np.linalg.det(jacobian(trace, images).T))[:, None] ** -float(weighted)
    wanted, found = source @ weights / weights.sum(axis=0), images.copy()
    for _ in range(20):
        step = np.linalg.solve(
            jacobian(trace, found).transpose(2, 0, 1), (wanted - trace(found)).T[..., None]
        )
        found += step[..., 0].T * np.minimum(1, 0.3 / (np.hypot(*step[..., 0].T) + 1e-12))
    return np.sum((found - images) ** 2)


@pytest.mark.parametrize(
    ("name", "catalogue", "error", "weighted", "mag0"),
    [("smacs0723", "arcs.dat", 0.4427189, False, 19.12), ("as1063", "mul_silver.cat", 0.5, True, 19.6875)],
)
def test_images_meet_as_the_files_say(reference_data, name, catalogue, error, weighted, mag0):
    folder = reference_data / "real" / "lenstool" / name
    opened = partial(xl.DeflectionMap.from_lenstool, folder / "best.par", chain=folder / "bayes.dat")
    cluster = opened(mag0=mag0)
    (team,), text = cluster._teams, (folder / "best.par").read_text()
    number, ra, dec, stated = np.loadtxt(folder / catalogue, usecols=(0, 1, 2, 6)).T
    fitted = {int(k): float(z) for k, z in re.findall(r"#(\d+)\.0 z:(\S+)", text)}
    redshifts = np.array([z or fitted[int(k)] for k, z in zip(number, stated, strict=True)])
    factors, images = np.array([team.factor(z) for z in redshifts]), team.best.reference.offsets(ra, dec)
    found = chi_square(lambda at: at - factors * bend(cluster, at), images, number // 1, weighted) / error**2
    assert found == pytest.approx(float(re.search(r"Chi2pos: (\S+)", text)[1]), rel=0.005)

    # So do the chain's rows, each with its own redshifts. A wrong scale for their galaxies would spoil that.
    chain, rows = team.ensemble[0], np.loadtxt(folder / "bayes.dat")
    names = re.findall("#(.*)", (folder / "bayes.dat").read_text())
    columns = {int(float(name.split()[-1])): k for k, name in enumerate(names) if "Redshift" in name}
    ratios = []
    for draw in (0, chain.count // 2, chain.count - 1):
        row = rows[round(draw * (len(rows) - 1) / (chain.count - 1))]
        own = [z or row[columns[int(k)]] for k, z in zip(number, stated, strict=True)]
        if min(own) > team.lens_redshift:
            one, factors = one_draw(chain, draw), np.array([team.factor(z) for z in own])
            trace = lambda at: at - factors * one._at(at)[0]  # noqa: B023, E731
            ratios.append(chi_square(trace, images, number // 1, weighted) / error**2 / row[-1])
    assert len(ratios) > 1
    np.testing.assert_allclose(ratios, 1, rtol=0.005)
    told, estimated = (
        one.magnification(SkyCoord(ra, dec, unit="deg"), redshift=redshifts) for one in (cluster, opened())
    )
    np.testing.assert_allclose(estimated["magnification_error"], told["magnification_error"], rtol=0.3)
