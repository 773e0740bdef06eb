"""numba's cache on disk, made to notice the files that a kernel draws on.

A kernel's machine code holds its helpers and constants, but numba checks only the kernel's own file.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def _source_digest(path: Path) -> str:
    """Of a module, and of every module of the package that it imports, however indirectly."""
    if not path.is_file():
        return ""
    digest = hashlib.sha256(source := path.read_bytes())
    for dots, module, names in RELATIVE_IMPORT.findall(source):
        base = path.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        within = [base / name for name in re.findall(r"\w+", names.decode())] if base.is_dir() else [base]
        for imported in within:
            digest.update(_source_digest(imported.with_suffix(".py")).encode())
    return digest.hexdigest()[:12]


def cached_jit(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, cached if any folder will take it. numba names its files by the qualified name."""
    function.__qualname__ = f"{_source_digest(Path(function.__code__.co_filename))}.{function.__name__}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install with no home
        return numba.njit(**options)(function)
