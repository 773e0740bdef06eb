"""A small cluster from lenstronomy, with an ensemble, written as teams publish theirs."""

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.cosmology import Planck18
from astropy.io import fits
from astropy.wcs import WCS
from lenstronomy.LensModel.lens_model import LensModel

import xlenskin as xl
from xlenskin.model.model import component
from xlenskin.readers.deflection_maps import place_clusters

CENTRE = SkyCoord(150.0, 60.0, unit="deg")
LENS = LensModel(["NIE", "NIE", "SHEAR"])


def ratio(source, lens=0.4, cosmology=Planck18):
    return float(1 - cosmology.comoving_distance(lens) / cosmology.comoving_distance(source))


def masses(seed=None):
    """lenstronomy's keywords for D_ls / D_s = 1, with x to the west. No seed gives the best model."""
    d = np.zeros(10) if seed is None else np.random.default_rng(seed).standard_normal(10)
    halo = {"theta_E": 14 + 0.3 * d[0], "e1": 0.15 + 0.01 * d[1], "e2": -0.1 + 0.01 * d[2]}
    halo |= {"s_scale": 4 + 0.3 * d[3], "center_x": 1 + 0.3 * d[4], "center_y": -2 + 0.3 * d[5]}
    group = {"theta_E": 2.5 + 0.2 * d[6], "e1": 0, "e2": 0.1, "s_scale": 1.5}
    group |= {"center_x": -12 + 0.3 * d[7], "center_y": 9}
    return [halo, group, {"gamma1": 0.03 + 0.008 * d[8], "gamma2": 0.008 * d[9]}]


def sky(west, north):
    return CENTRE.spherical_offsets_by(-np.asarray(west) * u.arcsec, np.asarray(north) * u.arcsec)


def grid(size, step, turn=0.0, about=CENTRE):
    wcs, cos, sin = WCS(naxis=2), np.cos(np.radians(turn)), np.sin(np.radians(turn))
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [about.ra.deg, about.dec.deg]
    wcs.wcs.crpix, wcs.wcs.cd = [(size + 1) / 2] * 2, step / 3600 * np.array([[-cos, sin], [sin, cos]])
    return wcs


def write(folder, name, keywords, *, size=120, step=0.5, turn=0.0, factor=1.0, kinds=("x", "y"), **cards):
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    rows, columns = step * (np.indices((size, size)) - (size - 1) / 2)
    at = (cos * columns - sin * rows).ravel(), (sin * columns + cos * rows).ravel()
    west, north = LENS.alpha(*at, keywords)
    maps = {"x": cos * west + sin * north, "y": cos * north - sin * west}
    if "kappa" in kinds:
        maps = {"kappa": LENS.kappa(*at, keywords), "gamma": np.hypot(*LENS.gamma(*at, keywords))}
    (header := grid(size, step, turn).to_header()).update(cards)
    for kind in kinds:
        fits.writeto(folder / f"{name}_{kind}.fits", factor * maps[kind].reshape(size, size), header)
    return tuple(folder / f"{name}_{kind}.fits" for kind in kinds)


def cube_at(folder, place, redshift=2.0, *, size=20, step=0.2, turn=0.0, values=None):
    header = grid(size, step, turn, place).to_header()
    header.update(CTYPE3="WAVE", CUNIT3="Angstrom", CRVAL3=6564.6 * (1 + redshift), CRPIX3=5.0)
    header["CDELT3"] = 1.4 * (1 + redshift)
    path = folder / f"cube{len(list(folder.glob('cube*')))}.fits"
    fits.writeto(path, np.ones((9, size, size)) * (1 if values is None else values), header)
    return xl.open_cube(path, line="Halpha", redshift=redshift, noise=1.0, psf=xl.PSF.gaussian(0.5))


def placed(cluster, labelled, **options):
    return component(place_clusters(xl.Model(lens=cluster, shear=None), labelled, **options), "lens")


def true_magnification(keywords, west, north, factor):
    xx, xy, yx, yy = factor * np.array(LENS.hessian(np.atleast_1d(west), np.atleast_1d(north), keywords))
    return 1 / np.abs((1 - xx) * (1 - yy) - xy * yx)


def local(part, west=0.0, north=0.0, step=1e-3):
    """A placed cluster's magnification, and each mode's distortion of the source (k, 2, 2)."""
    points = np.array([[west], [north]]) + step * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    bend, modes = np.array(part.deflection(*points, scale=part.scale)), part._uncertainty(*points)
    inverse = np.linalg.inv(np.eye(2) - (bend[:, ::2] - bend[:, 1::2]) / (2 * step))
    return abs(np.linalg.det(inverse)), (modes[..., ::2] - modes[..., 1::2]) / (2 * step) @ inverse


def fractional_error(part, *place):
    return np.linalg.norm(np.trace(local(part, *place)[1], axis1=1, axis2=2))
