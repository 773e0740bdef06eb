"""The commands, as a shell runs them."""

import shutil
import socket
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

from _xlenskin_cli import main
from xlenskin.cli import commands
from xlenskin.core.common import as_positive, unknown_name
from xlenskin.core.tables import rounded

DATA = Path(__file__).parents[1] / "data"
FIT_SETTINGS = """
[cube]
line = "Halpha"
redshift = 2.0
resolving_power = 3400
psf = { type = "gaussian", fwhm = 0.3 }

[[prepare]]
step = "cutout"
velocity = [-300, 300]

[model]
shear = false
rotation = "tanh"
lens = { slope = 2.0, axis_ratio = 0.75, position_angle = 35, x = 0.08, y = -0.05 }
disk = { inclination = 58, x = 0.16, y = 0.04 }

[fit]
mask = "arcs.reg"

[sample]
method = "importance"
max_evaluations = 1500
effective_samples = 50
seed = 1
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / "settings_v1.toml", "mock.toml")


def run(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


def loaded_by(code):
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
    done = subprocess.run([sys.executable, "-c", report + code], capture_output=True, text=True, check=True)
    return {name.partition(".")[0] for name in done.stdout.splitlines()[-1].split()}


def test_importing_loads_no_plotting_and_no_sampler():
    loaded = loaded_by("import xlenskin")
    assert "xarray" in loaded
    assert not loaded & {"holoviews", "panel", "bokeh", "matplotlib", "zeus", "arviz", "nautilus"}


def test_help_loads_nothing_slow():
    loaded = loaded_by("from _xlenskin_cli import main; main(['fit', '--help'])")
    assert "argparse" in loaded
    assert not loaded & {"xlenskin", "numpy"}


@pytest.mark.parametrize("command", ["", "info", "simulate", "fit", "sample", "view", "report", "demo"])
def test_help_has_an_example(command, capsys):
    assert run(f"{command} --help") == 0
    assert f"example:\n  xlenskin {command}" in capsys.readouterr().out


def test_from_a_simulation_to_a_posterior(capsys):
    Path("arc.toml").write_text(FIT_SETTINGS)
    assert run("simulate -s mock.toml -o mock.fits") == 0
    header = fits.getheader("mock.fits")
    Path("arcs.reg").write_text(f'icrs\ncircle({header["CRVAL1"]}, {header["CRVAL2"]}, 1.6")\n')
    assert run("fit mock.fits -s arc.toml") == 0
    fit = xr.load_dataset("fit.nc")
    table = fit.lenskin.summary()
    assert table.loc["lens_einstein_radius", "estimate"] == pytest.approx(0.9, rel=0.01)
    assert table.loc["lens_slope", "status"] == "fixed"
    assert fit.sizes["velocity"] == 10
    assert int(fit["fitted_pixels"].sum()) == pytest.approx(3.14 * (1.6 / 0.12) ** 2, rel=0.05)
    assert "lens_einstein_radius" in capsys.readouterr().out

    assert run("info fit.nc") == 0
    assert "HDU ERR, as a standard deviation" in capsys.readouterr().out

    assert run("sample fit.nc -s arc.toml") == 0
    posterior = xr.load_dataset("posterior.nc")
    assert float(posterior["rotation_v_t"].median()) == pytest.approx(210, rel=0.1)
    capsys.readouterr()
    assert run("info posterior.nc") == 0
    assert "importance" in capsys.readouterr().out
    page = fit.lenskin.dashboard(posterior=posterior).__panel__()
    page[1].value = "Posterior table"
    assert "97.5%" in page[-1][0][0].object.text

    Path("again.toml").write_text("[simulate]\nadd_noise = false")
    assert run("simulate fit.nc -s again.toml") == 0
    assert abs(xr.load_dataarray("mock.nc") - fit["model"]).max() < 0.05 * fit["model"].max()


def test_info_describes_cubes_and_visibilities_and_tames_names(mock_cube, capsys):
    cube = mock_cube.copy()
    cube["observation"].attrs["object_name"] = "arc\x1b[2J"
    cube.to_netcdf("cube.nc")
    assert run("info cube.nc") == 0
    text = capsys.readouterr().out
    assert "10 (velocity) x 30 (y) x 28 (x)" in text
    assert "-279.0 to 279.0 km/s" in text
    assert r"arc\x1b[2J" in text
    assert main(["info", str(DATA / "point_source.uvfits")]) == 0
    assert "(visibility)" in capsys.readouterr().out


def test_an_output_is_replaced_only_when_asked_and_only_whole(monkeypatch):
    Path("mock.nc").write_text("mine")
    assert run("simulate -s mock.toml") == 1

    def fill_the_disk(path, content):
        Path(path).write_text("half")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_the_disk)
        assert run("simulate -s mock.toml --overwrite") == 1
    assert Path("mock.nc").read_text() == "mine"
    assert sorted(path.name for path in Path().iterdir()) == ["mock.nc", "mock.toml"]
    assert run("simulate -s mock.toml --overwrite") == 0
    assert xr.load_dataarray("mock.nc").shape == (12, 30, 28)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: command"),
        ("fitt cube.nc", "Did you mean 'fit'?"),
        ("fit cube.nc --setings x", "unrecognized arguments"),
        ("fit absent.fits", "no file absent.fits"),
        ("fit mock.toml", "mock.toml"),
        ("fit cube.nc -s absent.toml", "no settings file"),
        ("fit cube.nc -s cube.nc", "not a settings file"),
        ("fit cube.nc -o cube.nc --overwrite", "also an input"),
        ("fit cube.nc -o cut.nc", "add --overwrite"),
        ("fit cube.nc -o absent/fit.nc", "does not exist"),
        ("fit cube.nc -o fit.fits", "must end in .nc"),
        ("fit cut.nc", "damaged or cut short"),
        ("fit cube.fits", "under [cube]"),
        ("sample cube.nc", "does not hold a fit"),
        ("simulate cube.nc -s mock.toml", "needs one grid"),
        ("simulate cube.nc -s empty.toml", "needs one model"),
        ("view cube.nc --port 70000", "is no port"),
        ("view cube.nc --posterior cube.nc", "does not hold a posterior"),
    ],
)
def test_bad_input_gives_one_line_and_no_output(command, message, mock_cube, capsys):
    mock_cube.to_netcdf("cube.nc")
    mock_cube.lenskin.to_fits("cube.fits")
    Path("cut.nc").write_bytes(Path("cube.nc").read_bytes()[:5000])
    Path("empty.toml").touch()
    before = set(Path().iterdir())
    assert run(command) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("fault", "status", "ending"),
    [
        (lambda: np.linalg.cholesky(-np.eye(2)), 70, "LinAlgError"),
        (lambda: np.ones(2) + np.ones(3), 70, "ValueError"),
        (lambda: unknown_name("key", "x", None), 70, "TypeError"),  # in our code, but from no check
        (lambda: {}["x"], 70, "KeyError"),
        (lambda: as_positive(-1, "", "size"), 1, "give a value above zero"),
    ],
)
def test_bugs_are_told_from_bad_input_even_in_a_thread(fault, status, ending, monkeypatch, capsys):
    monkeypatch.setattr(commands, "info", lambda **_: dask.delayed(fault)().compute(scheduler="threads"))
    assert run("info any.nc") == status
    said = capsys.readouterr().err
    assert ending in said
    assert ("Traceback" in said) == ("a bug in xlenskin" in said) == (status == 70)


def test_debug_shows_where_bad_input_was_refused(capsys):
    assert run("fit absent.fits --debug") == 1
    said = capsys.readouterr().err
    assert "Traceback" in said
    assert said.splitlines()[-1].startswith("xlenskin: There is no file absent.fits")


def test_a_busy_port_is_named(mock_cube, capsys):
    mock_cube.to_netcdf("cube.nc")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert run(f"view cube.nc --no-browser --port {taken.getsockname()[1]}") == 1
    assert "choose another with --port" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1.199482, 0.00079, "1.19948"), (208.63, 14, "209"), (-1e-6, 0.01, "0.000"), (2.0, 0, "2")],
)
def test_numbers_are_rounded_by_their_errors(value, error, text):
    assert rounded(value, error) == text
