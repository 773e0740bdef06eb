"""A settings file read as TOML."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..core.errors import XlenskinError
from ..core.text_files import decoded

LARGEST = 1_000_000  # bytes
DEEPEST = 20  # tables and lists within each other
UNREADABLE = "\N{REPLACEMENT CHARACTER}"


def _is_shallow(value: Any, levels: int) -> bool:
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return all(levels > 0 and _is_shallow(part, levels - 1) for part in parts)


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
    too_deep = XlenskinError(f"{path} nests too deeply or has too long a number; correct it.")
    # The parser's time grows as the square of a dotted key's length.
    if any(part.count(".") > 50 * DEEPEST for part in re.split(r"#.*|[,=\n]", text)):
        raise too_deep
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        quoted = " in " + repr(text.split("\n")[int(place[1]) - 1].strip()[:80]) if place else ""
        raise XlenskinError(f"{path} is not valid TOML: {error}{quoted}.") from None
    except (RecursionError, ValueError):
        raise too_deep from None
    if not _is_shallow(tables, DEEPEST):
        raise too_deep
    if found := re.search(f"[^'\"]{{0,80}}{UNREADABLE}[^'\"]{{0,80}}", str(tables)):
        raise XlenskinError(f"{path} is not UTF-8, so {found[0]!r} cannot be read; save it as UTF-8.")
    return tables
