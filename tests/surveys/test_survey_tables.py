"""A survey's table as saved, and in other formats."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy import units
from astropy.table import Table

import xlenskin as xl
from xlenskin.surveys.row import Row
from xlenskin.surveys.table import survey_table

NAMES = ['=HYPERLINK("x"),=1', "# 5 & 10% α_b"]


@pytest.fixture(scope="module")
def table():
    def row(speed, flux):
        numbers = {"flux": flux, "dispersion": (35.12, "km/s"), "dispersion_error": (5.51, "km/s")}
        for suffix, change in {"": speed, "_low": speed - 10, "_high": speed + 30}.items():
            numbers[f"rotation_velocity{suffix}"] = change + np.arange(5), "km/s"
        numbers["rotation_velocity_error"] = [20] * 5, "km/s"
        return Row({"status": "fitted", "warnings": "One.\n@two"}, numbers, {"unresolved": 0.5})

    rows = dict(zip(NAMES, [row(100, (2, "Jy km/s")), row(200, (500, "mJy km/s"))], strict=True))
    rows["lost"] = Row({"status": "failed", "reason": "No file."})
    return survey_table(rows, [{"id": "007", "mass": "1e9"}, {"id": "12"}, {}], {"mass": "solMass"})


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_every_digit_and_unit_is_kept(table, suffix, tmp_path):
    table.lenskin.write_table(path := tmp_path / f"table.{suffix}")
    read = Table.read(path)
    assert list(read["rotation_velocity_1p3"][:2]) == [101, 201]
    assert read["rotation_velocity_2p2_high"].quantity[0] == 134 * units.km / units.s
    assert read["flux"].quantity[1] == 0.5 * units.Jy * units.km / units.s
    assert read["mass"].quantity[0] == 1e9 * units.solMass
    assert (read["id"][0], read["reason"][2], read["diagnostic_value_unresolved"][0]) == (
        "007",
        "No file.",
        0.5,
    )
    with pytest.raises(FileExistsError):
        table.lenskin.write_table(path)


@pytest.mark.parametrize("suffix", ["ecsv", "csv"])
def test_a_spreadsheet_finds_no_formula(table, suffix, tmp_path):
    table[["status", "warnings"]].lenskin.write_table(path := tmp_path / f"table.{suffix}")
    lines = [line for line in path.read_text(encoding="utf-8").splitlines() if not line.startswith("#")]
    assert list(csv.reader(lines))[1:3] == [[f"'{name}", "fitted", "One. @two"] for name in NAMES]


def test_latex_is_rounded_and_escaped(table, tmp_path):
    table.lenskin.write_table(path := tmp_path / "t.tex", columns=["rotation_velocity_1p3", "dispersion"])
    text = path.read_text(encoding="utf-8")
    assert r"Galaxy & $V_\mathrm{rot}(1.3\,R_\mathrm{e})$ & $\sigma$ \\" in text
    assert r"\# 5 \& 10\% α\_b & $201^{+30}_{-10}$ & $35.1 \pm 5.5$ \\" in text
    assert "lost" not in text
    with pytest.raises(xl.XlenskinError, match="Did you mean 'dispersion'"):
        table.lenskin.write_table(tmp_path / "u.tex", columns=["dispresion"])


@pytest.mark.parametrize(
    "selected",
    [
        lambda table: table.sel(radius_ratio=1.8),
        lambda table: table.sel(radius_ratio=[1.8], galaxy=NAMES[1]),
        lambda table: table.where(table.flux < 1, drop=True).sel(radius_ratio=1.8),
    ],
)
def test_a_selection_says_where_its_speeds_are(table, selected, tmp_path):
    selected(table).lenskin.write_table(path := tmp_path / "t.tex", columns=["rotation_velocity"])
    assert re.search(r"(?s)\(1\.8\\,R.*\$202\^", path.read_text(encoding="utf-8"))


def test_fluxes_that_share_no_unit_each_keep_their_own():
    rows = {"a": Row({}, {"flux": (2, "Jy km/s")}), "b": Row({}, {"flux": (3, "erg / (s cm2)")})}
    mixed = survey_table(rows, [{}, {}], {})
    assert (mixed.flux.values.tolist(), mixed.flux.units) == ([2, 3], "")
    assert mixed.flux_unit.values.tolist() == ["Jy km/s", "erg / (s cm2)"]


def test_a_table_of_version_1_opens_and_a_later_one_is_refused(tmp_path):
    saved = xr.load_dataset(Path(__file__).parents[1] / "data" / "survey-1.nc")
    saved.lenskin.write_table(tmp_path / "t.ecsv")
    read = Table.read(tmp_path / "t.ecsv")
    assert list(read["status"]) == ["failed", "fitted", "failed", "failed"]
    assert (
        read["rotation_velocity_1p3"][1] == saved.rotation_velocity.sel(galaxy="disc", radius_ratio=1.3) > 100
    )
    with pytest.raises(xl.XlenskinError, match="later xlenskin"):
        saved.assign_attrs(format_version=2).lenskin.write_table(tmp_path / "later.ecsv")
