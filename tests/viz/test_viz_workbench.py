"""The workbench: its gestures, what it exports, and the whole of it in a browser."""

import signal
from pathlib import Path

import dask
import mocks
import numpy as np
import psutil
import pytest
import xarray as xr
from astropy.io import fits
from browsing import NAME, check_every_page_fits, downloaded, drag, place_of, press, served, visit

import xlenskin as xl
from _xlenskin_cli import main
from xlenskin.cli.inputs import open_data, origin_of
from xlenskin.cli.settings import Settings
from xlenskin.data.labels import read_setup, with_setup
from xlenskin.viz.advice import for_the_page
from xlenskin.viz.form import read_number
from xlenskin.viz.workbench import Page, Workbench
from xlenskin.workflows.background import Job
from xlenskin.workflows.recipe import Origin, Recipe

FILE = "<img src=x onerror='window.broken=1'> \"arc\".nc"
NEIGHBOUR = np.array([1.4, 1.45])
SETTINGS = """
[model]
lens = { slope = 2.1, axis_ratio = 0.75, position_angle = 35 }
shear = { strength = 0.05, position_angle = 110 }

[fit]
departures = false
"""


@pytest.fixture
def crowded(mock_cube, tmp_path, monkeypatch):
    """A file whose field holds a brighter galaxy too."""
    monkeypatch.chdir(tmp_path)
    cube = with_setup(mock_cube.drop_vars("truth").compute(), object_name=NAME)
    distance = np.hypot(cube["x"] - NEIGHBOUR[0], cube["y"] - NEIGHBOUR[1])
    blob = 2 * float(cube.max()) * np.exp(-0.5 * ((distance / 0.1) ** 2 + (cube["velocity"] / 80) ** 2))
    cube.copy(data=cube.values + blob.transpose(*cube.dims).values).to_netcdf(FILE)
    Path("known.toml").write_text(SETTINGS)


