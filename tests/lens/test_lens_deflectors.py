"""What every deflector must satisfy. A new one needs one line in EXAMPLES."""

from functools import partial

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.cosmology import LambdaCDM, Planck18
from astropy.io import fits
from astropy.wcs import WCS
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.Util.param_util import phi_q2_ellipticity
from scipy import special, stats

import xlenskin as xl
from xlenskin.core.parameters import COMPONENT_TYPES
from xlenskin.lens.base import Deflector
from xlenskin.lens.critical import jacobian
from xlenskin.lens.images import image_offsets
from xlenskin.model.model import settings, trace
from xlenskin.model.stored import model_from_json, model_to_json

POINTS = np.random.default_rng(0).uniform([[-3.0], [-2.0]], [[2.5], [3.5]], (2, 200))
HOST = xl.PowerLaw(einstein_radius=1.3, slope=2.2, axis_ratio=0.6, position_angle=27, x=0.21, y=-0.13)
PLACE, CENTRE = {"x": 0.7, "y": -0.4}, {"center_x": 0.7, "center_y": -0.4}
SHAPE = dict(zip(("e1", "e2"), phi_q2_ellipticity(np.radians(125), 0.55), strict=True))
HALO = {"Rs": 1.7, "alpha_Rs": 4 * (1 - np.log(2)) * 0.3 * 1.7, **CENTRE}
STARS, B = {"kappa_e": 0.4, "half_light_radius": 0.9, "index": 3}, 5.670161189
THEIR_STARS = {
    "k_eff": 0.4 * np.exp(B - 5.6705),
    "R_sersic": 0.9 * (5.6705 / B) ** 3,
    "n_sersic": 3,
    **CENTRE,
}
FLAT_STARS = {"e1": 0.45 * np.cos(np.radians(250)), "e2": 0.45 * np.sin(np.radians(250))}
FLAT_STARS["R_sersic"] = THEIR_STARS["R_sersic"] / 0.55**0.5
ON_HOST = {"a_m": 0.02 * 1.3, "phi_m": np.radians(110), "center_x": 0.21, "center_y": -0.13}
# The deflector; its twin in lenstronomy; the tolerance in arcseconds.
EXAMPLES = {
    "sphere": (xl.IsothermalSphere(einstein_radius=0.2, **PLACE), "SIS", {"theta_E": 0.2, **CENTRE}, 1e-12),
    "power law": (
        xl.PowerLaw(einstein_radius=0.3, slope=1.8, axis_ratio=0.55, position_angle=35, **PLACE),
        *("EPL", {"theta_E": 0.3, "gamma": 1.8, **SHAPE, **CENTRE}, 1e-10),
    ),
    "cored": (
        xl.PowerLaw(
            einstein_radius=0.3, slope=2, axis_ratio=0.55, position_angle=35, core_radius=0.2, **PLACE
        ),
        *("NIE", {"theta_E": 0.3, "s_scale": 0.2 * 0.55**0.5, **SHAPE, **CENTRE}, 1e-10),
    ),
    "round NFW": (
        xl.NFW(kappa_s=0.3, scale_radius=1.7, axis_ratio=1, position_angle=0, **PLACE),
        *("NFW", HALO, 1e-10),
    ),
    # lenstronomy approximates the elliptical halo by a series.
    "NFW": (
        xl.NFW(kappa_s=0.3, scale_radius=1.7, axis_ratio=0.55, position_angle=35, **PLACE),
        *("NFW_ELLIPSE_CSE", HALO | SHAPE, 1e-4),
    ),
    # lenstronomy's b is 1.9992 n − 0.3271, in the place of B, and its ellipse has other conventions.
    "round Sérsic": (
        xl.SersicLens(**STARS, axis_ratio=1, position_angle=0, **PLACE),
        *("SERSIC", THEIR_STARS, 1e-6),
    ),
    "Sérsic": (
        xl.SersicLens(**STARS, axis_ratio=0.55, position_angle=35, **PLACE),
        *("SERSIC_ELLIPSE_KAPPA", THEIR_STARS | FLAT_STARS, 1e-6),
    ),
    "m=3": (xl.Multipole(order=3, amplitude=0.02, position_angle=20), "MULTIPOLE", ON_HOST | {"m": 3}, 1e-12),
    "m=4": (xl.Multipole(order=4, amplitude=0.02, position_angle=20), "MULTIPOLE", ON_HOST | {"m": 4}, 1e-12),
    "sheet": (xl.ConvergenceSheet(convergence=0.1), "CONVERGENCE", {"kappa": 0.1}, 1e-12),
    "shear": (
        xl.Shear(strength=0.07, position_angle=35),
        *("SHEAR_GAMMA_PSI", {"gamma_ext": 0.07, "psi_ext": np.radians(125)}, 1e-12),
    ),
}
every_example = pytest.mark.parametrize("name", EXAMPLES)


