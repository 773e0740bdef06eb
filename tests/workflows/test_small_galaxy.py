"""A galaxy as a seeing-limited survey meets it: hardly resolved, and with the light of its stars."""

import numpy as np
import pytest

import xlenskin as xl
from xlenskin.evidence.brightness import last_detected

pytestmark = pytest.mark.filterwarnings("ignore::xlenskin.XlenskinWarning")
FREE = xl.Model(lens=None, shear=None)
TRUTH = xl.Model(
    lens=None,
    shear=None,
    disk=xl.Disk(inclination=55, position_angle=40, x=0.03, y=-0.05, systemic_velocity=5),
    rotation=xl.ArctanRotation(v_t=90, r_t=0.8),
    dispersion=xl.ConstantDispersion(sigma_0=35),
)
FWHM = 5.0  # kpc


def observed(radius, snr, seed):
    psf = xl.PSF.core_halo(0.6, 1.5, 0.85)
    empty = xl.empty_cube(
        shape=(30, 20, 19), pixel_scale=0.2, channel_width=38, line="Halpha", redshift=1.0, psf=psf
    )
    return empty.lenskin.simulate(TRUTH, xl.Sersic(half_light_radius=radius), snr=snr, seed=seed).compute()


@pytest.mark.parametrize(("radius", "snr"), [(0.3, 5), (0.6, 15)])
def test_an_unresolved_galaxy_gets_a_limit_on_its_size(radius, snr):
    cube = observed(radius, snr, seed=1)
    drawn = cube.lenskin.derive(cube.lenskin.fit(FREE, progress=False))["half_light_radius_draws"]
    least, most = np.quantile(drawn, [0.01, 0.84])
    assert least < radius < most < FWHM / 3


def test_a_continuum_changes_neither_the_flux_nor_its_error_much():
    line = observed(2.5, 15, seed=2).drop_vars("truth")
    north, west, velocity = (line[name] for name in ("y", "x", "velocity"))
    stars = 8 * np.exp(-(north**2 + west**2) / 0.4) * (1 + velocity / 5000)
    cubes = line, (line + stars).lenskin.set_noise(1)
    plain, found = fits = [cube.lenskin.fit(FREE, progress=False) for cube in cubes]
    assert "continuum" in found and "continuum" not in plain
    before, after = (cube.lenskin.derive(fit) for cube, fit in zip(cubes, fits, strict=True))
    for name in ("flux", "half_light_radius"):
        assert abs(after[name] - before[name]) < 1.5 * before[f"{name}_error"]
        assert after[f"{name}_error"] < 1.6 * before[f"{name}_error"]
    assert found["source_error"].min() >= 0
    assert found["source_error"].max() < 2 * plain["source_error"].max()


def test_a_spike_in_unresolved_rings_does_not_end_the_disc():
    radii = np.linspace(0, 8, 81)[1:]
    light = (
        100 * np.exp(-radii / 2.5) + 2500 * np.exp(-radii / 0.2) - 250 * np.exp(-((radii - 0.8) ** 2) / 0.1)
    )
    assert 2.5 < last_detected(radii, light, 150 * np.exp(-radii / 2.5)) <= 8
