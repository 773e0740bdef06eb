"""The dashboard in headless Chromium: served, and saved."""

import io
import signal

import numpy as np
import psutil
import pytest
from astropy.table import Table
from browsing import (
    NAME,
    PLOTS,
    UNIT,
    changed_by,
    check_every_page_fits,
    download_by,
    downloaded,
    every_tab,
    place_of,
    press,
    served,
    values,
    visit,
)
from PIL import Image
from playwright.sync_api import expect
from pypdf import PdfReader

from _xlenskin_cli import main
from xlenskin.core.tables import typeset
from xlenskin.data.labels import with_setup

PANELS = f"{PLOTS}.filter(v => v.model.name != 'spectrum')"
# Each map's frame, and the length in pixels of every line of its colour bar's label.
LETTERING = f"""{PANELS}.map(v => {{
    const pen = document.createElement("canvas").getContext("2d")
    const lengths = v.model.right.flatMap(bar => {{
        pen.font = `${{bar.title_text_font_size.value ?? bar.title_text_font_size}} helvetica`
        return bar.title.split("\\n").map(line => pen.measureText(line).width)
    }})
    return [v.frame.bbox.width, v.frame.bbox.height, lengths]
}})"""


@pytest.fixture(scope="module")
def fit_file(mock_fit, tmp_path_factory):
    fit = with_setup(mock_fit, object_name=NAME).assign_attrs(warnings=NAME)
    path = tmp_path_factory.mktemp("browser") / "fit.nc"
    fit.assign(data=fit["data"].assign_attrs(units=UNIT)).to_netcdf(path)
    return path


@pytest.fixture
def server(fit_file):
    with served(fit_file) as process:
        yield process


def check_slider_and_pages(page, fit):
    channel = int(fit["source"].sum(["source_y", "source_x"]).argmax("velocity")) - 1
    source = changed_by(lambda: page.locator(".velocity .noUi-handle").press("ArrowLeft"), page, "Source")
    assert source == pytest.approx(fit["source"][channel].values.ravel(), rel=1e-6)
    assert values(page, "Data").max() == pytest.approx(fit["data"][channel].values.max(), rel=1e-6)
    assert page.get_by_text(NAME, exact=True).is_visible()
    assert page.get_by_text(f"Warning: {NAME}").is_visible()
    assert page.title() == NAME
    assert page.evaluate("window.broken") is None
    return channel


def check_curves_are_drawn(page):
    page.get_by_role("button", name="Curves", exact=True).click()
    page.wait_for_function(f"{PLOTS}.filter(v => v.frame.bbox.width > 500).length == 2")


def check_saved_picture(page):
    """The toolbar's picture has ink in every panel's place."""
    picture = Image.open(io.BytesIO(download_by(page, page.locator("[title='Save as PNG']"))))
    boxes = np.array(
        page.evaluate(
            f"{PANELS}.map(v => v.el.getBoundingClientRect()).map(b => [b.left, b.top, b.right, b.bottom])"
        )
    )
    for box in boxes - np.tile(boxes[:, :2].min(axis=0), 2):
        assert len(picture.crop(tuple(box)).getcolors(10**6)) > 50


def test_the_served_dashboard_answers_sliders_and_clicks(browser, server, mock_fit):
    address = server.stdout.readline().split()[1]
    listening = [c.laddr.ip for c in psutil.Process(server.pid).net_connections() if c.status == "LISTEN"]
    assert listening == ["127.0.0.1"]
    page, errors = visit(browser, address)
    channel = check_slider_and_pages(page, mock_fit)

    pixel = mock_fit.sel(x=-0.55, y=0.33, method="nearest")
    place = place_of(page, "Data", float(pixel["x"]), float(pixel["y"]))
    model = changed_by(lambda: page.mouse.click(*place), page, "Pixel at", 2)
    assert model == pytest.approx(pixel["model"].values)
    page.get_by_text("Counter-images (○)").wait_for()
    assert np.isfinite(values(page, "Source", 2)).all()
    assert np.isfinite(values(page, "Data", 3)).any()

    track = page.locator(".lens_einstein_radius .noUi-base")
    residual = changed_by(lambda: track.click(position={"x": 270, "y": 3}), page, "Residual")
    assert residual.std() > 2 * mock_fit["residual"][channel].std()
    page.get_by_text("(fit:").wait_for()
    assert values(page, "Pixel at", 2) != pytest.approx(model, rel=0.05)

    check_curves_are_drawn(page)
    assert errors == []
    page.close()
    server.send_signal(signal.SIGINT)
    assert server.communicate(timeout=60)[1] == ""
    assert server.returncode == 0


