"""The numbers that papers give: one error each, with its budget, whatever the lens and the light."""

import cluster_maps
import mocks
import numpy as np
import pytest

import xlenskin as xl
from xlenskin.model.model import component, with_parts

pytestmark = pytest.mark.filterwarnings("ignore::xlenskin.XlenskinWarning")


@pytest.fixture(scope="module")
def numbers(mock_cube, mock_fit):
    return mock_cube.lenskin.derive(mock_fit)


def relative(numbers, name):
    return (numbers[f"{name}_error"] / numbers[name]).item()


def test_the_fit_and_derive_give_one_error(mock_fit, numbers):
    for name in ("magnification", "v_sin_i"):
        for end in ("", "_low", "_high", "_error"):
            assert numbers[name + end] == pytest.approx(mock_fit[name + end].item(), rel=1e-4)
    assert numbers["inclination_error"] == pytest.approx(mock_fit["error"].loc["disk_inclination"].item())


def test_the_budget_adds_up_and_blames_the_lens_for_the_magnification(numbers):
    for name in ("magnification", "half_light_radius", "dispersion"):
        assert np.linalg.norm(numbers[f"{name}_budget"]) == pytest.approx(
            numbers[f"{name}_error"].item(), rel=0.02
        )
    assert numbers["magnification_budget"].idxmax() == "lens"
    assert numbers["inclination_budget"].idxmax() == "inclination"
    assert numbers["dispersion_budget"].loc["lens"] < 0.3 * numbers["dispersion_error"]


def test_the_mass_sheet_scales_lengths_and_magnification_and_no_speed(mock_cube):
    held, free = (
        mock_cube.lenskin.derive(mock_cube.lenskin.fit(mocks.KNOWN_LENS, departures={"mass_sheet": size}))
        for size in (0, 0.1)
    )
    for name, power in (
        ("magnification", 2),
        ("half_light_radius", 1),
        ("dynamical_mass", 1),
        ("v_sin_i", 0),
    ):
        assert free[name] == pytest.approx(held[name].item(), rel=0.01)
        assert relative(free, name) == pytest.approx(np.hypot(relative(held, name), 0.1 * power), rel=0.15)


def test_a_bright_nucleus_does_not_set_the_extent():
    disc = mocks.template().lenskin.simulate(mocks.TRUTH, mocks.LIGHT, snr=8, add_noise=False)
    core = mocks.template().lenskin.simulate(mocks.TRUTH, xl.Sersic(half_light_radius=0.12), snr=60, seed=2)
    fit = core.copy(data=core.data + disc.data).drop_vars("truth").lenskin.fit(mocks.KNOWN_LENS)
    assert fit["radial_extent"] > 1.4
    assert abs(fit["v_flat"] - 185) < 4 * fit["v_flat_error"] < 160


def test_a_disc_that_is_far_smaller_than_the_seeing_gets_wide_true_errors():
    grid, plain = mocks.template(psf=xl.PSF.gaussian(0.7)), {"lens": None, "shear": None}
    cube = grid.lenskin.simulate(
        with_parts(mocks.TRUTH, **plain), xl.Sersic(half_light_radius=0.5), snr=4, seed=0
    )
    fit = cube.lenskin.fit(xl.Model(**plain))
    found = cube.lenskin.derive(fit)
    assert "unresolved" in fit["diagnostic"]
    assert found["magnification"] == 1
    assert abs(found["half_light_radius"] - 0.5) < 4 * found["half_light_radius_error"] < 4
    assert found["inclination_error"] > 8


def test_a_clusters_ensemble_sets_the_magnifications_error(tmp_path):
    best, *others = (
        cluster_maps.write(tmp_path, f"m{k}", cluster_maps.masses(k)) for k in (None, *range(12))
    )
    cluster = xl.DeflectionMap.from_fits(*best, unit="arcsec", lens_redshift=0.4, ensemble=others)
    grid = cluster_maps.cube_at(tmp_path, cluster_maps.sky(19, 6)).lenskin.set_psf(xl.PSF.gaussian(0.5))
    disk = xl.Disk(inclination=55, position_angle=30, x=0, y=0, systemic_velocity=0)
    truth = with_parts(mocks.TRUTH, lens=cluster, shear=None, disk=disk)
    cube = grid.lenskin.simulate(truth, mocks.LIGHT, snr=10, noise=1.0, seed=0)
    fit = cube.lenskin.fit(xl.Model(lens=cluster, shear=None, rotation=component(truth, "rotation")))

    def magnification(seed):
        (a, b), (c, d) = np.eye(2) - cluster_maps.ratio(2.0) * np.reshape(
            cluster_maps.LENS.hessian(19.0, 6.0, cluster_maps.masses(seed)), (2, 2)
        )
        return 1 / abs(a * d - b * c)

    scatter = np.sqrt(np.mean([(magnification(k) - magnification(None)) ** 2 for k in range(12)]))
    assert fit["magnification"] == pytest.approx(magnification(None), abs=scatter)
    assert fit["magnification_error"] == pytest.approx(scatter, rel=0.25)
