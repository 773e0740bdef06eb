"""Noticing that a file, whose values are read only when needed, has been replaced since it was opened."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

WATCHED = 64  # files of a folder: each read looks at them all


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Watch:
    """The size and the date of a file; or of a folder's files, spread evenly over them if they are many."""

    path: Path
    stamps: tuple[tuple[Path, tuple[int, int] | None], ...]

    @classmethod
    def of(cls, path: Path) -> Self:
        # casacore writes to its lock files on reading.
        files = (
            sorted(p for p in path.rglob("*") if p.is_file() and p.suffix != ".lock")
            if path.is_dir()
            else [path]
        )
        return cls(path, tuple((file, _stamp(file)) for file in files[:: 1 + len(files) // WATCHED]))

    def check(self) -> None:
        if any(_stamp(file) != stamp for file, stamp in self.stamps):
            raise OSError(f"{self.path} has changed since it was opened; open it again.")

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Around a read."""
        self.check()
        try:
            yield
        finally:
            self.check()
