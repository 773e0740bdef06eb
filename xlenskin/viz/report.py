"""A fit's report: a list of parts, each written from the saved fit alone."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.backends.backend_pdf import PdfPages

from ..core.atomic import atomic_path
from ..core.common import XlenskinWarning
from ..core.errors import XlenskinError, explained
from ..core.progress import progress_bar
from ..core.tables import typeset_unit
from ..data.labels import Setup, read_setup
from ..model.model import deflectors
from ..model.stored import model_from_json
from ..results.joint import as_one_fit, part_of, read_ties
from ..results.stored import check_fit
from ..results.summary import grouped, tex_value
from ..results.words import SOURCE, Term, term
from . import channels, curves, kinematics, masses, moments, paper, posteriors, source_maps, spectra
from .document import Document
from .heading import file_of
from .methods import described, methods
from .verdict import verdict, warnings_of

Part = Callable[[Document], None]
MAIN_NUMBERS = [
    "lens_einstein_radius",
    "lens_slope",
    "lens_axis_ratio",
    "shear_strength",
    "disk_inclination",
    "disk_position_angle",
    "disk_systemic_velocity",
    "magnification",
    "v_flat",
    "v_sin_i",
    "mean_dispersion",
    "radial_extent",
]
CORNER_SIDE = 8  # parameters: more would show more pairs, in type too small to read
WARNING_INK = "#a04000"


class Subject(NamedTuple):
    result: xr.Dataset | xr.DataTree
    whole: xr.Dataset  # with the verdict of all
    fits: dict[str, xr.Dataset]  # by observation; an ordinary fit's has no name

    @classmethod
    def of(cls, result: xr.Dataset | xr.DataTree) -> "Subject":
        if isinstance(result, xr.Dataset):
            check_fit(result)
            return cls(result, result, {"": result})
        fits = {tie.name: part_of(result, tie.name) for tie in read_ties(result)}
        return cls(result.root, as_one_fit(result), fits)


def _cells(named: Term, row: pd.Series) -> list[str]:
    note = f" ({row['status']})" if row["status"] in ("fixed", "on bound") else ""
    return [named.words + note, named.tex, tex_value(row), typeset_unit(str(row["unit"])), str(row.name)]


def _table(document: Document, table: pd.DataFrame) -> None:
    if groups := {title: [_cells(*member) for member in own] for title, own in grouped(table).items()}:
        document.table(groups, tex=(False, True, True, False, False))


def _first_page(subject: Subject, posterior: xr.Dataset | None, document: Document) -> None:
    fit = subject.whole
    document.heading((read_setup(fit) or Setup()).object_name or "Report of a lens fit", size=17)
    lensed = bool(deflectors(model_from_json(fit.attrs["model"])))
    parts = "The lens and the source" if lensed else "An unlensed galaxy"
    parts += ", with its disc" * ("radius" in fit.dims)
    data = (described(own) + f" ({name})" * bool(name) for name, own in subject.fits.items())
    document.paragraph(f"{parts}, fitted to {' and '.join(data)}.")
    if files := file_of(subject.result, posterior):
        document.paragraph(f"From {files}.")
    document.heading("Verdict")
    document.paragraph(verdict(fit, posterior), weight="bold")
    document.paragraph(
        f"The reduced χ² is {subject.result['reduced_chi_square'].item():.2f}; a model that matches the data "
        "to within their noise gives about 1. Look at the residuals too, since no check finds every misfit."
    )
    for warning in warnings_of(fit, posterior):
        document.paragraph(warning, indent=0.7, beside="Warning", color=WARNING_INK)
    document.heading("Main numbers")
    origin = (
        "The fit's estimates and 68 % ranges."
        if posterior is None
        else "The posterior's medians and 68 % ranges."
    )
    document.paragraph(f"{origin} They hold as far as the model does.")
    table = (subject.result if posterior is None else posterior).lenskin.summary()
    _table(document, table[table.index.isin(MAIN_NUMBERS) & (lensed | (table.index != "magnification"))])
    document.turn()


def _figure(title: str, caption: str, view: Callable[[], Any], height: float, document: Document) -> None:
    document.need(height + 1.0)
    document.heading(title)
    document.paragraph(caption)
    document.view(view(), height)


def _fit_figures(fit: xr.Dataset) -> Iterator[Part]:
    lines = (
        "The stepped line holds the fitted pixels, and the ring in the corner is the PSF at half maximum. "
        "Any critical curves are drawn on the model, and their caustics on the source."
    )
    if "velocity" not in fit.dims:
        yield partial(_figure, "Maps", lines, partial(channels.channel_maps, fit), 6.5)
    else:
        yield partial(_figure, "Channels", lines, partial(channels.channel_grid, fit, None), 8.5)
        caption = (
            "Data and model are measured on the same voxels. Line widths include the instrument's. The last "
            "row is the model's source, which is mostly its disc; the measured one has a figure of its own."
        )
        yield partial(_figure, "Moments", caption, partial(moments.moment_maps, fit), 8.5)
    if "baseline" in fit.dims:
        caption = "The visibilities and the model, averaged in rings of the uv plane."
        yield partial(_figure, "Amplitudes", caption, partial(curves.amplitudes, fit), 3.0)
    if "radius" in fit.dims:
        caption = "The source in colour, the disc model as contours, and its projected rotation curve dashed."
        yield partial(_figure, "Position-velocity", caption, partial(kinematics.position_velocity, fit), 3.0)
        caption = "Beyond the edge of the light, a curve is only its formula carried on."
        yield partial(_figure, "Rotation and dispersion", caption, partial(curves.curves, fit), 3.0)
    if "velocity_departure" in fit:
        caption = "The source's velocity and dispersion, less those of the smooth disc."
        yield partial(_figure, "Departures from the disc", caption, partial(moments.departure_maps, fit), 5.5)
    if "convergence_departure" in fit:
        caption = (
            "Smooth corrections to the lens, as convergence, along the arcs. The line is the critical curve."
        )
        yield partial(
            _figure, "Departures from the lens", caption, partial(moments.convergence_map, fit), 3.0
        )


def _source_maps(result: xr.Dataset | xr.DataTree, document: Document) -> None:
    title = "The source, as measured"
    try:
        with warnings.catch_warnings(action="ignore", category=XlenskinWarning):  # the masses' part has them
            maps = source_maps.maps_of(result)
    except Exception as error:  # as for the masses
        document.heading(title)
        return document.paragraph(f"It could not be mapped. {explained(error)}")
    return _figure(title, source_maps.caption(maps), partial(source_maps.source_maps, maps), 4.5, document)


def _methods(subject: Subject, posterior: xr.Dataset | None, document: Document) -> None:
    document.need(4.0)
    document.heading("Methods")
    for paragraph in methods(subject.whole, subject.fits, posterior):
        document.paragraph(paragraph)


def _masses(fit: xr.Dataset, sampled: bool, document: Document) -> None:
    title = "Masses, sizes and fluxes"
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", XlenskinWarning)
            numbers = fit["data"].lenskin.derive(fit)
    except Exception as error:  # such as a user's own deflector, whose code no file holds
        document.heading(title)
        return document.paragraph(f"These could not be derived. {explained(error)}")
    document.need(5.0 if "radius" in numbers.dims else 2.0)
    document.heading(title)
    if sampled:
        document.paragraph("These are derived from the fit, not from the posterior.")
    for doubt in dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, XlenskinWarning)):
        document.paragraph(doubt, indent=0.7, beside="Warning", color=WARNING_INK)
    if "radius" in numbers.dims:
        document.paragraph(
            "The circular velocity is corrected for pressure support. Masses assume a sphere; the dynamical "
            "mass is that within twice the half-light radius."
        )
        document.view(masses.masses(numbers), 3.0)
    if "spectrum" in numbers:
        document.need(3.6)
        document.paragraph("The source's own spectrum, and how the magnification changes across the line.")
        document.view(spectra.spectrum(numbers), 3.0)
    if "einstein_radius" in numbers:
        document.paragraph(
            "The whole lens's Einstein radius is that of the circle in which the mean convergence of all the "
            "deflectors is 1. It differs from the main lens's parameter by their mass and its ellipticity."
        )
    return _table(document, numbers.lenskin.summary().drop("magnification"))  # the fit has its own


def _posterior_figures(posterior: xr.Dataset) -> Iterator[Part]:
    if "radius" in posterior.dims:
        caption = "The median, and the bands that hold 68 % and 95 % of the draws."
        yield partial(_figure, "Posterior curves", caption, partial(curves.curves, posterior), 3.0)
    names = [name for name in posterior.attrs["parameters"].split() if term(name).group != SOURCE]
    for first in range(0, len(names), CORNER_SIDE):
        shown = names[first : first + CORNER_SIDE]
        caption = "The regions hold 68 % and 95 % of the draws."
        view = partial(posteriors.corner, posterior, shown)
        yield partial(_figure, "Corner plot", caption, view, min(1.5 + len(shown), 7.0))


def _all_numbers(title: str, result: xr.Dataset | xr.DataTree, document: Document) -> None:
    table = result.lenskin.summary()
    document.need(min(0.18 * len(table) + 1.3, 9.0))
    document.heading(title)
    _table(document, table)


def _listed(numbers: Any) -> str:
    return ", ".join(f"{number:.3g}" for number in np.ravel(numbers))


def _left_out(fit: xr.Dataset) -> str | None:
    if "masked_x" not in fit:
        return None
    places = zip(fit["masked_x"].values, fit["masked_y"].values, strict=True)
    return "other emission, at " + ", ".join(f"({x:.2f}″, {y:.2f}″)" for x, y in places)


def _noise_level(fit: xr.Dataset) -> str:
    factor = np.unique(np.round(fit.attrs.get("noise_factor", 1.0), 2))
    ends = factor[[0, -1]] if factor.size > 1 else factor
    return (
        "as stated" if (factor == 1).all() else f"the stated one times {_listed(ends).replace(', ', ' to ')}"
    )


def _assumptions(fit: xr.Dataset, document: Document) -> None:
    setup = read_setup(fit) or Setup()
    rows = {
        "Unit": typeset_unit(fit["data"].attrs.get("units") or "") or "not given",
        "Line": setup.line,
        "Redshift": setup.redshift,
        "PSF": setup.psf,
        "Resolving power": setup.resolving_power,
        "Noise": setup.noise_origin,
        "Fitted pixels": int(fit["fitted_pixels"].sum()),
        "Left out": _left_out(fit),
        "Pixels' noise": "correlated, as measured" if fit.attrs["correlated_noise"] else "independent",
        "Noise level": _noise_level(fit),
        "Channels": "smoothed by " + _listed(fit.attrs["spectral_response"])
        if "spectral_response" in fit.attrs
        else None,
        "The file": "; ".join(filter(None, str(fit["observation"].attrs.get("reading", "")).splitlines()))
        or None,
        "Cosmology": fit.attrs.get("cosmology"),
        "Model": model_from_json(fit.attrs["model"]),
    }
    for title in ("options", "versions"):
        given = json.loads(fit.attrs[title]).items()
        rows[title.capitalize()] = ", ".join(f"{k}={value}" for k, value in given if value is not None)
    document.need(4.0)
    document.heading("What was assumed")
    for title, value in rows.items():
        if value is not None:
            document.paragraph(str(value), size=8.5, indent=1.2, beside=title)


def _about(name: str, part: Part, document: Document) -> None:
    document.topic = name
    part(document)
    document.topic = ""


def parts(subject: Subject, posterior: xr.Dataset | None) -> list[Part]:
    found: list[Part] = [partial(_first_page, subject, posterior)]
    for name, fit in subject.fits.items():
        mapped = partial(
            _source_maps, subject.result.children[name] if isinstance(subject.result, xr.DataTree) else fit
        )
        own: list[Part] = [*_fit_figures(fit), mapped, partial(_masses, fit, posterior is not None)]
        found += [partial(_about, name, part) for part in own]
    if posterior is not None:
        found += [*_posterior_figures(posterior), partial(_all_numbers, "The posterior in full", posterior)]
    found += [partial(_all_numbers, "The fit in full", subject.result), partial(_methods, subject, posterior)]
    return found + [partial(_about, name, partial(_assumptions, fit)) for name, fit in subject.fits.items()]


def write(
    result: xr.Dataset | xr.DataTree,
    posterior: xr.Dataset | None,
    path: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    fit = (subject := Subject.of(result)).whole
    if posterior is not None:
        posteriors.check_pair(fit, posterior)
    if Path(path).suffix.lower() != ".pdf":
        raise XlenskinError(f"The report is a PDF, so {path} must end in .pdf.")
    with (
        atomic_path(path, overwrite=overwrite) as temporary,
        matplotlib.rc_context(paper.SETTINGS | paper.SAVING),
        PdfPages(temporary) as pdf,
        progress_bar("Reporting") as bar,
    ):
        document = Document(pdf, (read_setup(fit) or Setup()).object_name or "xlenskin")
        for k, part in enumerate(listed := parts(subject, posterior)):
            bar.reach(k / len(listed), f"page {pdf.get_pagecount() + 1}")
            part(document)
        document.turn()
