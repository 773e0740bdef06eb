"""A FITS file's images: checked when it is opened, and read only when they are sliced."""

import gzip
import math
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.io.fits.hdu.base import BITPIX2DTYPE
from astropy.utils.exceptions import AstropyWarning

from ..core.common import Array
from ..core.errors import XlenskinError, is_refusal
from .watch import Watch

GZIP_MAGIC = b"\x1f\x8b"
MAPPED_BYTES = 2**27
_WARNINGS_LOCK = threading.Lock()  # the filters are shared by all threads


@dataclass(frozen=True)
class StoredImage:
    """One image in a file. It holds no handle, so it pickles small and threads share nothing."""

    path: Path
    watch: Watch
    index: int
    packing: str  # "plain", "gzip" or "tiles"
    shape: tuple[int, ...]
    bitpix: int
    # Applied here and not by astropy, since header= may correct them.
    scale: float
    zero: float
    blank: int | None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(BITPIX2DTYPE[self.bitpix], np.float32)

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        with self.watch.unchanged():
            stored = self._stored_values(key)
        # Unsigned integers are stored less 2⁶³, and a float that large has no room for their lowest bits.
        is_unsigned = (self.bitpix, self.scale, self.zero) == (64, 1, 2**63)
        values = np.asarray(
            stored.astype(np.uint64) ^ np.uint64(2**63) if is_unsigned else stored, self.dtype
        )
        if (self.scale, self.zero) != (1, 0) and not is_unsigned:
            values *= self.scale
            values += self.zero
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values

    def _stored_values(self, key: tuple[Any, ...]) -> Array:
        """Mapped pages count as resident, so a slice that strides over a large file is read in slabs."""
        step = max(1, MAPPED_BYTES // (math.prod(self.shape[1:]) * abs(self.bitpix) // 8))
        planes = range(self.shape[0])[key[0]]
        if self.packing != "plain" or isinstance(planes, int) or len(planes) <= step or planes.step < 0:
            return self._read(key)
        slabs = (planes[start : start + step] for start in range(0, len(planes), step))
        return np.concatenate([self._read((slice(s.start, s.stop, s.step), *key[1:])) for s in slabs])

    def _read(self, key: tuple[Any, ...]) -> Array:
        with ExitStack() as stack:
            # What astropy dislikes in the headers was judged on opening.
            with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore", category=AstropyWarning):
                hdus = fits.open(self.path, mode=_mode(self.packing), do_not_scale_image_data=True)
                hdu = stack.enter_context(hdus)[self.index]
                if isinstance(hdu, fits.GroupsHDU):
                    hdu.verify("silentfix+ignore")
                    return np.array(
                        hdu.data.view(np.ndarray).view(self._stored_type).reshape(self.shape)[key]
                    )
            if self.packing == "plain":
                return np.array(hdu.data[key])
            if self.packing == "tiles":
                return np.array(hdu.section[key])
            # Gzip is unpacked from its start for each read, so whole planes are read, in one piece.
            at = next((n for n, part in enumerate(key) if isinstance(part, slice)), len(key) - 1)
            planes = np.arange(self.shape[at])[key[at]]
            span = slice(int(planes.min()), int(planes.max()) + 1) if planes.size else slice(0, 1)
            return hdu.section[(*key[:at], span)][(slice(None), *key[at + 1 :])][planes - span.start].copy()

    @property
    def _stored_type(self) -> np.dtype:
        return np.dtype(BITPIX2DTYPE[self.bitpix]).newbyteorder(">")


def _mode(packing: str) -> str:
    """A map that cannot be written reserves no memory."""
    return "denywrite" if packing == "plain" else "readonly"


@dataclass(frozen=True)
class Extension:
    """An HDU that holds an image."""

    name: str
    header: fits.Header
    image: StoredImage


@dataclass(frozen=True)
class FitsFile:
    """The headers of a file. HDUs with no data are named in `empty` and left out of `extensions`."""

    path: Path
    primary: fits.Header
    extensions: list[Extension]
    empty: list[str]
    tables: fits.HDUList  # the small ones that describe a cube: its beams and tabulated wavelengths


@contextmanager
def checked_file(path: Path) -> Iterator[tuple[str, int]]:
    """A FITS file's packing and its unpacked size. Damage that the block meets is reported as such."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}; check the path.")
    try:
        with open(path, "rb") as stream:
            packing = "gzip" if stream.read(2) == GZIP_MAGIC else "plain"
        with _unpacked(path, packing) as stream:
            _check_signature(path, stream.read(6))
            size = stream.seek(0, os.SEEK_END)
        yield packing, size
    except PermissionError:
        raise
    except Exception as error:  # on a broken header, astropy raises whatever it first trips on
        if isinstance(error, ValueError) and is_refusal(error):
            raise
        raise XlenskinError(
            f"{path} is truncated or damaged ({error}); copy or download it again."
        ) from error


def _unpacked(path: Path, packing: str) -> Any:
    return gzip.open(path) if packing == "gzip" else open(path, "rb")


def read_headers(path: Path) -> FitsFile:
    """Describe a FITS file, or say why it cannot be read."""
    with checked_file(path) as (packing, size), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # truncation is checked for here
        file, end = _describe(path, packing, size)
        if end < size:
            with _unpacked(path, packing) as stream:
                stream.seek(end)
                if b"XTENSION".startswith(stream.read(8)):
                    raise EOFError("it ends within a header")
    return file


def _check_signature(path: Path, start: bytes) -> None:
    if not start:
        raise XlenskinError(f"{path} is empty; copy or download it again.")
    if start != b"SIMPLE":
        raise XlenskinError(
            f"{path} is not a FITS file. Give FITS (plain or gzipped), a CASA image or Measurement Set "
            "(unpacked), or what xlenskin saved as netCDF or Zarr."
        )


def _describe(path: Path, packing: str, size: int) -> tuple[FitsFile, int]:
    """The file's description, and the offset at which its last whole HDU ends."""
    with fits.open(path, mode=_mode(packing)) as hdus:
        file = FitsFile(path, readable(hdus[0].header), [], [], fits.HDUList([fits.PrimaryHDU()]))
        for index, hdu in enumerate(hdus):
            if not hasattr(hdu, "fileinfo"):
                raise OSError(f"the header of HDU {index} cannot be parsed")
            place, is_tiled = hdu.fileinfo(), isinstance(hdu, fits.CompImageHDU)
            if (needed := place["datLoc"] + (place["datSpan"] if is_tiled else hdu.size)) > size:
                raise EOFError(f"it has {size} bytes, and its headers describe at least {needed}")
            if isinstance(hdu, fits.GroupsHDU):
                raise XlenskinError(f"{path} holds visibilities, not an image; use open_visibilities.")
            header = readable(hdu.header)
            name = str(header.get("EXTNAME") or ("" if index else "PRIMARY")).strip().upper()
            if hdu.is_image and hdu.shape and all(hdu.shape):
                packed = "tiles" if is_tiled else packing
                image = _stored_image(path, index, packed, hdu.shape, header)
                file.extensions.append(Extension(name, header, image))
            elif hdu.is_image:
                file.empty.append(name)
            elif name in _table_names(file):
                file.tables.append(hdu.copy())
        return file, place["datLoc"] + place["datSpan"]


def readable(header: fits.Header) -> fits.Header:
    """A copy in which every card has a value. One that breaks the standard's syntax keeps its text."""
    copy = fits.Header()
    for card in header.cards:
        # astropy has no public way to a card's text that does not first refuse what is wrong with it.
        text = re.sub(r"[^ -~]", " ", card._image or card.image)
        keyword, _, rest = (part.strip() for part in text.partition("="))
        try:
            mended = fits.Card.fromstring(text)
            mended = fits.Card.fromstring(fits.Card(mended.keyword, mended.value, mended.comment).image)
        except (fits.VerifyError, ValueError, TypeError):
            if not re.fullmatch(r"[\w-]{1,8}", keyword):
                continue
            mended = fits.Card(keyword, rest.split(" /")[0].strip("'\" ")[:68])
        copy.append(mended, end=True)
    return copy


def check_storage(path: Path, header: fits.Header) -> None:
    lengths = [header.get(f"NAXIS{n + 1}") for n in range(header["NAXIS"])]
    lengths += [header.get("PCOUNT", 0), header.get("GCOUNT", 1)]
    if header["BITPIX"] not in BITPIX2DTYPE or not all(type(n) is int and n >= 0 for n in lengths):
        raise OSError("BITPIX or NAXIS is not valid")
    for key in ("BSCALE", "BZERO"):
        if type(value := header.get(key, 1)) not in (int, float) or not math.isfinite(value):
            raise XlenskinError(f"{key} in {path} is {value!r}; put a number in its header.")


def _table_names(file: FitsFile) -> set[str]:
    headers = [file.primary, *(extension.header for extension in file.extensions)]
    return {"BEAMS", *(str(name).upper() for header in headers for name in header["PS?_0"].values())}


def _stored_image(
    path: Path, index: int, packing: str, shape: tuple[int, ...], header: fits.Header
) -> StoredImage:
    check_storage(path, header)
    return StoredImage(
        path=path,
        watch=Watch.of(path),
        index=index,
        packing=packing,
        shape=tuple(shape),
        bitpix=header["BITPIX"],
        scale=header.get("BSCALE", 1),
        zero=header.get("BZERO", 0),
        blank=header["BLANK"] if header["BITPIX"] > 0 and type(header.get("BLANK")) is int else None,
    )


def stored_groups(path: Path, packing: str, hdu: fits.GroupsHDU) -> StoredImage:
    """Random groups as rows of unscaled numbers: each one's parameters, then its values."""
    check_storage(path, header := readable(hdu.header))
    length = header["PCOUNT"] + math.prod(header[f"NAXIS{n}"] for n in range(2, header["NAXIS"] + 1))
    return StoredImage(
        path, Watch.of(path), 0, packing, (header["GCOUNT"], length), header["BITPIX"], 1, 0, None
    )
