"""Noticing that a file, whose values are read only when needed, has been replaced since it was opened."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ..core.common import Array

WATCHED = 32  # files of a folder, twice over: each read looks at them all


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Watch:
    """The size and the date of a file; or of a folder's largest files, and of others spread over it."""

    path: Path
    stamps: tuple[tuple[Path, tuple[int, int] | None], ...]

    @classmethod
    def of(cls, path: Path) -> Self:
        found = [p for p in path.rglob("*") if p.is_file()] if path.is_dir() else [path]
        # casacore writes to its lock files on reading.
        stamps = [(file, _stamp(file)) for file in sorted(found) if file.name != "table.lock"]
        largest = sorted(stamps, key=lambda pair: pair[1] or (0, 0))[-WATCHED:]
        return cls(path, tuple(dict(largest + stamps[:: 1 + len(stamps) // WATCHED]).items()))

    def check(self) -> None:
        if any(_stamp(file) != stamp for file, stamp in self.stamps):
            raise OSError(f"{self.path} has changed since it was opened; open it again.")

    def passed(self, values: Array) -> Array:
        """Values that have just been read."""
        self.check()
        return values

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Around a read."""
        self.check()
        try:
            yield
        finally:
            self.check()
