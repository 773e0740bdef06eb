"""Which of a file's images is the data, which its noise, and which its flags."""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ...core.common import unknown_name
from ...core.errors import XlenskinError
from ..fits_file import Extension, FitsFile

SCIENCE_NAMES = ("SCI", "DATA", "FLUX")
DIRTY_BEAM = "DIRTY_BEAM"  # as to_fits names it
FLAG_NAMES = (
    "DQ",
    "DQI",
    "QUAL",
    "QUALITY",
    "MASK",
    "FLAGS",
    "FLAG",
    "BPM",
    "BADPIX",
    "BADPIXEL",
    "BADPIXELS",
)
# The power of the standard deviation that an extension holds, by its name and by ESO's HDUCLAS3.
NOISE_POWERS = {
    **dict.fromkeys(["ERR", "ERROR", "ERRS", "NOISE", "SIGMA", "STDDEV", "RMS", "UNCERT"], 1),
    **dict.fromkeys(["SIG", "STD", "STDEV", "ERRORS", "UNC", "UNCERTAINTY", "FLUXERR", "FLUX_ERR"], 1),
    **dict.fromkeys(["STAT", "VAR", "VARIANCE"], 2),
    **dict.fromkeys(["IVAR", "INVVAR", "INV_VAR", "IVARIANCE"], -2),
}
_LIKE_NOISE = re.compile("ERR|SIG|VAR|STAT|NOISE|RMS|STD|UNC|WEIGHT|WHT|WGT|^$")
_LIKE_FLAGS = re.compile("DQ|QUAL|MASK|MSK|FLAG|FLG|BAD|BPM|GPM|GOOD|VALID")
_DECLARED_POWERS = {
    "HDUCLAS3": {"RMSE": 1, "MSE": 2, "INVRMSE": -1, "INVMSE": -2},
    "UTYPE": {"STDDEVUNCERTAINTY": 1, "VARIANCEUNCERTAINTY": 2, "INVERSEVARIANCE": -2},  # astropy.nddata
}


def _role(extension: Extension) -> str:
    """KMOS puts the arm before the role: IFU.3.DATA, IFU.3.NOISE."""
    role = extension.name.rpartition(".")[2]
    by_class = {"ERROR": "ERR", "QUALITY": "DQ"}.get(str(extension.header.get("HDUCLAS2")))  # ESO's
    return by_class if by_class and role not in (*NOISE_POWERS, *FLAG_NAMES, *SCIENCE_NAMES) else role


def _group(extension: Extension) -> tuple[str, Any]:
    return extension.name.rpartition(".")[0], extension.header.get("EXTVER", 1)


def _long_axes(extension: Extension) -> int:
    return sum(length > 1 for length in extension.image.shape)


def _listing(extensions: list[Extension]) -> str:
    return ", ".join(f"{e.image.index} ({e.name or 'unnamed'}, shape {e.image.shape})" for e in extensions)


def noise_power(extension: Extension) -> int | None:
    """1 for a standard deviation, 2 for a variance, −2 for its inverse, if the header or the name says."""
    for keyword, powers in _DECLARED_POWERS.items():
        if power := powers.get(str(extension.header.get(keyword)).upper()):
            return power
    return NOISE_POWERS.get(_role(extension))


def chosen_extension(file: FitsFile, hdu: Any) -> Extension:
    """The image with this index or name."""
    if isinstance(hdu, bool) or not isinstance(hdu, str | int | np.integer):
        raise XlenskinError(f"hdu is {hdu!r}; give an extension's name or its index.")
    key = hdu.upper() if isinstance(hdu, str) else int(hdu)
    matches = [e for e in file.extensions if key in (e.name, e.image.index)]
    if len(matches) > 1:
        raise XlenskinError(
            f"{file.path} has several extensions {hdu!r}; choose by index: {_listing(matches)}."
        )
    if matches:
        return matches[0]
    if isinstance(key, str) and key not in file.empty:
        raise XlenskinError(
            f"{file.path}: {unknown_name('extension', key, [e.name for e in file.extensions])}"
        )
    raise XlenskinError(f"{file.path} has no image in HDU {hdu!r}; choose from: {_listing(file.extensions)}.")


