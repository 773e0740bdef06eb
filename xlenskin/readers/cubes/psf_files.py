"""A PSF's image in a file: at the line's wavelength, and on the cube's pixels or a whole fraction of them."""

import re
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

from ...core.common import SPEED_OF_LIGHT, Array
from ...core.errors import XlenskinError
from ...core.unit_text import unit_like
from ...data.labels import Setup
from ..fits_file import read_headers
from ..notes import Notes
from .cards import as_float
from .extensions import science_extension
from .header_repair import has_sky_axes
from .placing import Placed, placed
from .request import Request
from .source import image_source, read_source

# STPSF and poppy write PIXELSCL for each extension's own pixels; TinyTim writes PIXSCALE.
SCALE_CARDS = (
    "PIXELSCL",
    "PIXSCALE",
    "PIXSCAL",
    "PIXSCL",
    "PIX_SCAL",
    "PIXELSCALE",
    "PIXEL_SCALE",
    "PIXSIZE",
)
FACTOR_CARDS = ("OVERSAMP", "OVERSAMPLING", "OVERSMPL", "OVERSMP", "SUBSAMP")
RATIOS = (0.9, 100)  # of the cube's pixel to the PSF's: a coarser one has lost what the data resolve
FAR = 0.1  # of the wavelength


def psf_image(path: Path, setup: Setup, notes: Notes) -> tuple[Array, int, bool]:
    """The image, its oversampling, and whether it is in the cube's order already, not in its file's."""
    request = Request(line=setup.rest_line, redshift=setup.redshift, chunks={"velocity": 1})
    if path.is_dir():
        return _from_sky(
            placed(read_source(path, request), Request(line=setup.rest_line)), path, setup, notes
        )
    extension = science_extension(file := read_headers(path))
    header = extension.header.copy()
    header.extend(file.primary, unique=True)
    if has_sky_axes(extension.header if "CTYPE1" in extension.header else header):
        star = placed(image_source(file, extension, request), Request(line=setup.rest_line))
        return _from_sky(star, path, setup, notes)
    try:
        nominal = Request(line=setup.rest_line, redshift=setup.redshift, pixel_scale=(1.0, 1.0))
        star = placed(image_source(file, extension, nominal), Request(line=setup.rest_line))
        planes = star.source.data[:: -1 if star.spectrum.flip else 1]
        wavelengths = _wavelengths(star) if len(planes) > 1 else _listed_wavelengths(header, 1)
        image = planes[_plane(len(planes), wavelengths, setup, notes)].compute()
    except ValueError:  # its planes have no WCS
        *outer, count = (1, *extension.image.shape[:-2])
        if count == 1 and max(outer, default=1) > 1:
            count = max(outer)
        plane = _plane(count, _listed_wavelengths(header, count), setup, notes)
        index = (plane if length == count else 0 for length in extension.image.shape[:-2])
        image = extension.image[(*index, slice(None))]
    sides = np.array(setup.pixel_size)
    if setup.grid_to_file is not None and not setup.grid_to_file[0]:
        sides = sides[::-1]
    ratio, card = _ratio(header, sides, notes)
    notes.record(
        "PSF", f"{path.name}, " + (f"with the pixels that {card} gives" if card else "on the cube's pixels")
    )
    return *_resampled(image, ratio, path), False


def _wavelengths(star: Placed) -> Array | None:
    zero = star.spectrum.zero_wavelength
    return None if zero is None else zero * (1 + star.spectrum.velocity / SPEED_OF_LIGHT)


def _listed_wavelengths(header: fits.Header, count: int) -> Array | None:
    """In Å, from the cards in metres of STPSF's calc_datacube and calc_psf."""
    for label in ("WAVELN{:02d}", "WVLN{:04d}", "WAVELEN" if count == 1 else "WAVE{}"):
        values = np.array([as_float(header.get(label.format(n))) for n in range(count)], float)
        if ((values > 0) & (values < 0.01)).all():
            return 1e10 * values
    return None


