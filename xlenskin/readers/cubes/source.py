"""FITS files, CASA images and SpectralCubes, brought to one lazy form."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ...core.common import Array
from ...core.errors import XlenskinError
from ...core.units import parsed_unit
from ...data.chunking import channels_per_read
from ..fits_file import Extension, FitsFile, StoredImage, read_headers
from ..watch import Watch
from .beams import cube_beams, header_beam, table_beams
from .cards import as_float, overridden
from .casa import read_casa, reframed
from .extensions import chosen_extension, named, science_extension
from .header_wcs import cube_wcs, parsed_wcs, plane_of_extra_axis
from .request import Request

WCS_CARD = re.compile(r"(C[A-Z]{4}|PC|CD|PV|PS)[\d_]+|L(ON|AT)POLE|A_ORDER|WAT.*|DC-FLAG")


@dataclass(frozen=True)
class Layout:
    """How a file's array maps to spectral-cube's order: (spectral, latitude, longitude)."""

    shape: tuple[int, ...]
    selection: tuple[Any, ...]  # the index that leaves three axes: it drops Stokes, or adds a channel
    order: tuple[int, ...]  # where the spectral, latitude and longitude axes are among those three
    channels_per_read: int

    @property
    def swaps_sky_axes(self) -> bool:
        return self.order[1] > self.order[2]

    def selected(self, array: Any) -> da.Array:
        """An array of the file's shape as three lazy axes, still in the file's order."""
        axes = iter(range(3))
        steps = [
            (self.channels_per_read if next(axes) == self.order[0] else -1) if not isinstance(key, int) else 1
            for key in self.selection
        ]
        chunks = tuple(step for step, key in zip(steps, self.selection, strict=True) if key is not None)
        return as_dask(array, chunks)[self.selection]

    def broadcast(self, array: Any, shape: tuple[int, ...], name: str) -> da.Array:
        """Values per voxel, pixel or channel in the file's order, spread over a cube of this shape."""
        file_shape = tuple(shape[self.order.index(axis)] for axis in range(3))
        sky_shape = shape[:0:-1] if self.swaps_sky_axes else shape[1:]
        if array.shape == self.shape:
            return self.selected(array).transpose(self.order)
        lazy = as_dask(array, "auto")
        while lazy.ndim > 3 and lazy.shape[0] == 1:
            lazy = lazy[0]
        if lazy.shape == sky_shape:
            lazy = lazy.T if self.swaps_sky_axes else lazy
        elif lazy.shape == shape[:1]:
            lazy = lazy[:, None, None]
        elif lazy.ndim == 3 and all(n in (1, full) for n, full in zip(lazy.shape, file_shape, strict=True)):
            lazy = lazy.transpose(self.order)
        elif lazy.ndim:
            raise XlenskinError(
                f"{name} has shape {array.shape}, which does not fit the data. Give noise= one value per "
                f"voxel {self.shape}, per pixel {sky_shape} or per channel {shape[:1]}, in the file's order."
            )
        return spread(lazy, shape, self.channels_per_read)


@dataclass(frozen=True)
class Source:
    """Data on spectral-cube's axes, in chunks of whole channels, with what is known about them."""

    data: da.Array
    wcs: WCS
    unit: str
    header: fits.Header  # with the primary's cards and the user's
    beams: tuple[Array, str] | None  # rows as `valid_beams` takes them, and where they were found
    layout: Layout
    has_spectral_axis: bool = True
    stored: tuple[FitsFile, Extension] | None = None


def as_dask(array: Any, chunks: Any) -> da.Array:
    if isinstance(array, StoredImage):
        return da.from_array(array, chunks, fancy=False, meta=np.empty((0,) * array.ndim, array.dtype))
    return array.rechunk(chunks) if isinstance(array, da.Array) else da.from_array(array, chunks)


def spread(array: da.Array, shape: tuple[int, ...], channels: int) -> da.Array:
    """Broadcast to a cube's shape, with no chunk ever larger than `channels` whole channels."""
    chunks = (channels, -1, -1)
    planes = array[(None,) * (3 - array.ndim)].rechunk(chunks)
    return da.broadcast_to(planes, shape, chunks=da.core.normalize_chunks(chunks, shape))


def read_source(source: Any, request: Request) -> Source:
    from spectral_cube import StokesSpectralCube
    from spectral_cube.spectral_cube import BaseSpectralCube

    record: dict[str, Any] = {}
    watch = None
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser().resolve()
        if not path.is_dir():
            file = read_headers(path)
            science = science_extension(file) if request.hdu is None else chosen_extension(file, request.hdu)
            request.notes.record("Data", named(science))
            return image_source(file, science, request)
        watch, (source, record) = Watch.of(path), read_casa(path)
    if isinstance(source, StokesSpectralCube) and "I" in source.components:
        source = source.I
    if not isinstance(source, BaseSpectralCube):
        raise XlenskinError(
            f"Cannot open a {type(source).__name__}; give the path of a FITS file or a CASA image, "
            "or a SpectralCube of total intensity."
        )
    if request.hdu is not None:
        raise XlenskinError(f"hdu is {request.hdu!r}, but only a FITS file has extensions; leave it out.")
    if request.pixel_scale is not None:
        raise XlenskinError("This cube has sky coordinates of its own; leave pixel_scale out.")
    return _cube_source(source, reframed(source.wcs, record, request.notes), request, watch)


