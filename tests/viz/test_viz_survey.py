"""A survey's sheet of pictures, and its dashboard in a browser."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from browsing import NAME, place_of, press, served, visit
from pypdf import PdfReader

from _xlenskin_cli import main
from xlenskin.surveys.folder import file_stem

PLOTTED = (
    "name => Array.from(Bokeh.documents[0].get_model_by_name('scatter').renderers[0].data_source.data[name])"
)


@pytest.fixture(scope="module")
def saved(mock_fit, tmp_path_factory):
    """The stored table, moved to another folder, with a fit for its one good row."""
    folder = tmp_path_factory.mktemp("survey")
    table = xr.load_dataset(Path(__file__).parents[1] / "data" / "survey-1.nc").drop_encoding()
    table.assign_coords(galaxy=["lost", NAME, "wrong", "noise"]).to_netcdf(folder / "survey.nc")
    (folder / "galaxies").mkdir()
    mock_fit.to_netcdf(folder / "galaxies" / f"{file_stem(NAME)}.nc")
    return folder / "survey.nc"


def test_the_sheet_has_pictures_or_a_reason_for_each_galaxy(saved, tmp_path, capsys):
    assert main(["report", str(saved), "-o", str(tmp_path / "sheet.pdf")]) == 0
    (page,) = PdfReader(tmp_path / "sheet.pdf").pages
    text = " ".join(page.extract_text().split())
    for words in (NAME, "i = 55.5 ± 1.8 deg", "wrong (failed)", "There is no file lost.fits"):
        assert words in text
    assert len(page.images) == 5
    assert main(["info", str(saved)]) == 0
    assert "1 of 4 galaxies were fitted" in capsys.readouterr().out


def test_a_row_or_a_point_leads_to_the_galaxys_pages(browser, saved):
    table = xr.load_dataset(saved)
    with served(saved) as server:
        page, errors = visit(browser, server.stdout.readline().split()[1])
        page.get_by_label("Across").select_option("inclination")
        np.testing.assert_allclose(np.array(page.evaluate(PLOTTED, "_x_high"), float), table.inclination_high)
        page.get_by_text("wrong", exact=True).click()
        page.locator(".strip img").wait_for()
        assert page.get_by_role("button", name="Open its pages").is_disabled()
        page.mouse.click(*place_of(page, "scatter", float(table.inclination[1]), float(table.dispersion[1])))
        press(page, "Open its pages")
        page.get_by_role("button", name="Curves", exact=True).wait_for()
        press(page, "Back to the survey")
        page.get_by_text(NAME, exact=True).wait_for()
        assert page.evaluate("window.broken") is None
        assert errors == []


def test_the_saved_page_shows_a_galaxys_pictures_offline(browser, saved, tmp_path):
    xr.load_dataset(saved).isel(galaxy=[1]).lenskin.dashboard().save(tmp_path / "survey.html")
    page, errors = visit(browser, (tmp_path / "survey.html").as_uri())
    page.get_by_text(NAME, exact=True).click()
    assert page.locator(".strip img").evaluate("picture => picture.naturalWidth") > 1000
    assert errors == []
