"""A table in delimited text, as spreadsheets and people save it."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator

from ..core.errors import XlenskinError
from ..core.unit_text import readings

DELIMITERS = ",;\t| "
PREAMBLE = 500  # lines that may stand above the header
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A number by its decimal mark, with or without a mark between its thousands.
NOTATIONS = {
    mark: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{other}\s'’]\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
Line = tuple[int, list[str]]  # its number, and its cells


def _lines(text: str, delimiter: str, first: int = 0) -> Iterator[Line]:
    """Without those that hold nothing, or only rules."""
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(cell.strip().strip("-=`") for cell in cells):
            yield first + reader.line_num, [cell.replace("\N{NO-BREAK SPACE}", " ").strip() for cell in cells]


def _header(lines: list[str], is_known: Callable[[str], bool]) -> tuple[int, str, list[str]]:
    """The line and the delimiter that give the most known headings. A header may be a comment."""
    best, found = (0, False), (0, ",", [""])
    for (k, line), delimiter in itertools.product(enumerate(lines[:PREAMBLE]), DELIMITERS):
        for _, headings in _lines(line.lstrip("#"), delimiter):
            if (worth := (len(set(filter(is_known, headings))), not line.startswith("#"))) > best:
                best, found = worth, (k, delimiter, headings)
    return found


def _in_ascii(cell: str) -> str:
    """Superscripts are left alone: 10⁹ is not 109."""
    return cell.translate(FULL_WIDTH).replace("−", "-")


def _marks(cell: str) -> set[str]:
    """The decimal marks under which a cell is a number."""
    cell = _in_ascii(cell)
    return {mark for mark, form in NOTATIONS.items() if re.search(r"\d", cell) and form.fullmatch(cell)}


def plain_numbers(cells: list[list[str]]) -> Callable[[str], str]:
    """What rewrites a number as Python reads it. "3,400" stays if no other cell shows what its comma is."""
    shown = {mark for row in cells for cell in row if len(marks := _marks(cell)) == 1 for mark in marks}

    def plain(cell: str) -> str:
        if len(marks := _marks(cell)) == 2:
            marks = shown if len(shown) == 1 else set() if "," in cell else {"."}
        if not marks:
            return cell
        (mark,) = marks
        return re.sub(rf"[^-+\deE{mark}]", "", _in_ascii(cell)).replace(mark, ".")

    return plain


def _holds_units(cells: list[str]) -> bool:
    units = [cell.strip("[]()") for cell in cells]
    return not units[0].strip("-") and all(
        not unit.strip("-") or re.fullmatch(r"[hd]:m:s", unit) or (not unit[0].isdigit() and readings(unit))
        for unit in units
    )


def read_delimited(text: str, is_known: Callable[[str], bool]) -> tuple[list[str], list[Line]]:
    """The headings and the rows. Units on a line of their own join their headings."""
    lines = text.split("\n")
    try:
        start, delimiter, headings = _header(lines, is_known)
        rows = list(_lines("\n".join(lines[start + 1 :]), delimiter, start + 1))
    except csv.Error as error:
        raise XlenskinError(f"It is no table ({error}); look for a quote that is not closed.") from None
    rows = [(k, cells) for k, cells in rows if not cells[0].startswith("#") and cells != headings]
    for number, cells in rows:
        is_short = delimiter == " " and len(cells) < len(headings)  # nothing shows which cell is missing
        if is_short or any(cells[len(headings) :]):
            raise XlenskinError(
                f"Line {number} has {len(cells)} cells, and the header {len(headings)}. Put quotes around "
                f"any cell that holds a {delimiter!r}, and write nan in an empty one."
            )
        cells[:] = (cells + [""] * len(headings))[: len(headings)]
    if rows and _holds_units(rows[0][1]):
        units = (cell.strip("[]()-") for cell in rows.pop(0)[1])
        headings = [f"{name} [{unit}]" if unit else name for name, unit in zip(headings, units, strict=True)]
    return headings, rows
