"""The numbers of a simulated galaxy that are no parameters of its model, by sums over fine grids."""

import numpy as np

from ..core.common import Array, Values
from ..model.kinematics import curve
from ..model.model import component, deflectors
from ..response.grid import Grid
from ..results.derived import CURVES
from ..results.half_light import half_light_radius
from .light import Galaxy

SIDE = 301  # of each grid
AT = 1.3  # half-light radii, where the curves are read: 2.2 scale lengths


def _square(middle: Array, half: float) -> tuple[Array, float]:
    """Points (2, n), and the area that each stands for."""
    axis, step = np.linspace(-half, half, SIDE, retstep=True)
    return middle[:, None] + np.reshape(np.meshgrid(axis, axis), (2, -1)), float(step**2)


def true_numbers(galaxy: Galaxy, field: Grid, outline: Array) -> Values:
    """Of one that is seen in a `field`, and lies about the source positions `outline` (2, n)."""
    places, area = _square((outline.min(axis=1) + outline.max(axis=1)) / 2, np.ptp(outline, axis=1).max())
    flux, found = area * galaxy.total(places), {}
    if deflectors(galaxy.model):
        rays, ray_area = _square(field.points().mean(axis=1), 0.75 * max(field.shape) * field.pixel_size)
        found["magnification"] = ray_area * galaxy.total(galaxy.trace(rays)).sum() / flux.sum()
    scale = galaxy.kpc_per_arcsec if component(galaxy.model, "disk") else 1.0
    offsets = scale * (places - np.array([[galaxy.values.get(f"disk_{axis}", 0.0)] for axis in "xy"]))
    size = float(np.ptp(offsets[0])) / 8
    for _ in range(2):
        size = half_light_radius(galaxy.model, galaxy.values, offsets, flux, size)
    found["half_light_radius"] = size
    if component(galaxy.model, "disk"):
        found |= {
            name: curve(galaxy.model, part, galaxy.values, np.array([AT * size])).item()
            for name, part in CURVES.items()
        }
    return found
