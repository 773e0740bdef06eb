"""Curves, the sky's conventions, and line profiles."""

import numpy as np
import pytest
from scipy import stats

import xlenskin as xl
from xlenskin.disk.profile import BY_LOG_WIDTH, BY_VELOCITY, channel_share, channel_shares
from xlenskin.model.kinematics import curve, gas
from xlenskin.model.model import settings

RADIUS = np.array([0.05, 0.7, 2.0, 9.0])
DISK = {"inclination": 60.0, "position_angle": 0.0, "x": 0.3, "y": -0.2, "systemic_velocity": 15.0}
FLAT = xl.TanhRotation(v_t=200, r_t=1e-3)


def speeds(name, part, radius=RADIUS):
    model = xl.Model(**{name: part})
    return curve(model, name, settings(model), radius)


def gas_at(offsets, *, instrumental=0.0, rotation=FLAT, **disk):
    """`offsets` are (west, north) in kpc from the centre, at 8 kpc per arcsecond."""
    model = xl.Model(
        disk=xl.Disk(**DISK | disk), rotation=rotation, dispersion=xl.ConstantDispersion(sigma_0=30)
    )
    source = np.transpose(offsets) / 8 + [[0.3], [-0.2]]
    return gas(model, settings(model), source, kpc_per_arcsec=8.0, instrumental=instrumental, edge=10.0)


@pytest.mark.parametrize(
    ("name", "part", "expected"),
    [
        ("rotation", xl.ArctanRotation(v_t=120, r_t=2), 240 / np.pi * np.arctan(RADIUS / 2)),
        ("rotation", xl.TanhRotation(v_t=223, r_t=1.5), 223 * np.tanh(RADIUS / 1.5)),
        (
            "rotation",
            xl.MultiRotation(v_t=220, r_t=0.65, beta=0.56, xi=5.6),
            220 * (1 + 0.65 / RADIUS) ** 0.56 / (1 + (0.65 / RADIUS) ** 5.6) ** (1 / 5.6),
        ),
        ("dispersion", xl.ConstantDispersion(sigma_0=29), [29, 29, 29, 29]),
        ("dispersion", xl.LinearDispersion(sigma_0=30, zeta=-5), [29.75, 26.5, 20, 0]),
        ("dispersion", xl.PowerDispersion(sigma_0=40, r_sigma=2, zeta=-0.5), 40 * np.sqrt(2 / RADIUS)),
        (
            "dispersion",
            xl.ExponentialDispersion(sigma_0=15, r_sigma=1.2, sigma_1=25),
            15 * np.exp(-RADIUS / 1.2) + 25,
        ),
    ],
)
def test_curves_follow_their_equations_and_are_finite_at_the_centre(name, part, expected):
    np.testing.assert_allclose(speeds(name, part), expected, rtol=1e-12)
    assert np.isfinite(centre := speeds(name, part, np.zeros(1))).all()
    assert name == "dispersion" or centre == 0


def test_a_sharp_turnover_does_not_overflow():
    found = speeds("rotation", xl.MultiRotation(v_t=157, r_t=27.4, beta=1.13, xi=200))
    np.testing.assert_allclose(found, 157 * (1 + 27.4 / RADIUS) ** 1.13 * RADIUS / 27.4)


def test_spt0418_peaks_as_published():
    """Rizzo et al. (2020) give these parameters, and a peak of 308 ± 4 km/s."""
    part = xl.MultiRotation(v_t=245.1, r_t=0.14, beta=0.80, xi=2.0)
    assert speeds("rotation", part, np.linspace(0, 4, 4001)).max() == pytest.approx(308, abs=4)


@pytest.mark.parametrize(
    ("angle", "receding"), [(0, (0, 2)), (90, (-2, 0)), (180, (0, -2)), (300, (3**0.5, 1))]
)
def test_position_angle_points_to_the_receding_half_east_of_north(angle, receding):
    west, north = receding
    found = gas_at([(west, north), (-west, -north), (north, -west)], position_angle=angle)
    np.testing.assert_allclose(found.velocity, 15 + 200 * np.sin(np.pi / 3) * np.array([1, -1, 0]), atol=1e-9)
    np.testing.assert_allclose(found.at.radius, [2, 2, 4])


def test_dispersions_add_in_quadrature():
    np.testing.assert_allclose(gas_at([(1, 1)], instrumental=40.0).dispersion, 50)


def test_no_rotation_curve_leaves_the_systemic_velocity():
    np.testing.assert_allclose(gas_at([(1, 1), (0, 0)], rotation=None).velocity, 15)


@pytest.mark.parametrize("width", [0.5, 30.0, 400.0])
def test_channel_share_matches_scipy(width):
    rng = np.random.default_rng(1)
    velocity, dispersion = rng.uniform(-300, 300, 500), rng.uniform(0.1, 120, 500)
    expected = np.diff(stats.norm.cdf([[20], [20 + width]], velocity, dispersion), axis=0)[0]
    # The profile ends at four standard deviations, past which lies 6e-5 of a Gaussian.
    np.testing.assert_allclose(channel_share(velocity, dispersion, 20, 20 + width), expected, atol=7e-5)


def test_channels_share_out_the_whole_line():
    velocity, dispersion, edges = np.array([3.0, -70.0]), np.array([0.1, 55.0]), np.linspace(-400, 400, 24)
    shares = [channel_share(velocity, dispersion, *edges[k : k + 2]) for k in range(23)]
    assert np.min(shares) >= 0
    np.testing.assert_allclose(np.sum(shares, axis=0), 1, rtol=1e-12)


@pytest.mark.parametrize("kind", [BY_VELOCITY, BY_LOG_WIDTH])
def test_the_profile_s_derivatives_are_the_normal_distribution_s(kind):
    velocity, dispersion = np.linspace(-60, 60, 41), np.linspace(30, 50, 41)
    edges = np.array([[-50.0, -20.0], [-20.0, 10.0], [25.0, 55.0], [900.0, 930.0]])
    found = np.full((4, 41), np.nan)
    channel_shares(velocity, dispersion, edges, kind, found)
    z = (edges.T[:, :, None] - velocity) / dispersion
    below, above = stats.norm.pdf(z) * (1 / dispersion if kind == BY_VELOCITY else z)
    np.testing.assert_allclose(found, below - above, atol=2e-4 * np.abs(below - above).max())
