"""Smooth discs from xlenskin's own simulator, for the benchmarks that measure only time and memory."""

import xlenskin as xl

PSF = xl.PSF.core_halo(core_fwhm=0.2, halo_fwhm=0.7, strehl=0.25)
LINE = {"line": "Halpha", "redshift": 2.1, "resolving_power": 3400}
TRUE = xl.Model(
    lens=xl.PowerLaw(einstein_radius=1.0, slope=2.1, axis_ratio=0.75, position_angle=65, x=-0.2, y=0.1),
    shear=xl.Shear(strength=0.05, position_angle=130),
    disk=xl.Disk(inclination=55, position_angle=140, x=-0.1, y=0.16, systemic_velocity=8),
    rotation=xl.ArctanRotation(v_t=220, r_t=0.7),
    dispersion=xl.ConstantDispersion(sigma_0=40),
)
LIGHT = xl.Sersic(half_light_radius=2.0, clumps=[xl.Clump(x=0.9, y=-0.6, fwhm=1.0, peak=0.4)])


def lensed_disc(channels=1, pixels=1, **noise):
    """20 x 46 x 46 voxels, times those factors. The field, the band and the total signal stay the same."""
    side, pixel = round(46 * pixels**0.5), 0.1 / pixels**0.5
    sampling = {"shape": (20 * channels, side, side), "pixel_scale": pixel, "channel_width": 36 / channels}
    empty, snr = xl.empty_cube(**sampling, **LINE, psf=PSF), 12 / (channels * pixels) ** 0.5
    return empty.lenskin.simulate(TRUE, LIGHT, snr=snr, seed=0, **noise).compute().drop_vars("truth")