def test_the_saved_dashboard_works_with_no_network(browser, fit_file, mock_fit, tmp_path):
    assert main(["view", str(fit_file), "--output", str(tmp_path / "fit.html")]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["fit.html"]
    page, errors = visit(browser, (tmp_path / "fit.html").as_uri())
    check_slider_and_pages(page, mock_fit)
    check_curves_are_drawn(page)
    page.get_by_role("button", name="Parameters").click()
    page.get_by_text("lens_einstein_radius").wait_for()
    assert b"lens_einstein_radius" in downloaded(page, "parameters.ecsv")
    press(page, "Maps")
    check_saved_picture(page)
    check_every_page_fits(page)
    assert errors == []


def in_ergs(fit):
    bright = ["data", "model", "noise", "source", "source_error", "source_prior"]
    unit = {"units": "erg / (s cm2 Angstrom)"}
    fit = fit.assign(internal_flux_scale=1e-21 * fit["internal_flux_scale"])
    return fit.assign({name: (fit[name].dims, 1e-21 * fit[name].values, unit) for name in bright})


def check_maps_are_round_and_their_labels_whole(page):
    for width, height, labels in page.evaluate(LETTERING):
        assert width == pytest.approx(height, abs=2)
        assert all(length < height for length in labels)


def test_every_tab_is_legible_and_downloads(browser, small_results, tmp_path):
    fit, doubts = in_ergs(small_results["fit"]), [f"Doubt {k}. " + "Look at this. " * 25 for k in range(7)]
    fit["convergence_departure"] = 0.015 * np.sin(3 * fit["x"] + fit["y"]).where(fit["fitted_pixels"])
    fit.assign_attrs(warnings="\n".join(doubts)).to_netcdf(tmp_path / "ergs.nc")
    small_results["posterior"].to_netcdf(tmp_path / "draws.nc")
    with served(tmp_path / "ergs.nc", "--posterior", tmp_path / "draws.nc") as server:
        page, errors = visit(browser, server.stdout.readline().split()[1])
        page.set_viewport_size({"width": 1280, "height": 720})
        assert page.get_by_text("ergs.nc, draws.nc").is_visible()
        expect(page.get_by_text("Doubt 6.")).to_be_in_viewport(ratio=1)
        page.get_by_text("The fit converged").click()  # folds the warnings
        expect(page.get_by_text("Doubt 6.")).to_be_hidden()
        seen = []
        for tab in every_tab(page):
            seen.append(tab)
            if name := {"Parameters": "parameters", "Posterior table": "posterior"}.get(tab):
                assert b"Inclination" in downloaded(page, f"{name}.tex")
                table = Table.read(downloaded(page, f"{name}.ecsv").decode(), format="ascii.ecsv")
                summary = (fit if tab == "Parameters" else small_results["posterior"]).lenskin.summary()
                assert list(table["estimate"]) == pytest.approx(list(summary["estimate"]))
                continue
            assert (
                len(PdfReader(io.BytesIO(downloaded(page, f"{tab.lower().replace(' ', '-')}.pdf"))).pages)
                == 1
            )
            check_saved_picture(page)
            assert page.locator(".key .bk-clearfix").filter(visible=True).inner_text()
            if tab in ("Maps", "Source", "Moments", "Departures", "Lens departures"):
                check_maps_are_round_and_their_labels_whole(page)
            if tab == "Curves":
                ring = fit.isel(ring=1)
                page.mouse.move(*place_of(page, "", float(ring["ring_radius"]), float(ring["ring_velocity"])))
                page.get_by_text(
                    f"Rings: {typeset(ring['ring_velocity'].item(), ring['ring_velocity_error'].item())}"
                ).wait_for()
        assert len(seen) == 12
        assert errors == []
        page.close()
