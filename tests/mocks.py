"""A small lens with known truth, as a cube, a radio cube or visibilities."""

import json

import numpy as np
from astropy import units
from radio_beam import Beam

import xlenskin as xl
from xlenskin.model.model import component, settings

TRUTH = xl.Model(
    lens=xl.PowerLaw(einstein_radius=0.8, slope=2.1, axis_ratio=0.75, position_angle=35, x=0.08, y=-0.05),
    shear=xl.Shear(strength=0.05, position_angle=110),
    disk=xl.Disk(inclination=58, position_angle=235, x=0.16, y=0.04, systemic_velocity=12),
    rotation=xl.TanhRotation(v_t=190, r_t=0.8),
    dispersion=xl.ConstantDispersion(sigma_0=40),
)
TRUE_VALUES = settings(TRUTH)
LIGHT = xl.Sersic(half_light_radius=1.4)
FREE = xl.Model(rotation="tanh")
KNOWN_LENS = xl.Model(lens=component(TRUTH, "lens"), shear=component(TRUTH, "shear"), rotation="tanh")
SEEING = xl.PSF.gaussian(0.3, minor_fwhm=0.24, position_angle=20)
BEAM = xl.PSF.from_beam(Beam(0.42 * units.arcsec, 0.34 * units.arcsec, 60 * units.deg))
LINE = {"line": "CII158", "redshift": 2.0}
LINE_FREQUENCY = 1900.5369e9 / 3


def template(shape=(10, 30, 28), pixel_scale=0.125, channel_width=62, psf=SEEING):
    return xl.empty_cube(shape=shape, pixel_scale=pixel_scale, channel_width=channel_width, psf=psf, **LINE)


def baselines(rows=1500, channels=8, channel_width=75, seed=0, beam=0.4, **options):
    """Zero visibilities, with an oblong, tilted coverage and uneven weights."""
    rng = np.random.default_rng(seed)
    east, north = np.array([[1.0, 0.25], [0.0, 0.8]]) @ rng.standard_normal((2, rows)).clip(-2.5, 2.5)
    velocity = channel_width * (np.arange(channels) - (channels - 1) / 2)
    return xl.visibilities_from_arrays(
        u=east * 37 / beam,
        v=north * 37 / beam,
        frequency=LINE_FREQUENCY * (1 - velocity / 299792.458),
        data=np.zeros((channels, rows), complex),
        noise=rng.uniform(0.8, 1.2, rows) * rng.uniform(0.04, 0.06, (channels, 1)),
        **LINE,
        **options,
    )


# The widest errors that a fit of these mocks may have: else a pull could pass by its error alone.
WIDEST = {
    "lens_einstein_radius": 0.04,
    "lens_slope": 0.3,
    "lens_axis_ratio": 0.12,
    "disk_inclination": 12,
    "disk_position_angle": 8,
    "disk_x": 0.08,
    "disk_y": 0.08,
    "disk_systemic_velocity": 12,
    "rotation_v_t": 45,
    "dispersion_sigma_0": 12,
}


def pulls(fit, truth=TRUE_VALUES):
    """(estimate − truth) / error of each free parameter."""
    estimate, error = fit["estimate"].to_series(), fit["error"].to_series()
    free = [name for name in truth if name in json.loads(fit.attrs["priors"])]
    for name in free:
        assert 0 < error[name] < WIDEST.get(name, np.inf), f"{name} has an error of {error[name]}"
    return {name: (estimate[name] - truth[name]) / error[name] for name in free}


def rms_step(fit, name):
    """Each parameter's change for one standard deviation of one. Heavy tails make that exceed its error."""
    drawn = fit["internal_draws_parameters"][1:, list(fit["parameter"].values).index(name)]
    covariance = fit["covariance"].sel(other_parameter=name)
    return covariance / covariance.sel(parameter=name).item() * drawn.std().item()


def worst_pull(fit, truth=TRUE_VALUES):
    return max(map(abs, pulls(fit, truth).values()))
