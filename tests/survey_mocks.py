"""Small unlensed discs, alone or set into one larger cube."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

import xlenskin as xl

MODEL = xl.Model(lens=None)
SEEN = {"line": "Halpha", "resolving_power": 3400}
SPEED, TURNOVER, INCLINATION, DISPERSION, SIZE, SEEING = 180, 1.0, 55, 35, 3.0, 0.5
UNIT = "1e-20 erg/s/cm2/Angstrom"


def disc(seed, *, add_noise=True):
    grid = {"shape": (10, 15, 15), "pixel_scale": 0.2, "channel_width": 60}
    empty = xl.empty_cube(**grid, redshift=1.0, psf=xl.PSF.moffat(SEEING, 2.8), **SEEN)
    truth = xl.Model(
        lens=None,
        disk=xl.Disk(inclination=INCLINATION, position_angle=40, x=0.05, y=0, systemic_velocity=5),
        rotation=xl.ArctanRotation(v_t=SPEED, r_t=TURNOVER),
        dispersion=xl.ConstantDispersion(sigma_0=DISPERSION),
    )
    mock = empty.lenskin.simulate(
        truth, xl.Sersic(half_light_radius=SIZE), snr=10, seed=seed, add_noise=add_noise
    )
    return mock.assign_attrs(units=UNIT)


def write_field(path):
    """Unit noise, with a disc about column 40 and row 12. Returns that place, and one of empty sky."""
    clean = disc(0, add_noise=False)
    clean.lenskin.to_fits(path)
    header = fits.getheader(path)
    header.update(CRVAL1=64.04, CRVAL2=-24.07)
    values = np.random.default_rng(3).standard_normal((10, 44, 56))
    values[:, 5:20, 33:48] += clean.values
    parts = [fits.PrimaryHDU(values, header), fits.ImageHDU(np.ones(values.shape), name="ERR")]
    fits.HDUList(parts).writeto(path, overwrite=True)
    return WCS(header).celestial.pixel_to_world([40, 12], [12, 30])
