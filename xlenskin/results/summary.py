"""A result's numbers as a table."""

import html
import io
import itertools
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..core.atomic import atomic_path
from ..core.errors import XlenskinError
from ..core.tables import for_console, latex_text, printable, rounded, typeset, typeset_unit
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
ENDS = {"low": "16%", "high": "84%"}  # of the 68 % interval, and what a posterior's table calls them
FORMATS = {".tex": "ascii.latex", ".ecsv": "ascii.ecsv"}


class Summary(pd.DataFrame):
    """A DataFrame that holds every digit, and shows its rows in groups, rounded to their errors."""

    @property
    def _constructor(self) -> type:
        return Summary

    def __repr__(self) -> str:
        if not (groups := grouped(self)):
            return pd.DataFrame(self).to_string()
        shown = _shown(groups, str).rename(index=printable).map(printable).map(for_console)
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
            options = {
                "latexdict": rules
                | {"col_align": "llrl", "preamble": r"\centering\renewcommand{\arraystretch}{1.2}"}
            }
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


def value_of(row: pd.Series, *, tex: bool = False) -> str:
    """A row's estimate, with its error or with the two sides of a skewed interval."""
    low, high = (row.get(end, row.get(quantile, math.nan)) for end, quantile in ENDS.items())
    return typeset(row["estimate"], row["error"], low=low, high=high, tex=tex)


def tex_value(row: pd.Series) -> str:
    return value_of(row, tex=True)


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """The estimate and its error become one column. Any other number is rounded by its row's error."""
    text = table.drop(columns=["value", *COLUMNS[:2], *ENDS, *ENDS.values()], errors="ignore")
    numbers = {k: list(map(rounded, table[k], table["error"])) for k in text.select_dtypes("number")}
    text = pd.DataFrame(text).astype(object)
    for name, column in numbers.items():
        text[name] = column
    if "unit" in text:
        text["unit"] = [typeset_unit(str(unit)) for unit in text["unit"]]
    text.insert(0, "value", [value_of(row) for _, row in table.iterrows()])
    return text


def _latex_rows(groups: Groups) -> list[list[str]]:
    rows = []
    for title, members in groups.items():
        rows.append([rf"\textit{{{title}}}", "", "", ""])
        for named, row in members:
            note = f" ({row['status']})" if row.get("status") in ("fixed", "on bound") else ""
            words = rf"\quad {latex_text(named.words)}{note}"
            rows.append([words, named.tex, tex_value(row), typeset_unit(row.get("unit", ""), tex=True)])
    return rows


Rows = dict[str, dict[str, Any]]


def _derived_rows(result: xr.Dataset, names: Any) -> Rows:
    return {
        name: {
            "estimate": float(result[name]),
            "unit": result[name].attrs.get("units", ""),
            "status": "derived",
            **{k: float(result[f"{name}_{k}"]) for k in ("error", *ENDS) if f"{name}_{k}" in result},
        }
        for name in names
        if name in result
    }


def _table(rows: Rows) -> Summary:
    ends = [end for end in ENDS if any(end in row for row in rows.values())]
    return Summary(list(rows.values()), index=list(rows), columns=COLUMNS + ends)


def fit_rows(fit: xr.Dataset) -> Summary:
    priors, bound, rows = json.loads(fit.attrs["priors"]), fit.attrs["on_bound"].split(), {}
    columns = {k: fit[k].values.tolist() for k in (*COLUMNS[:3], *ENDS) if k in fit}
    for k, name in enumerate(map(str, fit["parameter"].values)):
        status = "on bound" if name in bound else "free" if name in priors else "fixed"
        rows[name] = {column: values[k] for column, values in columns.items()} | {"status": status}
    measured = [k for k, part in fit.items() if not part.ndim and f"{k}_error" in fit]
    return _table(rows | _derived_rows(fit, [name for name in (*DERIVED, *measured) if name not in rows]))


def summary(result: xr.Dataset) -> Summary:
    if result.attrs.get("xlenskin_result") in ("derived", "disk check"):
        scalars = [str(name) for name, part in result.items() if not part.ndim]
        attached = {f"{name}_{k}" for name in scalars for k in ("error", *ENDS)}
        return _table(_derived_rows(result, [name for name in scalars if name not in attached]))
    check_fit(result)
    return fit_rows(result)
