"""The top of every page: what is shown, and how far it can be trusted."""

import html
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr
from bokeh import models

from ..data.labels import Setup, read_setup
from . import layout
from .verdict import verdict, warnings_of

HEADING_STYLE = """
:host {width: 100%; overflow-wrap: anywhere}
.bk-clearfix {display: block !important}
summary {cursor: pointer}
.verdict {font-weight: bold; color: #006b4e}
.doubtful {color: #a04000}
.warning {margin-top: 3px; padding: 2px 8px; border-left: 4px solid #D55E00; background: #fdf0e3}
"""


def name_of(labelled: xr.Dataset | xr.DataArray) -> str:
    return (read_setup(labelled) or Setup()).object_name or "xlenskin"


def file_of(*results: Any) -> str:
    """The names of the files that they were loaded from, as xarray records them."""
    sources = (result.encoding.get("source") for result in results if result is not None)
    return ", ".join(Path(source).name for source in sources if isinstance(source, str))


def heading(
    labelled: xr.Dataset | xr.DataArray,
    posterior: xr.Dataset | None = None,
    file: str = "",
    words: Callable[[str], str] = str,
) -> models.Div:
    """The object, its line, the verdict and every warning. All of it comes from a file, so all is escaped."""
    setup = read_setup(labelled) or Setup()
    line = f"{setup.line} at z = {setup.redshift:g}" if setup.line and setup.redshift is not None else ""
    parts = [f"<b style='font-size: 1.3em'>{html.escape(name_of(labelled))}</b>"]
    parts += [f"<span>{html.escape(text)}</span>" for text in (line, file or file_of(labelled, posterior))]
    warnings = warnings_of(labelled, posterior)
    if "converged" in labelled.attrs:
        results = (result for result in (labelled, posterior) if result is not None)
        doubtful = bool(warnings) or not all(result.attrs["converged"] for result in results)
        parts.append(f"<span class='verdict{' doubtful' * doubtful}'>{verdict(labelled, posterior)}</span>")
    text = " &nbsp; ".join(parts)
    if warnings:
        notes = "".join(
            f"<div class='warning'>Warning: {html.escape(words(line))}</div>" for line in warnings
        )
        text = f"<details open><summary title='Fold or show the warnings'>{text}</summary>{notes}</details>"
    sheets = [HEADING_STYLE, *layout.css(flex="none", max_width="calc(100% - 20px)", max_height="none")]
    return models.Div(text=text, disable_math=True, css_classes=["heading"], stylesheets=sheets)