def _plane(count: int, wavelengths: Array | None, setup: Setup, notes: Notes) -> int:
    if wavelengths is None or setup.zero_wavelength is None:
        if count > 1:
            notes.doubt(
                f"The PSF has {count} channels, whose wavelengths cannot be compared with the line's, so the "
                "middle one is used. To choose, give PSF.from_image(planes[n])."
            )
        return count // 2
    nearest = int(np.abs(wavelengths - setup.zero_wavelength).argmin())
    if count > 1:
        notes.record("PSF", f"its channel at {wavelengths[nearest] / 1e4:.5g} µm")
    if abs(wavelengths[nearest] / setup.zero_wavelength - 1) > FAR:
        notes.doubt(
            f"The PSF's nearest wavelength is {wavelengths[nearest] / 1e4:.4g} µm, but the data's is "
            f"{setup.zero_wavelength / 1e4:.4g} µm, where its width may differ. Give a PSF for that."
        )
    return nearest


def _from_sky(star: Placed, path: Path, setup: Setup, notes: Notes) -> tuple[Array, int, bool]:
    if not np.allclose(star.grid.grid_to_sky, setup.grid_to_sky, atol=0.02):
        raise XlenskinError(
            f"The pixels of the PSF in {path} differ in size or rotation from the cube's; turn it onto "
            "those. If it turns with the detector, give its array as PSF.from_image(image)."
        )
    plane = _plane(star.shape[0], _wavelengths(star), setup, notes)
    notes.record("PSF", f"{path.name}, with the pixels that its WCS gives")
    image = star.ordered(star.source.data)[plane].compute()
    return *_resampled(image, np.divide(setup.pixel_size, star.grid.pixel_size), path), True


def _ratio(header: fits.Header, sides: Array, notes: Notes) -> tuple[Array, str | None]:
    """The cube's pixel over the PSF's, along (column, row), and the card that says so."""
    factors = [(value, card) for card in FACTOR_CARDS if (value := as_float(header.get(card)) or 0) > 0]
    for card in (*SCALE_CARDS, "CD1_1", "CDELT1"):
        if not (step := abs(as_float(header.get(card)) or 0)):
            continue
        if card in SCALE_CARDS:
            remark = re.search(r"\b(mas|deg|mm|um|microns?|m)\b", header.comments[card].lower())
            unit = unit_like(remark[1] if remark else "arcsec", "arcsec")
        else:  # with no unit, a step of 1 is a pixel
            unit = unit_like(str(header.get("CUNIT1") or ("deg" if step < 1e-3 else "")), "arcsec")
        if unit is None:
            if step != 1:
                notes.doubt(f"The PSF's {card} is {step:g}, in no known angle, and is ignored.")
            continue
        ratio = sides / (step * unit.to("arcsec"))
        if card != "PIXELSCL" and factors and factors[0][0] > 1 and np.allclose(ratio, 1, rtol=0.1):
            notes.doubt(
                f"The PSF's {card} is taken as the detector's pixel, and is divided by {factors[0][1]}."
            )
            return ratio * factors[0][0], f"{card} over {factors[0][1]}"
        return ratio, card
    return (np.full(2, factors[0][0]), factors[0][1]) if factors else (np.ones(2), None)


def _resampled(image: Array, ratio: Array, path: Path) -> tuple[Array, int]:
    """About the image's centre, onto the whole fraction of the cube's pixels that is nearest to its own."""
    if not (RATIOS[0] <= ratio.min() and ratio.max() <= RATIOS[1]):
        raise XlenskinError(
            f"The PSF in {path} has pixels {1 / ratio.mean():.3g} times the cube's, which differ in size or "
            "rotation too much. Give one on the cube's pixels or finer; if its header is wrong, give its "
            "array as PSF.from_image(image, oversampling=...)."
        )
    factor = max(1, round(ratio.min()))
    if np.allclose(ratio, factor, rtol=0.01) or not np.isfinite(image).all():
        return image, factor
    steps, middle = ratio[::-1] / factor, (np.array(image.shape) - 1) / 2
    places = [
        at + step * np.arange(-(n := int(at / step)), n + 1) for at, step in zip(middle, steps, strict=True)
    ]
    return ndimage.map_coordinates(
        image.astype(float), np.meshgrid(*places, indexing="ij"), mode="nearest"
    ), factor