def science_extension(file: FitsFile) -> Extension:
    """Cubes come before 2-D images, then a usual name or the primary HDU before any other."""
    images = [e for e in file.extensions if e.image.ndim >= 2]
    if not images:
        raise XlenskinError(f"{file.path} holds no cube or image; give a file that does.")
    ranks = [
        (
            _role(e) not in (*NOISE_POWERS, *FLAG_NAMES),
            _long_axes(e) >= 3,
            _role(e) in SCIENCE_NAMES,
            e.image.index == 0,
        )
        for e in images
    ]
    best = [e for e, rank in zip(images, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1:
        raise XlenskinError(f"{file.path} holds several images; choose one with hdu=: {_listing(best)}.")
    return best[0]


def _companions(file: FitsFile, science: Extension, pointer: str, roles: Collection[str]) -> list[Extension]:
    pointed = str(science.header.get(pointer)).upper()
    matches = [
        e
        for e in file.extensions
        if e is not science
        and _long_axes(e) <= _long_axes(science)
        and (e.name == pointed or _role(e) in roles)
        and _group(e) == _group(science)
    ]
    # Where names repeat, an image's companions follow it.
    return sorted(matches, key=lambda e: (e.name != pointed, e.image.index < science.image.index))


def osiris_layers(file: FitsFile, science: Extension) -> list[Extension]:
    """Keck's OSIRIS follows its data with noise and with quality bytes, and names neither."""
    instrument = str(file.primary.get("INSTRUME") or file.primary.get("CURRINST")).strip().upper()
    layers = [e for e in file.extensions[1:3] if e.image.shape == science.image.shape and not e.name]
    is_osiris = instrument == "OSIRIS" and science.image.index == 0 and len(layers) == 2
    return layers if is_osiris and layers[1].image.bitpix > 0 else []


def noise_extension(file: FitsFile, science: Extension) -> Extension | None:
    return next(
        iter(_companions(file, science, "ERRDATA", NOISE_POWERS) + osiris_layers(file, science)), None
    )


def flag_extensions(file: FitsFile, science: Extension) -> list[tuple[Extension, Callable[[Any], Any]]]:
    """Each kind of flags that the data have, with the function that is True where they are good."""
    if layers := osiris_layers(file, science):
        return [(layers[1], _is_valid_and_inside)]
    first_of_each = {e.name: e for e in reversed(_companions(file, science, "QUALDATA", FLAG_NAMES))}
    return [
        (e, _is_set if str(e.header.get("HDUCLAS3")).upper() == "MASKONE" else _is_clear)
        for e in first_of_each.values()
    ]


def unused_extensions(
    file: FitsFile, science: Extension, used: list[Extension]
) -> tuple[list[Extension], list[Extension]]:
    """Those that look like the data's noise, and like their flags, but are none of `used`."""
    taken = {_group(e) for e in file.extensions if _role(e) in (_role(science), *SCIENCE_NAMES)}
    indices = {e.image.index for e in (science, *used) if e.image.path == file.path}
    rest = [
        e
        for e in file.extensions
        if e.image.index not in indices
        and (_group(e) == _group(science) or _group(e) not in taken)
        and e.image.shape[-2:] == science.image.shape[-2:]
    ]
    return [e for e in rest if _LIKE_NOISE.search(_role(e))], [
        e for e in rest if _LIKE_FLAGS.search(_role(e))
    ]


def named(extension: Extension) -> str:
    return f"HDU {extension.name or extension.image.index}"


def _is_valid_and_inside(flags: Any) -> Any:
    """Bits 0 and 3, as OsirisDRP's valid.pro asks; the pipeline writes 9 for a good value."""
    return (flags % 2 == 1) & (flags // 8 % 2 == 1)


def _is_set(flags: Any) -> Any:
    return flags > 0


def _is_clear(flags: Any) -> Any:
    return flags == 0


def noise_in_own_file(file: FitsFile) -> Extension:
    """The noise in a file given for that purpose: the extension so named, or else its main image."""
    found = [e for e in file.extensions if _role(e) in NOISE_POWERS]
    if len(found) > 1:
        raise XlenskinError(
            f"{file.path} holds several noise images, {_listing(found)}; give one as an array."
        )
    if not found and len(file.extensions) == 1:
        return file.extensions[0]
    return found[0] if found else science_extension(file)
