"""Writing files so that a crash never leaves half of one."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Refuse before long work, not after it."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give a file's name.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists; choose another name, or ask to overwrite it.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it, or choose another.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder {target.parent} is not writable; choose another.")
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """A temporary path to write to, which replaces `path` once the block ends without an error."""
    target = check_writable(path, overwrite=overwrite)
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as folder:
            yield (temporary := Path(folder) / target.name)
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        raise OSError(
            f"There is no room for {target} ({error.strerror}); free some, or save elsewhere."
        ) from error