def beside_host(part):
    return xl.Model(lens=HOST, shear=None, disk=None, other=part)


def rays(model):
    return partial(trace, model, settings(model))


def bend(part, points):
    return rays(beside_host(None))(points) - rays(beside_host(part))(points)


def test_every_deflector_has_an_example():
    shown = {type(example[0]) for example in EXAMPLES.values()} | {xl.DeflectionMap}  # which loads it
    assert {kind for kind in COMPONENT_TYPES.values() if issubclass(kind, Deflector)} == shown


@every_example
def test_deflection_matches_lenstronomy(name):
    part, kind, keywords, tolerance = EXAMPLES[name]
    expected = LensModel([kind]).alpha(*POINTS, [keywords])
    np.testing.assert_allclose(bend(part, POINTS), expected, rtol=0, atol=tolerance)


@every_example
def test_deflection_is_a_gradient_and_finite_at_its_centre(name):
    slopes = jacobian(partial(bend, EXAMPLES[name][0]), POINTS)
    np.testing.assert_allclose(slopes[0, 1], slopes[1, 0], atol=1e-6)
    assert np.isfinite(bend(EXAMPLES[name][0], np.array([[0.7, 0.21, 0.0], [-0.4, -0.13, 0.0]]))).all()


@every_example
def test_a_deflector_survives_saving(name):
    model = beside_host(EXAMPLES[name][0])
    assert model_from_json(model_to_json(model)) == model == eval(repr(model), vars(xl).copy())


@pytest.mark.parametrize("scale_radius", [0.02, 1.7, 100.0])
@pytest.mark.parametrize("q", [0.2, 0.8, 1.0])
def test_nfw_has_the_convergence_of_its_projected_density(scale_radius, q):
    halo = xl.NFW(kappa_s=0.3, scale_radius=scale_radius, axis_ratio=q, position_angle=90, x=0, y=0)
    s = np.sqrt(q * POINTS[0] ** 2 + POINTS[1] ** 2 / q) / scale_radius
    radius = s[:, None] * np.cosh(np.linspace(-20, 20, 801))  # along each line of sight
    expected = 0.3 * np.sum(0.05 / (1 + radius) ** 2, axis=1)
    found = np.trace(jacobian(partial(bend, halo), POINTS)) / 2
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("radius", [0.02, 0.9, 30.0])
@pytest.mark.parametrize("index", [0.5, 1, 4, 10])
@pytest.mark.parametrize("q", [0.2, 0.8])
def test_a_sersic_lens_has_its_convergence_and_half_its_mass_within_the_half_light_radius(radius, index, q):
    shape = {"half_light_radius": radius, "index": index, "axis_ratio": q}
    bent = partial(bend, xl.SersicLens(kappa_e=0.4, **shape, position_angle=90, x=0, y=0))
    s, b = np.sqrt(q * POINTS[0] ** 2 + POINTS[1] ** 2 / q) / radius, stats.gamma(2 * index).median()
    found = np.trace(jacobian(bent, POINTS)) / 2
    np.testing.assert_allclose(found, 0.4 * np.exp(b - b * s ** (1 / index)), rtol=1e-4, atol=2e-5)
    # By Gauss's theorem, the flux of the deflection through a closed curve is twice the mass within it.
    circle = np.array([f(np.arange(200) * np.pi / 100) for f in (np.cos, np.sin)])
    axes = np.array([[q**-0.5], [q**0.5]])
    within = np.pi / 200 * radius * np.sum(bent(radius * axes * circle) * circle / axes)
    whole = 2 * np.pi * index * 0.4 * radius**2 * np.exp(b) * special.gamma(2 * index) / b ** (2 * index)
    assert within == pytest.approx(whole / 2, rel=1e-5)


def test_a_multipole_has_its_crest_at_its_position_angle():
    crest = np.array([[0.21 - 2 * np.sin(np.radians(20))], [-0.13 + 2 * np.cos(np.radians(20))]])
    found = np.trace(jacobian(partial(bend, EXAMPLES["m=3"][0]), crest)) / 2
    assert found == pytest.approx(0.02 * 1.3 / (2 * 2), rel=1e-6)


def test_image_offsets_give_back_a_small_displacement():
    sphere = rays(xl.Model(lens=xl.IsothermalSphere(einstein_radius=1, x=0, y=0), shear=None, disk=None))
    assert np.abs(image_offsets(sphere, np.array([[1.3, -0.7], [0, 0]]))).max() < 1e-9
    found = image_offsets(sphere, np.array([[1.31, -0.71], [0, 0]]))
    np.testing.assert_allclose(found, [[0.01, -0.01], [0, 0]], atol=1e-7)


ORIGIN = SkyCoord(150.0, 60.0, unit="deg")
CLUSTER = xl.PowerLaw(einstein_radius=20, slope=1.7, axis_ratio=0.6, position_angle=50, x=14, y=-9)


