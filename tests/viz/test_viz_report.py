"""The report, read back as text; and figures for a journal."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from pypdf import PdfReader

from _xlenskin_cli import main
from xlenskin.core.common import as_positive
from xlenskin.data.labels import with_setup
from xlenskin.results import quantities
from xlenskin.viz.document import Document

DATA = Path(__file__).parents[1] / "data"
MARKUP = r"<b>$\alpha_{1$</b> 100% #1"
OF_A_DISC = ["Channels", "Moments", "Position-velocity", "Rotation and dispersion", "Dynamical mass"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pages(path="report.pdf"):
    return [" ".join(page.extract_text().split()) for page in PdfReader(path).pages]


def font_types(path):
    fonts = (font for page in PdfReader(path).pages for font in page["/Resources"]["/Font"].values())
    return {font.get_object()["/Subtype"] for font in fonts}


def test_a_cubes_report_with_its_posterior_and_a_headers_markup(small_results):
    fit = small_results["fit"].assign(convergence_departure=small_results["fit"]["fitted_pixels"] * -0.01)
    with_setup(fit, object_name=MARKUP).assign_attrs(warnings=MARKUP).to_netcdf("fit.nc")
    small_results["posterior"].to_netcdf("posterior.nc")
    assert main(["report", "fit.nc", "--posterior", "posterior.nc"]) == 0
    first, *rest = pages()
    assert first.count(MARKUP) == 3  # the title, the warning and the footer
    for words in ("to read before you use its numbers", "v_sin_i", "magnification", "fit.nc, posterior.nc"):
        assert words in first
    for words in (*OF_A_DISC, "Rings", "Departures from the disc", "Corner plot", "What was assumed"):
        assert words in " ".join(rest)
    for words in ("Departures from the lens", "The source, as measured", "De-lensed", "To cite: xlenskin"):
        assert words in " ".join(rest)
    assert "could not" not in " ".join(rest)
    assert font_types("report.pdf") == {"/Type0"}


@pytest.mark.parametrize(
    ("name", "kind", "parts"),
    [
        ("moment-fit-1", "an image", ["Maps", "Half-light"]),
        ("visibility-fit-1", "visibilities", ["Amplitudes"]),
    ],
)
def test_old_files_of_other_data_have_reports(name, kind, parts):
    shutil.copy(DATA / f"{name}.nc", "fit.nc")
    Path("report.pdf").write_text("mine")
    assert main(["report", "fit.nc"]) == 1
    assert Path("report.pdf").read_text() == "mine"
    assert main(["report", "fit.nc", "--overwrite"]) == 0
    first, *rest = pages()
    assert f"fitted to {kind}" in first
    assert [part for part in parts if part not in " ".join(rest)] == []


def test_no_cell_of_a_table_prints_over_another():
    skewed = r"$(6.3^{+34.6}_{-5.6}) \times 10^{6}$"
    row = ["Regularisation, brightness (a long name for the stars)", r"$\lambda_{\Sigma}$", skewed]
    row += ["M☉ K⁻¹ km⁻¹ s pc⁻²", "a_long_name_for_the_stars_source_brightness_lambda"]
    document = Document(None, "")
    document.table({"Source": [row] * 3, "Derived": [row]}, (False, True, True, False, False))
    document._figure.set_dpi(600)  # or hinting widens the letters
    boxes = [text.get_window_extent() for text in document._figure.texts]
    assert len(boxes) == 22
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert max(box.x1 for box in boxes) < document._figure.bbox.x1 - 300


def test_a_joint_fits_report_covers_each_observation():
    assert main(["report", str(DATA / "joint-1.nc")]) == 0
    first, *rest = pages()
    assert "(gas) and an image" in first
    for words in ("Channels: gas", "Maps: stars", "stars_offset_x", "What was assumed: stars"):
        assert words in " ".join(rest)
    assert "could not be derived" not in " ".join(rest)


def test_masses_that_cannot_be_derived_cost_only_their_section(monkeypatch):
    fit = xr.load_dataset(DATA / "moment-fit-1.nc").assign_attrs(converged=0)
    monkeypatch.setattr(quantities, "derive", lambda *_: as_positive(-1, "", "size"))
    fit.lenskin.report("report.pdf")
    assert "did not converge" in pages()[0]
    assert "These could not be derived. size" in " ".join(pages())


@pytest.mark.parametrize(("columns", "inches"), [(1, 3.3), (2, 7.0)])
def test_a_figure_has_a_columns_width_shared_labels_and_truetype_fonts(mock_fit, columns, inches):
    mock_fit.lenskin.figure("channel_grid", columns=columns, velocities=[-90, 0, 90]).savefig("grid.pdf")
    assert float(PdfReader("grid.pdf").pages[0].mediabox.width) == pytest.approx(72 * inches)
    assert font_types("grid.pdf") == {"/Type0"}
    (text,) = pages("grid.pdf")
    assert text.count("Source x") == 1
    assert "kpc" in text


def test_measured_rings_are_drawn_at_their_values(mock_fit):
    for panel, name in zip(mock_fit.lenskin.curves(), ("ring_velocity", "ring_dispersion"), strict=True):
        bars, points = list(panel)[-2:]
        assert points.array([0, 1]) == pytest.approx(np.c_[mock_fit["ring_radius"], mock_fit[name]])
        ends = bars.dimension_values(1)
        assert np.diff(ends[np.isfinite(ends)])[::2] == pytest.approx(2 * mock_fit[f"{name}_error"].values)