def _cube_source(cube: Any, wcs: WCS, request: Request, watch: Watch | None) -> Source:
    channels = channels_per_read(request.chunks, cube.shape[1:], _FilledValues.dtype)
    layout = Layout(cube.shape, (slice(None),) * 3, (0, 1, 2), channels)
    unit = str(cube.meta.get("BUNIT", ""))
    if cube.unit.to_string() and parsed_unit(unit) != cube.unit:
        unit = cube.unit.to_string()
    header = wcs.to_header()
    header.update({f"NAXIS{3 - axis}": length for axis, length in enumerate(cube.shape)}, NAXIS=3)
    header["OBJECT"] = cube.header.get("OBJECT")
    header = overridden(header, request.cards, request.notes)
    if request.cards or request.convention or request.channels is not None:
        wcs = parsed_wcs(header, fits.HDUList(), request, "the cube")
    table = None if "BMAJ" in request.cards else cube_beams(cube)
    beams = header_beam(header) if table is None else (table, "the image")
    # The lock is for wcslib, which the cube's mask calls and which is not thread-safe.
    options = {"name": False, "lock": True, "fancy": False, "meta": np.empty((0, 0, 0))}
    values = da.from_array(_FilledValues(cube), (channels, -1, -1), **options)
    values = values if watch is None else values.map_blocks(watch.passed, meta=values._meta)
    return Source(values, wcs, str(request.cards.get("BUNIT", unit) or ""), header, beams, layout)


def _whole_header(file: FitsFile, science: Extension, request: Request) -> fits.Header:
    """An extension inherits the primary's cards, but its WCS only if it has none itself."""
    header = science.header.copy()
    is_placed = "CTYPE1" in header
    for card in file.primary.cards if science.image.index else []:
        is_wanted = not is_placed or not WCS_CARD.fullmatch(card.keyword)
        if is_wanted and (card.keyword == "HISTORY" or card.keyword not in science.header):
            header.append(card, end=True)
    return overridden(header, request.cards, request.notes)


def _rescaled(image: StoredImage, cards: dict[str, Any]) -> StoredImage:
    for card, name, default in [("BSCALE", "scale", 1), ("BZERO", "zero", 0), ("BLANK", "blank", None)]:
        if card in cards:
            change: dict[str, Any] = {name: default if (value := as_float(cards[card])) is None else value}
            image = replace(image, **change)
    return image


def image_source(file: FitsFile, science: Extension, request: Request) -> Source:
    from spectral_cube import DaskSpectralCube

    header, origin = _whole_header(file, science, request), str(file.path)
    image = _rescaled(science.image, request.cards)
    wcs = parsed_wcs(header, file.tables, request, origin)
    fits_axes = range(image.ndim - 1, -1, -1)  # in numpy's order
    kept = [axis for axis in fits_axes if axis in (wcs.wcs.spec, wcs.wcs.lat, wcs.wcs.lng)]
    selection: list[Any] = [
        slice(None) if axis in kept else plane_of_extra_axis(wcs, axis, length, origin)
        for axis, length in zip(fits_axes, image.shape, strict=True)
    ]
    stokes = max((key for key in selection if isinstance(key, int)), default=0)
    sky_shape = (image.shape[-1 - wcs.wcs.lat], image.shape[-1 - wcs.wcs.lng])
    wcs = cube_wcs(wcs, kept[::-1], origin)
    layout = Layout(
        shape=image.shape,
        selection=(None,) * (3 - len(kept)) + tuple(selection),
        order=(2 - wcs.wcs.spec, 2 - wcs.wcs.lat, 2 - wcs.wcs.lng),
        channels_per_read=channels_per_read(request.chunks, sky_shape, image.dtype),
    )
    # SpectralCube.read would load scaled or gzipped data, and keep a memory map that pickles as a copy.
    cube = DaskSpectralCube(values := layout.selected(image), wcs)
    has_table = "BEAMS" in file.tables and "BMAJ" not in request.cards
    return Source(
        data=values.transpose(layout.order),
        wcs=cube.wcs,
        unit=str(header.get("BUNIT") or "").strip(),
        header=header,
        beams=(table_beams(file.tables["BEAMS"], stokes), "the table BEAMS")
        if has_table
        else header_beam(header),
        layout=layout,
        has_spectral_axis=len(kept) == 3,
        stored=(file, science),
    )


class _FilledValues:
    """A SpectralCube as an array that dask slices, with NaN where it is masked."""

    dtype = np.dtype(float)  # the cube does not say its own without reading values
    ndim = 3

    def __init__(self, cube: Any) -> None:
        self.cube, self.shape = cube.with_fill_value(np.nan), cube.shape

    def __getitem__(self, key: Any) -> Array:
        return np.array(self.cube.unitless_filled_data[key], self.dtype)