def sky_wcs(size, step, turn=0.0, mirror=1):
    wcs, (cos, sin) = WCS(naxis=2), (np.cos(np.radians(turn)), np.sin(np.radians(turn)))
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [150, 60], [(size + 1) / 2] * 2
    wcs.wcs.cd = step / 3600 * np.array([[-cos, sin], [sin, cos]]) * [mirror, 1]
    return wcs


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    header = sky_wcs(40, 0.15, turn=-20).to_header()
    header.update(CTYPE3="WAVE", CUNIT3="Angstrom", CRVAL3=19690.0, CDELT3=2.0, CRPIX3=1.0)
    fits.writeto(path := tmp_path_factory.mktemp("maps") / "cube.fits", np.ones((5, 40, 40)), header)
    return xl.open_cube(path, line="Halpha", redshift=2.0, noise=1.0)


def write_maps(folder, *, turn=0.0, mirror=1, unit="arcsec", size=90):
    """CLUSTER's deflections along the axes of a map, from the pixels on which image and source fall."""
    wcs, pixels = sky_wcs(size, 0.2, turn, mirror), np.indices((size, size))[::-1].reshape(2, -1)
    east, north = ORIGIN.spherical_offsets_to(wcs.pixel_to_world(*pixels))
    west, north = np.array([-east.arcsec, north.arcsec]) - bend(
        CLUSTER, np.array([-east.arcsec, north.arcsec])
    )
    source = wcs.world_to_pixel(ORIGIN.spherical_offsets_by(-west * u.arcsec, north * u.arcsec))
    for name, part in zip("xy", (pixels - source) * (0.2 if unit == "arcsec" else 1), strict=True):
        fits.writeto(folder / f"{name}.fits", part.reshape(size, size), wcs.to_header())
    return folder / "x.fits", folder / "y.fits"


def relative(part):
    found = bend(part, POINTS)
    return found - found[:, :1]


@pytest.mark.parametrize(
    ("turn", "mirror", "unit"), [(0, 1, "arcsec"), (35, 1, "pixel"), (110, -1, "arcsec")]
)
def test_maps_give_the_deflections_they_were_made_from(tmp_path, cube, turn, mirror, unit):
    part = xl.DeflectionMap.from_fits(
        *write_maps(tmp_path, turn=turn, mirror=mirror, unit=unit), cube=cube, unit=unit
    )
    np.testing.assert_allclose(relative(part), relative(CLUSTER), atol=1e-5)
    assert np.abs(bend(part, np.zeros((2, 1)))).max() < 0.2
    copy = model_from_json(model_to_json(beside_host(part)))
    np.testing.assert_array_equal(rays(copy)(POINTS), rays(beside_host(part))(POINTS))


@pytest.mark.filterwarnings("ignore:.*angular_diameter_distance")
@pytest.mark.parametrize("cosmology", [Planck18, LambdaCDM(70, 0.3, 0.5)])
def test_maps_scale_with_the_distance_ratio(tmp_path, cube, cosmology):
    def ratio(z):
        return float(
            cosmology.angular_diameter_distance_z1z2(0.4, z) / cosmology.angular_diameter_distance(z)
        )

    read = partial(
        xl.DeflectionMap.from_fits, *write_maps(tmp_path), cube=cube, unit="arcsec", cosmology=cosmology
    )
    np.testing.assert_allclose(relative(read(lens_redshift=0.4)), ratio(2) * relative(CLUSTER), atol=1e-5)
    found = relative(read(lens_redshift=0.4, map_redshift=9, scale=1.1))
    np.testing.assert_allclose(found, 1.1 * ratio(2) / ratio(9) * relative(CLUSTER), atol=1e-5)


def test_wrong_maps_are_refused(tmp_path, cube):
    x, y = write_maps(tmp_path)
    read = partial(xl.DeflectionMap.from_fits, cube=cube, unit="arcsec")
    with pytest.raises(ValueError, match="curl"):
        read(y, x)
    with pytest.raises(ValueError, match="in front of the source"):
        read(x, y, lens_redshift=2.5)
    (small := tmp_path / "small").mkdir()
    with pytest.raises(ValueError, match="do not cover"):
        read(*write_maps(small, size=20))
    with pytest.raises(ValueError, match="different grids"):
        read(x, small / "y.fits")
    with fits.open(x, mode="update") as hdus:
        hdus[0].data[45, 45] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        read(x, y)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: xl.Multipole(order=2), ValueError, "from 3 to 8"),
        (lambda: xl.Model(lens=xl.NFW(), m4=xl.Multipole()), ValueError, "host="),
        (lambda: xl.DeflectionMap(), TypeError, "from_fits"),
    ],
)
def test_bad_deflectors_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
