"""A team's model from its maps: pairs of FITS images, or glafic's one file."""

import glob
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from ...core.common import as_number, as_positive, check_choice
from ...core.cosmology import chosen_cosmology, distance_ratio
from ...core.errors import XlenskinError
from ...core.parameters import read_sequence
from ...data.sky import as_place
from . import checks
from .maps import DISTORTION, Maps, Plane, open_image, open_plane, sky_wcs
from .model import Team, same_redshift

GLAFIC_PLANES, GLAFIC_ROTATION = 8, 7
ENSEMBLE_FORMS = (
    "[('x0.fits', 'y0.fits'), ...], ('range*_x.fits', 'range*_y.fits') or {'kappa': ..., 'gamma': ...}"
)


class Stated(NamedTuple):
    """What the user says of a model, unchecked."""

    lens_redshift: Any
    map_redshift: Any
    cosmology: Any
    allowance: Any


def _is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def files_of(given: Any) -> list[str]:
    """From a list of paths, or a pattern."""
    if not _is_path(given):
        return [name for part in read_sequence(given, "ensemble", ENSEMBLE_FORMS) for name in files_of(part)]
    pattern = os.path.expanduser(given)
    if not (found := [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern))):
        raise FileNotFoundError(f"No file matches {given}; check the path or the pattern.")
    return found


def _own_parts(names: Sequence[str]) -> list[str]:
    """What tells each name from the others."""
    start, end = (len(os.path.commonprefix([name[::way] for name in names])) for way in (1, -1))  # noqa: RUF071
    return [name[start : len(name) - end] for name in names]


def _paired(first: Any, second: Any) -> list[tuple[str, str]]:
    ones, others = files_of(first), files_of(second)
    if len(ones) != len(others) or (_is_path(first) and _own_parts(ones) != _own_parts(others)):
        raise XlenskinError(
            f"The ensemble's {len(ones)} files of {first!s:.200} do not pair with its {len(others)} of "
            f"{second!s:.200}; each member needs both of its maps, under names that differ alike."
        )
    return list(zip(ones, others, strict=True))


def _ensemble(given: Any, unit: str) -> list[Maps]:
    if isinstance(given, Mapping):
        if set(given) not in ({"x", "y"}, {"kappa", "gamma"}):
            raise XlenskinError(f"ensemble has the keys {list(given)}; give x and y, or kappa and gamma.")
        unit, keys = (unit, "xy") if "x" in given else (DISTORTION, ("kappa", "gamma"))
        pairs = [[given[key] for key in keys]]
    else:
        pairs = read_sequence(given, "ensemble", ENSEMBLE_FORMS)
        pairs = [pairs] if pairs and all(map(_is_path, pairs)) else pairs
    members = []
    for pair in pairs:
        if len(pair := read_sequence(pair, "A member of the ensemble", "('x0.fits', 'y0.fits')")) != 2:
            raise XlenskinError(
                f"The ensemble has {len(pair)} files where a pair is due; give {ENSEMBLE_FORMS}."
            )
        members += [Maps((open_plane(a)[0], open_plane(b)[0]), unit) for a, b in _paired(*pair)]
    return members


def checked_allowance(allowance: Any) -> float | None:
    if allowance is None:
        return None
    if not 0 <= (fraction := 0.0 if allowance is False else as_number(allowance, "", "allowance")) <= 1:
        raise XlenskinError(f"allowance is {allowance}; give a fraction from 0 to 1, such as 0.2 for 20 %.")
    return fraction


def _map_redshift(given: Any, header: fits.Header, name: str) -> float | None:
    stated = header.get("ZS")  # glafic's
    stated = float(stated) if isinstance(stated, int | float) and stated > 0 else None
    if given is None:
        return stated
    given = math.inf if given == math.inf else as_positive(given, "", "map_redshift")
    if not same_redshift(stated, given):
        raise XlenskinError(f"map_redshift is {given:g}, but ZS in {name} is {stated:g}; drop map_redshift.")
    return given


