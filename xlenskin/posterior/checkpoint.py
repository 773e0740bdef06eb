"""A run's evaluations on disk.

A run is fixed by its seed and by the likelihood's answers. So the answers are all that is saved: a resumed
run replays them, whatever its method, and ends with the draws that an unbroken one would have made.
"""

import io
import os
from pathlib import Path
from typing import NamedTuple

import h5py

from ..core.atomic import atomic_path, check_writable
from ..core.common import Array
from ..core.errors import XlenskinError
from ..core.saving import FORMAT_VERSIONS, check_version


class Record(NamedTuple):
    identity: dict[str, str]  # what the answers depend on
    seed: int
    marks: Array  # one number for each point, to recognise it by
    answers: Array


def write_checkpoint(path: Path, record: Record) -> None:
    """By way of memory, since HDF5 crashes the process if its disk fills."""
    # From its format 1.10 on, HDF5 keeps checksums of its own structure too.
    with h5py.File(buffer := io.BytesIO(), "w", libver=("v110", "v110")) as file:
        file.attrs.update(xlenskin_result="checkpoint", format_version=FORMAT_VERSIONS["checkpoint"])
        file["seed"] = record.seed
        for name, values in [("marks", record.marks), ("answers", record.answers)]:
            file.create_dataset(name, data=values, fletcher32=True, maxshape=(None,))
        file.create_group("identity").attrs.update(record.identity)
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_bytes(buffer.getvalue())


def read_checkpoint(path: str | os.PathLike[str]) -> Record | None:
    """The saved record, or None if there is no file yet."""
    target = check_writable(path, overwrite=True)
    if not target.exists():
        return None
    refusal = XlenskinError(
        f"{target} exists but is damaged, or not a readable checkpoint; delete it, or choose another name."
    )
    try:
        with h5py.File(target, "r") as file:
            if file.attrs.get("xlenskin_result") != "checkpoint":
                raise refusal
            check_version(file.attrs, target)
            identity = dict(file["identity"].attrs)
            return Record(identity, int(file["seed"][()]), file["marks"][:], file["answers"][:])
    except (OSError, KeyError, RuntimeError) as error:
        raise refusal from error


def check_same_run(path: Path, saved: Record, identity: dict[str, str], seed: int | None) -> None:
    changed = [name for name, value in identity.items() if saved.identity.get(name) != value]
    if changed := changed + ["seed"] * (seed not in (None, saved.seed)):
        raise XlenskinError(
            f"The checkpoint {path} is of another run, which differs in: {', '.join(changed)}. "
            "Repeat that run's call to resume it, or choose another name to start afresh."
        )
