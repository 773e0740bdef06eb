"""Saved work on a full disk, damaged, replaced while open, or from a later release."""

import errno
import io
import shutil
import sys
import tempfile
from pathlib import Path

import mocks
import numpy as np
import pytest
import xarray as xr

import xlenskin as xl
from _xlenskin_cli import main
from xlenskin.cli import commands
from xlenskin.core.saving import with_checksums, write_netcdf
from xlenskin.posterior.checkpoint import Record, read_checkpoint, write_checkpoint

DATA = Path(__file__).parents[1] / "data"


def zero_a_sector(path, values):
    content = bytearray(path.read_bytes())
    start = content.index(np.ravel(values)[:2].tobytes())
    content[start : start + 512] = bytes(512)
    path.write_bytes(content)


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """The command, with a saved fit in the place of its own."""
    monkeypatch.setattr("xlenskin.workflows.demo.demo_fit", lambda: xr.load_dataset(DATA / "fit-3.nc"))
    (tmp_path / "out").mkdir()
    return lambda: main(["demo", "-o", str(tmp_path / "out" / "θ.nc")])


def test_a_full_disk_gives_one_line_and_the_fit_is_kept_elsewhere(demo, tmp_path, monkeypatch, capsys):
    def write_bytes(path, content, write=Path.write_bytes):
        write(path, content[: 100 if (is_full := tmp_path / "out" in path.parents) else None])
        if is_full:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert demo() == 1
    (said,), (kept,) = capsys.readouterr().err.splitlines(), tmp_path.glob("*.nc")
    assert "no room for" in said
    assert f"kept in {kept}" in said
    assert not list((tmp_path / "out").iterdir())
    xr.testing.assert_identical(xr.load_dataset(kept), xr.load_dataset(DATA / "fit-3.nc"))


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_tables_print_in_an_encoding_without_greek(demo, monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    print(xr.load_dataset(DATA / "derived-1.nc").lenskin.summary())
    assert demo() == 0
    commands.info(str(DATA / "posterior-1.nc"), None)
    for text in ("theta_E", "km s^-1", "x 10^10", "Saved"):
        assert text in out.buffer.getvalue().decode(encoding)


def test_a_damaged_checkpoint_is_refused(tmp_path):
    marks, answers = np.random.default_rng(0).normal(size=(2, 500))
    for damaged in (marks, answers[300:]):
        write_checkpoint(path := tmp_path / "run.h5", Record({}, 1, marks, answers))
        np.testing.assert_array_equal(read_checkpoint(path).answers, answers)
        zero_a_sector(path, damaged)
        with pytest.raises(xl.XlenskinError, match=r"run\.h5.*damaged"):
            read_checkpoint(path)


@pytest.mark.parametrize(
    ("file", "name"), [("fit-3", "estimate"), ("posterior-1", "rotation_v_t"), ("joint-1", "stars/model")]
)
def test_a_damaged_result_is_refused(tmp_path, capsys, file, name):
    with xr.open_datatree(DATA / f"{file}.nc") as tree:
        write_netcdf(tree.load(), path := tmp_path / "a.nc", overwrite=False)
    assert main(["info", str(path)]) == 0
    zero_a_sector(path, tree[name].values)
    assert main(["info", str(path)]) == 1
    assert "a.nc cannot be read as netCDF or Zarr: it is damaged" in capsys.readouterr().err


def test_damaged_text_is_refused_but_an_edit_is_not(tmp_path):
    write_netcdf(fit := xr.load_dataset(DATA / "fit-3.nc"), path := tmp_path / "a.nc", overwrite=False)
    (damaged := tmp_path / "b.nc").write_bytes(path.read_bytes().replace(b"arcsec", b"arcmin"))
    with pytest.raises(xl.XlenskinError, match="checksum is wrong"):
        xl.open_cube(damaged)
    xr.Dataset(attrs={"note": "mine"}).to_netcdf(path, mode="a", engine="h5netcdf")
    np.testing.assert_array_equal(xl.open_cube(path), fit["data"])


def test_a_fit_that_the_user_saves_has_checksums(mock_fit, tmp_path):
    mock_fit.to_netcdf(path := tmp_path / "fit.nc")
    zero_a_sector(path, mock_fit["data"].values[3])
    with pytest.raises((OSError, RuntimeError)):
        xr.load_dataset(path)
    with pytest.raises(xl.XlenskinError, match="damaged"):
        xl.open_cube(path).load()


def test_checksums_do_not_hinder_a_slice_or_another_format(tmp_path):
    pytest.importorskip("zarr")
    part = with_checksums(xr.load_dataset(DATA / "fit-3.nc"))[["model", "estimate"]].isel(
        velocity=0, x=slice(3)
    )
    part.to_netcdf(tmp_path / "a.nc")
    part["model"].to_zarr(tmp_path / "a.zarr", consolidated=False)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), part)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", ["netcdf", "zarr"])
def test_a_saved_cube_that_is_replaced_while_open_is_refused(tmp_path, kind):
    if kind == "zarr":
        pytest.importorskip("zarr")
    cube = mocks.template(shape=(4, 8, 6)).compute()
    for level, name in enumerate("ab", 1):
        getattr(cube + level, f"to_{kind}")(tmp_path / name)
    opened = xl.open_cube(tmp_path / "a")
    np.testing.assert_array_equal(opened[1, :3], cube[1, :3] + 1)
    if kind == "zarr":
        shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    else:
        shutil.copy2(tmp_path / "b", tmp_path / "a")
    for part in (opened.variable, opened["noise"].variable):
        with pytest.raises(OSError, match="has changed since it was opened"):
            part.compute()


@pytest.mark.parametrize(
    "file", ["fit-3", "moment-fit-1", "posterior-1", "derived-1", "disk-check-1", "joint-1"]
)
def test_every_way_in_refuses_a_later_format(tmp_path, file):
    later = xr.load_dataset(DATA / f"{file}.nc").assign_attrs(format_version=99)
    later.to_netcdf(path := tmp_path / "later.nc")
    for use in (
        lambda: later.lenskin.summary(),
        lambda: later.lenskin.to_fits(tmp_path / "a.fits"),
        lambda: xl.open_cube(path),
        lambda: commands.info(str(path), None),
    ):
        with pytest.raises(xl.XlenskinError, match="later xlenskin"):
            use()