def _team(best: Maps, members: list[Maps] | None, header: fits.Header, stated: Stated) -> Team:
    others = tuple(dict.fromkeys(member for member in members or () if member != best))
    if members is not None and not others:
        raise XlenskinError("The ensemble holds no model but the best; give the others, or leave it out.")
    for maps in (best, *others):
        if maps.deflects:
            checks.check_components(maps)
        elif not np.nanmin(maps.coarse()[1]) >= 0:
            raise XlenskinError(f"Of {maps.name}, the second is negative in places; give the modulus of γ.")
    near = None if stated.lens_redshift is None else as_positive(stated.lens_redshift, "", "lens_redshift")
    far, cosmology = _map_redshift(stated.map_redshift, header, best.name), chosen_cosmology(stated.cosmology)
    doubts = checks.unit_doubts(best, header)
    if near and far is None and str(header.get("ORIGIN", "")).strip() == "JPK-SOFT":
        doubts.append(
            "The cluster's maps are Lenstool's own, which are often for a source's redshift and do not say "
            "so. They were taken to be for D_ls / D_s = 1: if they are not, the lens is too weak. Give that "
            "redshift as map_redshift=, or math.inf for a ratio of 1."
        )
    if far == math.inf and near is None:
        raise XlenskinError("Maps for D_ls / D_s = 1 must be scaled to each source; give lens_redshift.")
    far = None if far == math.inf else far
    team = Team(best, others, near, far, cosmology, checked_allowance(stated.allowance))
    slopes, area = best.overview()
    doubts += checks.strength_doubts(
        slopes / (distance_ratio(near, far, cosmology) if near and far else 1), area
    )

    made_for = f"z = {far:g}" if far else "D_ls/D_s = 1" if near else "the cube's source"
    words = f"maps for {made_for}" + (f" of a lens at z = {near:g}" if near else "")
    words += f", {checks.einstein_words(team, slopes, area)}"
    return replace(team, description=words, doubts=tuple(doubts))


def read_maps(x_path: Any, y_path: Any, unit: str, ensemble: Any, stated: Stated) -> Team:
    check_choice("unit", unit, ("arcsec", "pixel"))
    (x_plane, header), (y_plane, _) = open_plane(x_path), open_plane(y_path)
    best, members = Maps((x_plane, y_plane), unit), None if ensemble is None else _ensemble(ensemble, unit)
    return _team(best, members, header, stated)


def _about(center: Any, header: fits.Header) -> str:
    """The sky's WCS for glafic's plain axes: arcseconds west and north, as where it writes a WCS itself."""
    if not isinstance(center := as_place(center), SkyCoord) or not center.isscalar:
        raise XlenskinError(f"center is {center!r}; give the sky position of glafic's origin, as a SkyCoord.")
    plain, wcs = WCS(header, naxis=2), WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.radesys = ["RA---TAN", "DEC--TAN"], "ICRS"
    wcs.wcs.crval, wcs.wcs.crpix = (
        [center.icrs.ra.deg, center.icrs.dec.deg],
        plain.wcs_world2pix([[0, 0]], 1)[0],
    )
    wcs.wcs.cdelt = plain.wcs.cdelt * [-1, 1] / 3600
    return wcs.to_header().tostring(padding=False)


def _glafic_maps(path: Any, center: Any, is_scaled: bool) -> tuple[Maps, fits.Header]:
    image, header = open_image(path)
    if image.shape[:-2] != (GLAFIC_PLANES,) or not _map_redshift(None, header, path):
        raise XlenskinError(
            f"{path} is not what glafic's writelens makes, which has {GLAFIC_PLANES} planes and a ZS; give "
            "that file, or two images to DeflectionMap.from_fits."
        )
    if (is_plain := header.get("CTYPE1") == "LINEAR") != (center is not None):
        raise XlenskinError(
            f"{path} has no sky WCS; give the position of glafic's origin as center=."
            if is_plain
            else f"{path} has a sky WCS of its own; drop center=."
        )
    if is_scaled and np.nanmax(np.abs(image[GLAFIC_ROTATION : GLAFIC_ROTATION + 1, ::4, ::4])) > 1e-6:
        raise XlenskinError(
            f"{path} has a rotation, so its model has a second lens plane and cannot be scaled to another "
            "redshift; write it for the source's own, and drop lens_redshift."
        )
    wcs = _about(center, header) if is_plain else sky_wcs(header, path)
    return Maps((Plane(image, (0,), wcs), Plane(image, (1,), wcs)), "arcsec"), header


def read_glafic(path: Any, ensemble: Any, center: Any, stated: Stated) -> Team:
    best, header = _glafic_maps(path, center, stated.lens_redshift is not None)
    members = []
    for name in [] if ensemble is None else files_of(ensemble):
        maps, own = _glafic_maps(name, center, stated.lens_redshift is not None)
        if not same_redshift(own["ZS"], header["ZS"]):
            raise XlenskinError(
                f"{name} is for z = {own['ZS']:g}, unlike {Path(path).name}; write all for one."
            )
        members.append(maps)
    return _team(best, None if ensemble is None else members, header, stated)
