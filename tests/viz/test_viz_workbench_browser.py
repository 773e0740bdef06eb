"""The ways in which a workbench could lose work or fit the wrong thing, tried on one server."""

import io
from types import SimpleNamespace

import mocks
import numpy as np
import psutil
import pytest
import xarray as xr
from browsing import PATIENCE, downloaded, drag, press, served, visit
from playwright.sync_api import expect
from pypdf import PdfReader

import xlenskin as xl
from xlenskin.data.labels import read_setup
from xlenskin.model.model import component

SETTINGS = """
cube = { line = "CII158", redshift = 2.0 }
fit = { departures = false }
"""
LOOP = np.array([[0.6, 0.6], [1.0, 0.6], [1.0, 1.0], [0.6, 1.0], [0.6, 0.65]])
TOP = "Bokeh.documents[0].get_model_by_name('map').renderers[0].glyph.color_mapper.high"
expect.set_options(timeout=PATIENCE)


@pytest.fixture(scope="module")
def bench(browser, tmp_path_factory):
    """An unlensed disc, whose file gives no PSF."""
    folder = tmp_path_factory.mktemp("workbench")
    disc = xl.Model(lens=None, **{k: component(mocks.TRUTH, k) for k in ("disk", "rotation", "dispersion")})
    grid = mocks.template(shape=(10, 20, 20), psf=xl.PSF.gaussian(0.3))
    grid.lenskin.simulate(disc, xl.Sersic(half_light_radius=2.5), snr=15, seed=1).lenskin.to_fits(
        folder / "disc.fits"
    )
    (folder / "disc.toml").write_text(SETTINGS)
    with served("disc.fits", "-s", "disc.toml", "-o", "fit.nc", cwd=folder) as server:
        page, errors = visit(browser, address := server.stdout.readline().split()[1])
        yield SimpleNamespace(page=page, errors=errors, address=address, folder=folder, server=server)
        page.close()


@pytest.fixture
def page(bench):
    """With nothing chosen."""
    press(bench.page, "Data")
    while (undo := bench.page.get_by_role("button", name="Undo")).is_enabled():
        undo.dispatch_event("click")
        bench.page.wait_for_timeout(200)
    return bench.page


def enter(page, name, text):
    page.locator(f".{name} input").fill(text)
    page.keyboard.press("Enter")


def exported(page):
    press(page, "Export")
    text = downloaded(page, "fit.toml").decode()
    press(page, "Data")
    return text


def test_a_mistyped_number_is_refused_beside_its_field_and_the_old_one_is_kept(page):
    enter(page, "resolving_power", "34000")
    enter(page, "fwhm", "300mas")
    expect(page.locator(".fwhm input")).to_have_value("0.3")
    for name, group, text in (("resolving_power", "resolving_power", "34OO"), ("fwhm", "psf", "0,3")):
        enter(page, name, text)
        expect(page.locator(f".refused-{group}").get_by_text(f"“{text}”")).to_be_visible()
    settings = exported(page)
    assert "resolving_power = 34000.0" in settings
    assert "fwhm = 0.3" in settings


def test_a_wrong_redshift_followed_at_once_by_fit_starts_nothing(page, bench):
    page.locator(".redshift input").fill("2.2")
    press(page, "Fit")
    page.get_by_text("The fit was not started").wait_for()
    expect(page.locator(".refused-line").get_by_text("the Redshift field")).to_be_visible()
    assert psutil.Process(bench.server.pid).children() == []


@pytest.mark.parametrize("order", [1, -1])
def test_the_line_and_the_redshift_change_together(page, order):
    redshift = f"{1461.1314e9 / mocks.LINE_FREQUENCY - 1:.4f}"
    first, second = [
        lambda: page.locator(".line select").select_option("NII205"),
        lambda: enter(page, "redshift", redshift),
    ][::order]
    first()
    expect(page.locator(".refused-line")).to_be_visible()
    second()
    expect(page.locator(".refused-line")).to_be_hidden()
    expect(page.get_by_text(f"NII205 at z = {float(redshift):g}")).to_be_visible()


def test_two_tabs_show_and_keep_the_same_choices(page, bench, browser):
    newer, errors = visit(browser, bench.address)
    newer.locator(".rotation select").select_option("tanh")
    expect(page.locator(".rotation select")).to_have_value("tanh")
    page.locator(".dispersion select").select_option("linear")
    expect(newer.locator(".dispersion select")).to_have_value("linear")
    assert exported(page) == (settings := exported(newer))
    assert "tanh" in settings
    assert "linear" in settings
    assert errors == []
    newer.close()


def test_drawing_works_after_panning_and_the_colours_can_be_moved(page):
    assert page.locator("[title^='Pan']").count() == 0  # the mode alone says what a drag does
    drag(page, "map", [(0, 0), (-0.1, -0.1)])
    press(page, "Mask")
    page.get_by_text("Drag a loop").wait_for()
    drag(page, "map", LOOP)
    assert "polygon" in exported(page)
    top = page.evaluate(TOP)
    expect(handle := page.locator(".colours .noUi-handle")).to_be_visible()  # a hidden one takes no keys
    handle.press("End")
    page.wait_for_function(f"{TOP} < {top / 10}")


def fitted(page):
    press(page, "Data")
    press(page, "Fit")
    page.get_by_text("Fitting:").wait_for()
    page.get_by_text("Fitting:").wait_for(state="hidden", timeout=300_000)


def test_no_fit_is_lost_or_passes_for_another(page, bench):
    output = bench.folder / "fit.nc"
    enter(page, "fwhm", "0.3")
    page.locator(".lens select").select_option("none")
    expect(page.locator(".shear select")).to_have_value("none")
    output.write_text("another program's")
    fitted(page)
    expect(page.locator(".page-Maps canvas").first).to_be_visible()
    expect(page.get_by_text("The fit was NOT saved")).to_be_in_viewport()
    assert output.read_text() == "another program's"
    assert (
        "An unlensed galaxy" in PdfReader(io.BytesIO(downloaded(page, "report.pdf"))).pages[0].extract_text()
    )
    press(page, "Export")
    first = xr.load_dataset(io.BytesIO(downloaded(page, "fit.nc")))
    assert not [name for name in first["parameter"].values if name.startswith(("lens", "shear"))]

    output.unlink()
    fitted(page)
    expect(page.get_by_text("Saved fit.nc")).to_be_visible()
    press(page, "Data")
    enter(page, "fwhm", "0.4")
    page.get_by_text("the choices have changed since").wait_for()
    fitted(page)
    expect(page.get_by_text("The results shown")).to_be_hidden()
    widths = [
        read_setup(xr.load_dataset(bench.folder / name)).psf.shape["fwhm"] for name in ("fit.1.nc", "fit.nc")
    ]
    assert widths == [0.3, 0.4]

    press(page, "Data")
    press(page, "Fit")
    press(page, "Stop")
    press(page, "Maps")
    expect(page.get_by_text("not of the later one that was stopped")).to_be_in_viewport()
    press(page, "Data")
    for _ in range(3):
        press(page, "Undo")
    expect(page.locator(".fwhm input")).to_have_value("")
    fitted(page)
    expect(page.get_by_text("not of the later one that failed")).to_be_in_viewport()
    expect(page.get_by_text("no PSF. Give one with the PSF fields")).to_be_in_viewport()
    assert bench.errors == []


def test_a_page_says_when_its_server_has_ended(bench):
    """It ends the server, so it comes last."""
    bench.server.kill()
    expect(bench.page.get_by_role("alert")).to_contain_text("The server has ended")
