"""A result's numbers as a table."""

import html
import io
import itertools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.atomic import atomic_path
from ..core.errors import XlenskinError
from ..core.tables import as_text, latex_number, latex_text, printable
from ..core.units import parsed_unit
from .stored import check_fit
from .words import GROUPS, Term, term

DERIVED = (
    "kappa_0",
    "magnification",
    "v_flat",
    "v_sin_i",
    "mean_dispersion",
    "radial_extent",
    "reduced_chi_square",
    "log_evidence",
)
COLUMNS = ["estimate", "error", "unit", "status"]
FORMATS = {".tex": "ascii.latex", ".ecsv": "ascii.ecsv"}


class Summary(pd.DataFrame):
    """A DataFrame that holds every digit, and shows its rows in groups, rounded to their errors."""

    @property
    def _constructor(self) -> type:
        return Summary

    def __repr__(self) -> str:
        if not (groups := grouped(self)):
            return pd.DataFrame(self).to_string()
        shown = _shown(groups, str).rename(index=printable).map(printable)
        width = int(shown["quantity"].str.len().max())
        text = shown.to_string(formatters={"quantity": lambda words: words.ljust(width)})
        header, *rows = text.replace("quantity".rjust(width), " " * width, 1).splitlines()
        lines, remaining = [f"  {header}"], iter(rows)
        for title, members in groups.items():
            lines += [title, *(f"  {row}" for row in itertools.islice(remaining, len(members)))]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        if not (groups := grouped(self)):
            return pd.DataFrame(self).to_html()
        shown = _shown(groups, lambda named: named.html)
        columns = [name for name in shown if name != "quantity"]
        lines = [_html_row("th", ["", *(html.escape(str(name)) for name in columns), "name"])]
        remaining = shown.iterrows()
        for title, members in groups.items():
            lines.append(_html_row("th", [title, *[""] * (len(columns) + 1)]))
            for name, row in itertools.islice(remaining, len(members)):
                cells = [html.escape(str(cell)) for cell in (*row[columns], name)]
                lines.append(_html_row("td", [row["quantity"], *cells[:-1], f"<code>{cells[-1]}</code>"]))
        return f"<table>{''.join(lines)}</table>"

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the table through astropy, for a paper or for a program.

        Parameters
        ----------
        path : str or path
            Ending in ".tex" for a LaTeX table in words and symbols, rounded to the errors; or in ".ecsv"
            for one with the parameters' names and every digit.
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> table = fit.lenskin.summary()
        >>> table.write("parameters.ecsv")
        >>> table[table["status"] != "fixed"].write("parameters.tex")
        """
        from astropy.table import Table

        if (suffix := Path(path).suffix.lower()) not in FORMATS:
            raise XlenskinError(f"{path} must end in {' or '.join(FORMATS)}, which says its format.")
        if suffix == ".ecsv":
            columns = {"name": self.index.tolist()} | {str(k): self[k].tolist() for k in self}
            table, options = Table(columns), {}
        elif groups := grouped(self):
            table = Table(rows=_latex_rows(groups), names=["Quantity", "Symbol", "Value", "Unit"])
            rules = dict.fromkeys(("header_start", "header_end", "data_end"), r"\hline")
            options = {"latexdict": rules | {"col_align": "llrl"}}
        else:
            raise XlenskinError("A LaTeX table needs rows, and the columns estimate and error; keep those.")
        table.write(text := io.StringIO(), format=FORMATS[suffix], **options)
        with atomic_path(path, overwrite=overwrite) as temporary:
            temporary.write_text(text.getvalue(), encoding="utf-8")


Groups = dict[str, list[tuple[Term, pd.Series]]]


def grouped(table: pd.DataFrame) -> Groups:
    """The rows under their headings. Empty if the table has been reshaped into something else."""
    if not {"estimate", "error"} <= set(table.columns):
        return {}
    rows = [
        (term(name, derived=row.get("status") == "derived"), row)
        for name, row in pd.DataFrame(table).iterrows()
    ]
    groups = {title: [pair for pair in rows if pair[0].group == title] for title in GROUPS}
    return {title: members for title, members in groups.items() if members}


def _shown(groups: Groups, spelt: Callable[[Term], str]) -> pd.DataFrame:
    terms, rows = zip(*itertools.chain(*groups.values()), strict=True)
    table = as_text(pd.DataFrame(list(rows)).infer_objects()).drop(columns="quantity", errors="ignore")
    table.insert(0, "quantity", list(map(spelt, terms)))
    return table


def _html_row(tag: str, cells: list[str]) -> str:
    sides = ["left", *["right"] * (len(cells) - 2), "left"]
    parts = (f'<{tag} style="text-align: {s}">{c}</{tag}>' for s, c in zip(sides, cells, strict=True))
    return f"<tr>{''.join(parts)}</tr>"


def tex_value(row: pd.Series) -> str:
    """The estimate with its error; a posterior's has one for each side."""
    value, error = row["estimate"], row["error"]
    text = latex_number(value, error)
    if error > 0 and {"16%", "84%"} <= set(row.index):
        above, below = (latex_number(abs(row[end] - value), error) for end in ("84%", "16%"))
        text = f"{{{text}}}^{{+{above}}}_{{-{below}}}"
    elif error > 0:
        text += rf" \pm {latex_number(error, error)}"
    return f"${text}$" if text else ""


def _latex_unit(text: str) -> str:
    unit = None if text in ("arcsec", "deg") else parsed_unit(text)  # alone, their signs are easily missed
    return latex_text(text) if unit is None else unit.to_string("latex_inline")


def _latex_rows(groups: Groups) -> list[list[str]]:
    rows = []
    for title, members in groups.items():
        rows.append([rf"\textit{{{title}}}", "", "", ""])
        for named, row in members:
            note = f" ({row['status']})" if row.get("status") in ("fixed", "on bound") else ""
            words = rf"\quad {latex_text(named.words)}{note}"
            rows.append([words, named.tex, tex_value(row), _latex_unit(row.get("unit", ""))])
    return rows


def _derived_rows(result: xr.Dataset, names: Any) -> dict[str, tuple[Any, ...]]:
    return {
        name: (
            float(result[name]),
            float(result.get(f"{name}_error", float("nan"))),
            result[name].attrs.get("units", ""),
            "derived",
        )
        for name in names
        if name in result
    }


def _table(rows: dict[str, tuple[Any, ...]]) -> Summary:
    return Summary(list(rows.values()), index=list(rows), columns=COLUMNS)


def fit_rows(fit: xr.Dataset) -> Summary:
    priors, bound, rows = json.loads(fit.attrs["priors"]), fit.attrs["on_bound"].split(), {}
    for name, *columns in zip(*(fit[k].values for k in ("parameter", *COLUMNS[:3])), strict=True):
        rows[str(name)] = (
            *(np.asarray(value).item() for value in columns),
            "on bound" if name in bound else "free" if name in priors else "fixed",
        )
    measured = [k for k, part in fit.items() if not part.ndim and f"{k}_error" in fit]
    return _table(rows | _derived_rows(fit, [name for name in (*DERIVED, *measured) if name not in rows]))


def summary(result: xr.Dataset) -> Summary:
    if result.attrs.get("xlenskin_result") in ("derived", "disk check"):
        scalars = [str(name) for name, part in result.items() if not part.ndim]
        return _table(_derived_rows(result, [name for name in scalars if not name.endswith("_error")]))
    check_fit(result)
    return fit_rows(result)
