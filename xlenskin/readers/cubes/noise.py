"""Each voxel's standard deviation, from the user, the file or the data; and which voxels are usable."""

import math
import os
import re
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from ...core.common import Array, unknown_name
from ...core.errors import XlenskinError
from ...core.units import power_and_scale, power_in_words
from ...data.noise_estimate import channel_noise
from ...data.padding import padding
from ...data.preparation.noise import checked_noise_values
from ..fits_file import Extension, FitsFile, StoredImage, read_headers
from .extensions import (
    chosen_extension,
    flag_extensions,
    named,
    noise_extension,
    noise_in_own_file,
    noise_power,
    osiris_layers,
    unused_extensions,
)
from .placing import Placed, on_voxels
from .request import Request

SCAN_VOXELS = 2**22
ESTIMATED = "so it is estimated from each channel's scatter. If you know it, give noise=."
OSIRIS_NOISE = (
    "OSIRIS's first extension is read as a standard deviation, but it is often not on the data's scale. "
    "Use .lenskin.rescale_noise(), or .lenskin.set_noise() for an estimate."
)
POWERS = {1: "a standard deviation", 2: "a variance", -1: "an inverse deviation", -2: "an inverse variance"}


def noise_and_mask(noise: Any, cube: Placed, request: Request) -> tuple[da.Array, da.Array, str]:
    """The standard deviation and what is usable, in the cube's order; and "given" or "estimated"."""
    data, notes, stored = cube.ordered(cube.source.data), request.notes, _with_cards(cube, request)
    found, deviation, fault = None, None, "The cube comes with no noise"
    if noise is None:
        found = (stored[0], extension) if stored and (extension := noise_extension(*stored)) else None
    elif isinstance(noise, str | os.PathLike):
        found = _named_extension(noise, stored)
    else:
        deviation = cube.like_file(checked_noise_values(noise, cube.source.unit), "noise")
        notes.record("Noise", "given as numbers")
    if found is not None:
        deviation, words = _from_extension(*found, cube, request)
        if _is_blank(found[1].image):
            deviation, fault = None, f"{_name(*found)} is all zero or NaN"
        else:
            notes.record("Noise", words)
            if noise is None and stored and osiris_layers(*stored):
                notes.doubt(OSIRIS_NOISE)
    origin = "estimated" if deviation is None else "given"
    if deviation is None:
        notes.doubt(f"{fault}, {ESTIMATED}")
        deviation = cube.ordered(cube.source.data.map_blocks(channel_noise, meta=data._meta))
    deviation = deviation.rechunk(data.chunks)
    usable = da.map_blocks(_has_values, data, deviation, meta=np.empty((0, 0, 0), bool))
    if stored:
        for flags, is_good in (flagged := flag_extensions(*stored)):
            usable &= is_good(on_voxels(stored[0], flags, cube, request, f"Extension {flags.name}"))
            notes.record("Flags", named(flags))
        used = [flags for flags, _ in flagged] + ([found[1]] if found else [])
        _note_unused(*unused_extensions(*stored, used), origin, request)
    return deviation, usable, origin


def _with_cards(cube: Placed, request: Request) -> tuple[FitsFile, Extension] | None:
    """The file, in which the user's cards choose among the extensions too."""
    if (stored := cube.source.stored) is not None:
        for header in (stored[0].primary, stored[1].header):
            header.update(
                {k: v or "" for k, v in request.cards.items() if k in ("INSTRUME", "ERRDATA", "QUALDATA")}
            )
    return stored


def _note_unused(noises: list[Extension], flags: list[Extension], origin: str, request: Request) -> None:
    for extension in (*noises, *flags):
        request.notes.record("Not used", named(extension))
    if noises and origin == "estimated":
        request.notes.doubt(
            f"{', '.join(map(named, noises))} may be the noise, but the file does not say what kind, so it "
            "is not used. If it is a standard deviation, give its name as noise=; else give an array."
        )
    if flags:
        request.notes.doubt(
            f"{', '.join(map(named, flags))} may be flags, but the file does not say in what sense, so they "
            f"are not used. If zero is good, give header={{'QUALDATA': {flags[0].name!r}}}; else use "
            ".lenskin.mask."
        )


