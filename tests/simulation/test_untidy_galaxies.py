"""The benchmarks' mocks are the yardstick for the errors, so their truth is held against closed forms."""

import numpy as np
import pytest
from astropy.cosmology import Planck18
from inputs import galaxies
from inputs.galaxies import untidy_galaxy


def test_a_disc_behind_an_isothermal_sphere_has_the_numbers_of_the_closed_forms(monkeypatch):
    sphere = {"lens_einstein_radius": 1.2, "lens_slope": 2.0, "lens_axis_ratio": 1.0, "shear_strength": 0.0}
    aligned = {"lens_x": 0.105, "lens_y": -0.04, "disk_x": 0.105, "disk_y": -0.04, "disk_inclination": 0.0}
    drawn = galaxies._large_scene

    def scene(rng, truth):
        truth |= sphere | aligned | {"dispersion_sigma_0": 50.0}
        return drawn(rng, truth)._replace(size=2.0, index=0.5, redshift=2.0, top=200.0, turn=1.0)

    monkeypatch.setattr(galaxies, "_large_scene", scene)
    galaxy = untidy_galaxy(0, traits=[], add_noise=False)
    # The light is a Gaussian of this width, and a point at β is magnified 2 θ_E / β times.
    width = 2.0 / np.sqrt(2 * np.log(2))
    speed = 400 / np.pi * np.arctan([2.6, 4.0])
    expected = {
        "magnification": np.sqrt(2 * np.pi) * 1.2 / width * Planck18.kpc_proper_per_arcmin(2).value / 60,
        "half_light_radius": 2.0,
        "rotation_velocity_at": speed[0],
        "dispersion": 50.0,
        "dynamical_mass": 4.0 * (speed[1] ** 2 + (50 * 4.0 / width) ** 2) / 4.3009e-6,
    }
    assert {name: galaxy.published[name] for name in expected} == pytest.approx(expected, rel=3e-3)
    lensed = galaxy.published["flux"] * galaxy.published["magnification"]
    assert 38 * float(galaxy.cube.sum()) == pytest.approx(lensed, rel=5e-3)


def test_a_small_galaxy_is_magnified_as_its_model_says():
    galaxy = untidy_galaxy(0, traits=["knots", "nucleus", "thick", "any_angle"], population="small")
    sheet, shear = galaxy.model.to_lenstronomy()[1]
    determinant = (1 - sheet["kappa"]) ** 2 - shear["gamma1"] ** 2 - shear["gamma2"] ** 2
    assert galaxy.published["magnification"] == pytest.approx(1 / determinant, rel=3e-3)
