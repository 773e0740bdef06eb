"""A thick disc as one parcel on each line of sight, against a dense sum along that line."""

import numpy as np
import pytest
from scipy import special

from xlenskin.disk.geometry import Rings, crossings
from xlenskin.disk.layer import Layer

SCALE = 1.4


def speed(radius):
    return 130 * np.arctan(radius / 1.1)


def seen(inclination, height_squared, along, across):
    """With the major axis to the north."""
    at, layer = (
        crossings(Rings((inclination,), (0.0,), 0.0, 9.0), across, along),
        Layer(height_squared, SCALE),
    )
    return layer.seen_through(at, speed(at.radius) * at.projection, speed(layer.radii))


@pytest.mark.parametrize(
    ("inclination", "height"),
    [(30, 0.6), (60, 0.2), (60, 0.5), (75, 0.35), (83, 0.35), (89.5, 0.15), (89.5, 0.5)],
)
def test_it_has_the_light_and_the_line_of_a_dense_sum(inclination, height):
    cos, sin = np.cos(np.radians(inclination)), np.sin(np.radians(inclination))
    axis, depth = np.linspace(-6, 6, 40), np.linspace(-16, 16, 1201)[:, None]
    along, across = (part.ravel() for part in np.meshgrid(axis, axis * np.hypot(cos, height / SCALE)))
    radius = np.hypot(along, depth)
    gas = np.exp(-radius / SCALE - (across - depth * cos) ** 2 / (2 * (height * sin) ** 2))
    light, velocities = gas.sum(axis=0), speed(radius) * along / radius * sin
    mean = np.sum(gas * velocities, axis=0) / light
    variance = np.sum(gas * (velocities - mean) ** 2, axis=0) / light

    at, velocity, gained = seen(inclination, height**2, along, across)
    assert np.average((velocity - mean) ** 2, weights=light**2) < 1.5**2
    assert light @ gained == pytest.approx(light @ variance, rel=0.15)
    rings = np.array([np.interp(at.radius, np.linspace(0, 12, 20), unit) for unit in np.eye(20)]).T
    left = light - rings @ np.linalg.lstsq(rings, light, rcond=None)[0]
    assert np.linalg.norm(left) < 0.08 * np.linalg.norm(light)


def test_a_flare_of_one_keeps_the_isophotes_of_an_exponential_layer_alike():
    """Edge-on, exp(−R / s − |z| / h) has the light x K₁(x / s) exp(−|z| / h)."""
    radius = SCALE * np.linspace(1.5, 4, 6)
    true = -np.log(radius / SCALE * special.k1(radius / SCALE)) / radius
    flared, plain = (Layer(0.04, SCALE, flare).axis_ratio(0.0, radius) / true for flare in (1.0, 0.0))
    assert np.ptp(np.log(flared)) < 0.6 * np.ptp(np.log(plain))


def test_it_passes_smoothly_through_a_thin_disc():
    along, across = np.random.default_rng(0).uniform(-3, 3, (2, 50))
    below, thin, above = (
        np.array([at.radius, at.orbit, velocity, variance])
        for at, velocity, variance in (seen(65.0, square, along, across) for square in (-1e-5, 0.0, 1e-5))
    )
    assert thin[0] == pytest.approx(np.hypot(along, across / np.cos(np.radians(65))))
    assert np.abs(above - thin).max(axis=1).min() > 1e-6
    assert above - thin == pytest.approx(thin - below, rel=0.01, abs=1e-9)