def _has_values(data: Array, noise: Array) -> Array:
    """Pipelines write a noise of zero where they know none. A negative one stays, for a fit to refuse."""
    return np.isfinite(data) & np.isfinite(noise) & (noise != 0) & ~padding(data, noise)


def _named_extension(
    noise: str | os.PathLike, stored: tuple[FitsFile, Extension] | None
) -> tuple[FitsFile, Extension] | None:
    names = [extension.name for extension in stored[0].extensions] if stored else []
    if stored and isinstance(noise, str):
        if noise.upper() in names:
            found = noise_extension(*stored)  # it settles which, where the name repeats
            return stored[0], found if found and found.name == noise.upper() else chosen_extension(
                stored[0], noise
            )
        if noise.upper() in stored[0].empty:
            return None
    path = Path(noise).expanduser().resolve()
    if names and isinstance(noise, str) and not path.exists() and not path.suffix:
        raise XlenskinError(
            f"noise is neither a file nor an extension. {unknown_name('extension', noise, names)}"
        )
    return (file := read_headers(path)), noise_in_own_file(file)


def _name(file: FitsFile, extension: Extension) -> str:
    return f"The noise in {file.path.name} ({named(extension)})"


def _from_extension(
    file: FitsFile, extension: Extension, cube: Placed, request: Request
) -> tuple[da.Array, str]:
    """The standard deviation, and how it was read."""
    unit, name = str(extension.header.get("BUNIT") or "").strip(), _name(file, extension)
    is_within = cube.source.stored is not None and file is cube.source.stored[0]
    data_unit = cube.source.unit
    if "BUNIT" in request.cards and cube.source.stored:  # the noise's unit was written to go with the old one
        data_unit = str(cube.source.stored[1].header.get("BUNIT") or unit)
    last_word = re.split("[ _-]", file.path.name.partition(".fit")[0])[-1]
    by_name = power_in_words(extension.name if is_within else last_word)
    declared = noise_power(extension)
    power, scale = power_and_scale(unit, data_unit, declared or by_name or 1, name)
    if not declared and power != 1 and power_and_scale(unit, data_unit, 1, name)[0] == 1:
        request.notes.doubt(f"{name} is taken as {POWERS[power]}, by its name alone. If not, give an array.")
    if scale is None:
        request.notes.doubt(f"The units of {name} and the data cannot be compared.")
    stored = on_voxels(file, extension, cube, request, name)
    words = f"{named(extension) if is_within else file.path.name}, as {POWERS[power]}"
    return stored.map_blocks(_deviation, power=power, scale=scale or 1.0, meta=stored._meta), words


def _is_blank(image: StoredImage) -> bool:
    """Whether an image is all zero or NaN. It stops at the first value, so most cost one plane's read."""
    most = max(1, SCAN_VOXELS // math.prod(image.shape[-2:]))
    planes = image.shape[-3] if image.ndim >= 3 else 1
    for outer in np.ndindex(image.shape[:-3]):
        start = 0
        while start < planes:
            # A gzipped file is unpacked from its start for each read, so there the steps keep doubling.
            stop = start + min(start + 1, most * (16 if image.packing == "gzip" else 1))
            values = image[(*outer, slice(start, stop) if image.ndim >= 3 else slice(None))]
            if (np.isfinite(values) & (values != 0)).any():
                return False
            start = stop
    return True


def _deviation(stored: Array, power: int, scale: float) -> Array:
    with np.errstate(divide="ignore"):
        # A negative variance keeps its sign: as NaN it would be masked unseen.
        return (np.copysign(np.abs(stored) ** (1 / power), stored) * scale).astype(stored.dtype, copy=False)
