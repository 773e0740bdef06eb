"""A settings file read as TOML."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..core.errors import XlenskinError
from ..core.text_files import decoded

LARGEST = 1_000_000  # bytes
UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def read_toml(path: Path) -> dict[str, Any]:
    """With any byte-order mark and line ends. A legacy code page passes in comments, and nowhere else."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no settings file {path}; check its name.")
    with path.open("rb") as file:
        content = file.read(LARGEST + 1)
    if len(content) > LARGEST or "\0" in (text := decoded(content)):
        raise XlenskinError(
            f"{path} is not a settings file; give a TOML file, saved as UTF-8 and under 1 MB."
        )
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        quoted = " in " + repr(text.split("\n")[int(place[1]) - 1].strip()[:80]) if place else ""
        raise XlenskinError(f"{path} is not valid TOML: {error}{quoted}.") from None
    except (RecursionError, ValueError):
        raise XlenskinError(f"{path} nests too deeply or has too long a number; correct it.") from None
    if found := re.search(f"[^'\"]{{0,80}}{UNREADABLE}[^'\"]{{0,80}}", str(tables)):
        raise XlenskinError(f"{path} is not UTF-8, so {found[0]!r} cannot be read; save it as UTF-8.")
    return tables
