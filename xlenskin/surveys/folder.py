"""A survey's output folder: each galaxy's fit, its row, and the table."""

import hashlib
import json
import os
import re
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import xarray as xr

from ..core.atomic import atomic_path, check_writable
from ..core.errors import XlenskinError
from ..core.saving import FORMAT_VERSIONS, check_seal, check_version
from ..readers.cubes.saved import damage_in_words
from .row import FITTED, Row

STAMP = {
    "xlenskin_result": "survey",
    "format_version": FORMAT_VERSIONS["survey"],
}  # on the table and each row
FITS, ROWS, TABLE, FLAT_TABLE = "galaxies", "rows", "survey.nc", "survey.ecsv"


def file_stem(name: str) -> str:
    """The name itself where any file system can take it. Otherwise a hash keeps it distinct."""
    stem = re.sub(r"^[.-]|[^\w+.-]", "_", name, flags=re.ASCII)[:100]
    return stem if stem == name != "" else f"{stem}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


class Folder:
    def __init__(self, output: str | os.PathLike[str]) -> None:
        if not isinstance(output, str | os.PathLike):
            raise XlenskinError(f"output is {output!r}; give the name of a folder.")
        self.path = Path(output).expanduser().absolute()
        if self.path.is_file():
            raise FileExistsError(f"{output} is a file; give the name of a folder.")
        taken = [name for name in (FITS, TABLE, FLAT_TABLE) if (self.path / name).exists()]
        if taken and not (self.path / ROWS).is_dir():
            raise FileExistsError(
                f"{output} already holds {taken[0]}, but is no survey's folder; choose another output."
            )
        for name in (ROWS, FITS):
            (self.path / name).mkdir(parents=True, exist_ok=True)
        check_writable(self.path / TABLE, overwrite=True)

    def _paths(self, name: str) -> tuple[Path, Path]:
        return self.path / FITS / f"{file_stem(name)}.nc", self.path / ROWS / f"{file_stem(name)}.json"

    def saved(self, name: str) -> tuple[str, Row | None]:
        """The digest and the row of a galaxy whose fit is whole. Anything less is done again."""
        fit, row = self._paths(name)
        with suppress(OSError, json.JSONDecodeError, UnicodeDecodeError, LookupError):
            record = json.loads(row.read_bytes())
            check_version(record, row)
            if record["checksum"] == hashlib.sha256(fit.read_bytes()).hexdigest():
                return record["digest"], Row(**record["row"])
        return "", None

    def save(self, name: str, digest: str, row: Row, content: bytes) -> None:
        """The row goes last, so that it never stands beside another fit than its own."""
        fit, record = self._paths(name)
        row.texts["fit_file"] = fit.relative_to(self.path).as_posix()
        record.unlink(missing_ok=True)
        with atomic_path(fit, overwrite=True) as temporary:
            temporary.write_bytes(content)
        if row.texts["status"] == FITTED:
            about = STAMP | {"digest": digest, "checksum": hashlib.sha256(content).hexdigest()}
            with atomic_path(record, overwrite=True) as temporary:
                temporary.write_text(json.dumps(about | {"row": asdict(row)}))


def fit_of(table: xr.Dataset, name: str) -> xr.Dataset | xr.DataTree:
    """A galaxy's saved fit: beside the table's own file, or else where the survey was run."""
    relative = Path(FITS, f"{file_stem(name)}.nc")
    folders = [Path(table.encoding["source"]).parent] if "source" in table.encoding else []
    for folder in (*folders, Path(table.attrs.get("folder", ""))):
        if (path := folder / relative).is_file():
            with damage_in_words(path):
                check_seal(path)
                with xr.open_datatree(path, engine="h5netcdf") as tree:
                    return tree.load() if tree.children else tree.to_dataset().load()
    raise FileNotFoundError(
        f"There is no {relative} beside the table; open the {TABLE} in the survey's folder."
    )
