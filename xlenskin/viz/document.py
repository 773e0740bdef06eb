"""Headings, paragraphs, tables and views, flowed down the pages of a PDF."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from ..core.tables import printable
from .paper import WIDTHS, PaperFigure, Sheet

PAGE = 8.27, 11.0  # inches: as wide as A4 and as tall as Letter, so that it prints on both
WIDTH, MARGIN = WIDTHS[2], 0.65
LETTERS = 122  # to an inch, times the type's size in points: fewer wastes paper, more risks the margin
GUTTER, LEADING = 1.3, 0.35  # between a table's columns and its rows, against the type's size


def _extent(text: str, is_tex: bool) -> tuple[float, float, float]:
    """Its width, and its reach above and below the baseline, against the type's size."""
    font = FontProperties(size=1)
    width, height, depth = (
        text_to_path.get_text_width_height_descent(text, font, is_tex) if text else (0, 0, 0)
    )
    return width, max(height - depth, 0.85), max(depth, 0.25)


class Document:
    def __init__(self, pdf: PdfPages, footer: str) -> None:
        self._pdf, self._footer = pdf, textwrap.shorten(printable(footer), 100, placeholder="…")
        self._figure, self._top = PaperFigure(figsize=PAGE), MARGIN
        self.topic = ""  # added to each heading

    def _put(self, x: float, text: str, **look: Any) -> None:
        place = ((PAGE[0] - WIDTH) / 2 + x) / PAGE[0], 1 - self._top / PAGE[1]
        self._figure.text(*place, text, **look)

    def turn(self) -> None:
        """End the page, if anything is on it."""
        if self._top > MARGIN:
            self._top = PAGE[1] - MARGIN / 2
            self._put(0, self._footer, size=7, color="grey")
            self._put(WIDTH, str(self._pdf.get_pagecount() + 1), size=7, color="grey", ha="right")
            self._pdf.savefig(self._figure)
            self._figure, self._top = PaperFigure(figsize=PAGE), MARGIN

    def need(self, height: float) -> None:
        if self._top + height > PAGE[1] - MARGIN:
            self.turn()

    def _line(self, size: float) -> None:
        self.need(height := 1.45 * size / 72)
        self._top += height

    def paragraph(
        self, text: str, *, size: float = 9, indent: float = 0.0, beside: str = "", **look: Any
    ) -> None:
        """`beside` stands in the indent."""
        for k, line in enumerate(textwrap.wrap(printable(text), int((WIDTH - indent) * LETTERS / size))):
            self._line(size)
            self._put(indent, line, size=size, **look)
            if beside and not k:
                self._put(0, printable(beside), size=size, **look)
        self._top += 0.04

    def heading(self, text: str, *, size: float = 12) -> None:
        self.need(0.8)
        self._top += 0.14
        self.paragraph(f"{text}: {self.topic}" if self.topic else text, size=size)

    def table(
        self, groups: Mapping[str, Sequence[Sequence[str]]], tex: Sequence[bool], size: float = 8
    ) -> None:
        """Rows under their titles. The columns marked in `tex` hold TeX of our own.

        Every cell is measured, so that none prints over another.
        """
        rows = {title: [[printable(cell) for cell in row] for row in own] for title, own in groups.items()}
        extents = {
            title: np.array([list(map(_extent, row, tex)) for row in own]) for title, own in rows.items()
        }
        widths = np.max([extent[..., 0].max(axis=0) for extent in extents.values()], axis=0) + GUTTER
        size = min(size, 72 * WIDTH / widths.sum())
        lefts = (GUTTER + np.cumsum(widths) - widths) * size / 72
        for title, own in rows.items():
            self.need(0.5)
            self._line(size + 0.5)
            self._put(0, printable(title), size=size + 0.5, weight="bold")
            self._top += 0.25 * size / 72
            for row, extent in zip(own, extents[title], strict=True):
                _, above, below = extent.max(axis=0) * size / 72
                self.need(step := above + LEADING * size / 72)
                self._top += step
                for left, cell, is_tex in zip(lefts, row, tex, strict=True):
                    self._put(left, cell, size=size, parse_math=is_tex)
                self._top += below

    def view(self, view: Any, height: float) -> None:
        """At most this tall."""
        self.need(height)
        sheet = Sheet(self._figure, view, (WIDTH, height), None)
        sheet.place(self._top + 0.05)
        self._top += sheet.taken[1] + 0.1