def test_from_a_crowded_cube_to_a_fit_that_its_exports_repeat(browser, crowded):
    with served(FILE, "-s", "known.toml", "-o", "clicked.nc") as server:
        page, errors = visit(browser, server.stdout.readline().split()[1])
        process = psutil.Process(server.pid)
        assert [c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"] == ["127.0.0.1"]
        assert page.get_by_text(FILE, exact=True).is_visible()
        assert page.get_by_text(NAME, exact=True).is_visible()

        press(page, "Fit")
        page.get_by_text("Fitting:").wait_for()
        press(page, "Stop")
        page.get_by_text("Stopped").wait_for()
        assert process.children() == []

        press(page, "Mask")
        page.get_by_text("Drag a loop").wait_for()
        drag(page, "map", NEIGHBOUR + 0.38 * np.array([[-1, -1], [0.8, -1], [0.8, 1], [-1, 1], [-1, -0.9]]))
        drag(page, "spectrum", [(-260, 1), (260, 1)])
        press(page, "Lens")
        page.get_by_text("Click the lens's centre").wait_for()
        page.mouse.click(*place_of(page, "map", 0.1, -0.1))
        page.locator(".psf select").select_option("Moffat")
        page.locator(".fwhm input").fill("260 mas")
        page.locator(".beta input").fill("9")
        page.locator(".rotation select").select_option("tanh")
        press(page, "Export")
        page.locator(".settings").get_by_text('rotation = "tanh"').wait_for()
        script, settings = (downloaded(page, name).decode() for name in ("fit.py", "fit.toml"))

        press(page, "Data")
        press(page, "Fit")
        page.get_by_text("✓ searching for the lens").wait_for(timeout=300_000)
        page.get_by_role("button", name="Parameters").click(timeout=300_000)
        page.get_by_text("rotation_v_t").wait_for()
        check_every_page_fits(page)
        assert errors == []
        assert page.evaluate("window.broken") is None
        page.close()
        server.send_signal(signal.SIGINT)
        assert server.communicate(timeout=60)[1] == ""
    assert {path.name for path in Path().iterdir()} == {FILE, "known.toml", "clicked.nc"}

    clicked = xr.load_dataset("clicked.nc")
    assert not clicked["mask"].sel(x=NEIGHBOUR[0], y=NEIGHBOUR[1], method="nearest").any()
    assert clicked.sizes["velocity"] == 8
    assert "lens_x" in script
    assert read_setup(clicked).psf == xl.PSF.moffat(0.26, 9)
    for name, tolerance in (("lens_einstein_radius", 0.02), ("rotation_v_t", 0.1)):
        assert clicked["estimate"].sel(parameter=name) == pytest.approx(
            mocks.TRUE_VALUES[name], rel=tolerance
        )
    exec(script, names := {})
    Path("exported.toml").write_text(settings, encoding="utf-8")
    assert main(["fit", FILE, "-s", "exported.toml", "-o", "repeated.nc"]) == 0
    for repeated in (names["fit"], xr.load_dataset("repeated.nc")):
        assert (abs(repeated["estimate"] - clicked["estimate"]) <= 1e-3 * clicked["error"]).all()


def test_marks_masks_and_boxes_are_drawn_and_erased(mock_cube):
    desk = Page(bench := mock_cube.lenskin.dashboard()).desk
    plain, square = bench.script, np.array([[1.0, 1.5, 1.5, 1.0], [1.0, 1.0, 1.5, 1.5]])
    for mode, gesture, given in (
        ("Mask", desk.draw, square),
        ("Cut out", desk.draw, 6 * (square - 1.25)),
        ("Images", desk.click, np.array([[-0.7], [0.2]])),
        ("Images", desk.click, np.array([[0.8], [-0.5]])),
        ("Lens", desk.click, np.array([[0.1], [0.0]])),
    ):
        desk.mode.value = mode
        desk.act(gesture, given)
    for part in ("polygon", "cutout", "ImagePositions", "lens_x"):
        assert part in bench.script
    desk.mode.value = "Erase"
    for x, y in ((1.2, 1.2), (-0.7, 0.2), (0.8, -0.5), (0.1, 0.0), (-1.2, -1.2)):
        desk.act(desk.click, np.array([[x], [y]]))
    assert bench.script == plain


@pytest.mark.parametrize(
    ("text", "number"),
    [("0.3", 0.3), (" .3 ", 0.3), ("3e-1", 0.3), ("300mas", 0.3), ("300 mas", 0.3), ("0.3″", 0.3)],
)
def test_a_field_reads_what_settings_read(text, number):
    assert read_number(text, "FWHM", "arcsec") == number


@pytest.mark.parametrize("unit", ["", "arcsec"])
@pytest.mark.parametrize(
    "text", ["34OO", "0,3", "3,400", "3 400", "1.2.3", "3e", "nan", "1e999", "3 km/s", ""]
)
def test_no_letter_of_a_field_is_ignored(text, unit):
    with pytest.raises(xl.XlenskinError, match=r"^Width is"):
        read_number(text, "Width", unit)


@pytest.mark.parametrize(
    ("typed", "group"),
    [({"psf": "gaussian", "fwhm": "300"}, "psf"), ({"resolving_power": "34"}, "resolving_power")],
)
def test_a_number_in_the_wrong_unit_is_refused_at_its_field(mock_cube, typed, group):
    desk = Page(bench := mock_cube.lenskin.dashboard()).desk
    before = bench.script
    for name, value in typed.items():
        desk.form.fields[name].value = value
    assert "whole" in desk.form.refusals[group]
    assert bench.script == before


def test_undo_takes_back_a_refusal_and_then_each_choice(mock_cube):
    desk = Page(bench := mock_cube.lenskin.dashboard()).desk
    scripts, fields = [bench.script], desk.form.fields
    for name, value in (("rotation", "tanh"), ("resolving_power", "3000"), ("continuum", True)):
        fields[name].value = value
        scripts += [bench.script] * (bench.script != scripts[-1])
    fields["redshift"].value = "-3"
    assert "redshift" in desk.form.refusals["line"]
    assert len(scripts) > 2
    for script in reversed(scripts):
        desk.undo.clicks += 1
        assert (bench.script, desk.form.refusals) == (script, {})
    assert (fields["redshift"].value, fields["rotation"].value, desk.undo.disabled) == ("2", "arctan", True)


def test_every_kind_of_psf_is_exported_as_it_is_fitted(crowded):
    fits.writeto("star.fits", star := np.outer([1.0, 4, 9, 4, 1], [1, 5, 9, 5, 1]))
    kinds = {
        "gaussian": ({"fwhm": "310 mas"}, xl.PSF.gaussian(0.31)),
        "core_halo": (
            {"core_fwhm": "0.2", "halo_fwhm": "0.9", "strehl": "0.3"},
            xl.PSF.core_halo(0.2, 0.9, 0.3),
        ),
        "moffat": ({"fwhm": "0.3", "beta": "2.5"}, xl.PSF.moffat(0.3, 2.5)),
        "star": ({"star": "star.fits"}, xl.PSF.from_image(star)),
        "given": ({}, mocks.SEEING),
    }
    desk = Page(bench := Workbench(origin_of(FILE, Settings(None)))).desk
    for kind, (typed, expected) in kinds.items():
        for name, value in ({"psf": kind} | typed).items():
            desk.form.fields[name].value = value
        assert desk.form.refusals == {}
        exec(bench.script.partition("\nfit = ")[0], names := {})
        Path("again.toml").write_text(bench.settings, encoding="utf-8")
        for cube in (desk.history.now.opened, names["cube"], open_data(FILE, Settings("again.toml"))):
            assert read_setup(cube).psf == expected


def test_no_lens_means_no_shear_and_no_marks_whatever_the_settings_gave(crowded):
    desk = Page(bench := Workbench(origin_of(FILE, Settings("known.toml")))).desk
    for mode, x in (("Lens", 0.0), ("Images", -0.7), ("Images", 0.8)):
        desk.mode.value = mode
        desk.act(desk.click, np.array([[x], [0.1]]))
    lensed, desk.form.fields["lens"].value = bench.script, "none"
    assert "xl.Model(lens=None, shear=None)" in bench.script
    assert "lens_x" not in bench.script
    desk.form.fields["lens"].value = "as in the settings"
    assert bench.script == lensed


def test_the_first_picture_holds_a_faint_line_wherever_it_is_in_the_band():
    cube = mocks.template(shape=(120, 30, 28), channel_width=40)
    values = np.random.default_rng(0).standard_normal(cube.shape)
    ring = abs(np.hypot(cube["y"], cube["x"]).values - 0.9) < 0.15
    values[:, 12:18, 11:17] += 50  # the lens's continuum
    values[20, 5, 5] = 1e4  # a cosmic ray
    values[90:96] += 1.5 * ring
    desk = Page(
        cube.copy(data=values).assign_coords(noise=xr.ones_like(cube["noise"])).lenskin.dashboard()
    ).desk
    assert desk.map.plot.renderers[0].data_source.data["image"][0][ring].mean() > 1
    assert 90 <= desk.channel.value < 96
    assert desk.map.plot.renderers[0].glyph.color_mapper.high < 60


@pytest.mark.parametrize(
    ("refused", "control"),
    [
        (lambda cube: with_setup(cube, psf=None).lenskin.fit(), "the PSF fields"),
        (lambda cube: with_setup(cube, line=None).lenskin.fit(), "the Line menu"),
        (lambda cube: cube.lenskin.subtract_continuum(exclude=(-900, 900)), "the range on the spectrum"),
    ],
)
def test_messages_name_the_pages_controls(mock_cube, refused, control):
    with pytest.raises(xl.XlenskinError, match="=") as caught:
        refused(mock_cube)
    assert control in (words := for_the_page(str(caught.value)))
    assert "=" not in words


def test_an_argument_without_a_control_is_said_to_have_none():
    words = for_the_page(message := "The axis has no unit; give header={'CUNIT3': 'Hz'}.")
    assert words.startswith(message)
    assert "settings file" in words


def test_a_large_file_is_read_one_channel_at_a_time():
    read = []

    def channel(block, block_id=None):
        read.append(block_id[0])
        return block

    grid = mocks.template(shape=(400, 256, 256), channel_width=10)
    values = dask.array.zeros(grid.shape, chunks=(1, -1, -1)).map_blocks(channel, meta=np.empty((0, 0, 0)))
    desk = Page(grid.copy(data=values).lenskin.dashboard()).desk
    desk.channel.value = 7
    assert 7 in read
    assert len(read) <= 3


def test_what_a_settings_file_said_is_exported_too(crowded):
    Path("rich.toml").write_text("""
        cube = { psf = { type = "moffat", fwhm = "300 mas", beta = 3 } }
        prepare = { step = "bin_channels", factor = 2 }
        model.lens.slope = { distribution = "norm", loc = 2, scale = 0.1 }
        fit = { departures = { psf = 0.03, velocity = "20 km/s" }, cosmology = "Planck15" }
    """)
    given = Settings("rich.toml")
    bench = Workbench(origin_of(FILE, given))
    Path("again.toml").write_text(bench.settings)
    again = Settings("again.toml")
    assert (again.options, again.steps, again.model()) == (given.options, given.steps, given.model())
    exec(bench.script.partition("\nfit = ")[0], names := {})
    assert names["model"] == given.model()
    assert names["cube"].sizes["velocity"] == 5


def test_a_fit_that_is_refused_ends_with_the_reason(mock_cube):
    job = Job(Recipe(Origin(mock_cube[:2])), print)
    job._listener.join(120)
    assert job.fit is None
    assert "at least 3 channels" in job.error
