"""Saved work: the version of each format, checksums, and netCDF files written whole or not at all."""

import io
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr

from .atomic import atomic_path
from .errors import XlenskinError

Saved = TypeVar("Saved", xr.DataArray, xr.Dataset, xr.DataTree)
SEAL = b"xlenskin crc32 "  # past the end of the HDF5 data, where readers do not look and writers cut off
# By the attribute `xlenskin_result`. A moment fit has a fit's format.
FORMAT_VERSIONS = {
    "cube": 1,
    "fit": 4,
    "joint fit": 2,
    "posterior": 2,
    "derived": 2,
    "disk check": 1,
    "checkpoint": 1,
    "survey": 1,
    "source maps": 1,
    "source sums": 1,
    "injections": 1,
}


def check_version(attrs: Mapping[Any, Any], name: object = None) -> None:
    """Refuse a result that a later release saved."""
    kind = str(attrs.get("xlenskin_result")).removeprefix("moment ")
    if kind in FORMAT_VERSIONS and (version := attrs.get("format_version", 1)) > FORMAT_VERSIONS[kind]:
        raise XlenskinError(
            f"{name or 'This result'} has format version {version}, from a later xlenskin; upgrade xlenskin."
        )


def _variables(labelled: Any) -> list[xr.Variable]:
    if isinstance(labelled, xr.DataArray):
        return [labelled.variable, *labelled.coords.variables.values()]
    nodes = labelled.subtree if isinstance(labelled, xr.DataTree) else [labelled]
    return [variable for node in nodes for variable in node.variables.values()]


def with_checksums(labelled: Saved) -> Saved:
    """Itself, marked so that `to_netcdf` adds HDF5's checksums. HDF5 has none for scalars or for text."""
    for variable in _variables(labelled):
        if variable.ndim and variable.size and variable.dtype.kind in "biufc":
            variable.encoding.update(fletcher32=True, contiguous=False)
    return labelled


def netcdf_bytes(labelled: xr.DataArray | xr.Dataset | xr.DataTree) -> bytes:
    marked: Any = labelled.copy(deep=False)
    with_checksums(marked).to_netcdf(buffer := io.BytesIO(), engine="h5netcdf")
    content = buffer.getvalue()
    return content + _seal(content) if "xlenskin_result" in labelled.attrs else content


def _seal(content: bytes) -> bytes:
    return SEAL + zlib.crc32(content).to_bytes(4)


def check_seal(path: Path) -> None:
    """Of a result that `netcdf_bytes` made. Damage to its text would pass, or make HDF5 loop for ever."""
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - len(_seal(b"")), 0))
        found = stream.read()
    if found.startswith(SEAL) and found != _seal(path.read_bytes()[: -len(found)]):
        raise OSError("its checksum is wrong")


def write_netcdf(
    labelled: xr.DataArray | xr.Dataset | xr.DataTree, path: str | os.PathLike[str], *, overwrite: bool
) -> None:
    """By way of memory, since HDF5 crashes the process if its disk fills."""
    content = netcdf_bytes(labelled)
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(content)
