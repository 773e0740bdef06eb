"""Catalogues as people save them, and what their cells do."""

import os

import numpy as np
import pandas as pd
import pytest
import survey_mocks
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table

import xlenskin as xl
from xlenskin.data.labels import read_setup
from xlenskin.model.model import settings
from xlenskin.surveys.catalogue import read_catalogue
from xlenskin.surveys.opening import cube_of, position
from xlenskin.surveys.priors import with_priors

MODEL = survey_mocks.MODEL
PLAIN = "name,file,redshift,resolving_power,seeing\n007,a.fits,1.056,3400,0.5\nA1 b,b.fits,0.86,2750,\n"
SAVED = {
    "plain": PLAIN.encode(),
    "excel": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").replace(",fits", ".fits").encode(),
    "thousands": PLAIN.replace("3400", '"3,400"').encode(),
    "title and comments": f"Targets, by redshift\n\n{PLAIN}# old,c.fits,2,1,1\n,,,,\n".encode(),
    "synonyms": PLAIN.replace(
        "name,file,redshift,resolving_power", "ID, Filename, z, Resolving power"
    ).encode(),
    "aligned": b"# name file z resolving_power seeing\n"
    b'  007 a.fits 1.056 3400 0.5\n"A1 b"  b.fits 0.86 2750 nan\n',
}


def cells_of(galaxies, model=MODEL, **defaults):
    catalogue = read_catalogue(galaxies, model, defaults)
    return {name: catalogue.cells(catalogue.written(name)) for name in catalogue.rows}


def from_text(folder, text, **options):
    (folder / "catalogue.csv").write_bytes(text.encode() if isinstance(text, str) else text)
    return cells_of(folder / "catalogue.csv", **options)


def expected(folder, seeing=0.5):
    return {
        "007": {"file": str(folder / "a.fits"), "redshift": 1.056, "resolving_power": 3400, "seeing": seeing},
        "A1 b": {"file": str(folder / "b.fits"), "redshift": 0.86, "resolving_power": 2750},
    }


@pytest.mark.parametrize("kind", SAVED)
def test_text_as_people_save_it(kind, tmp_path):
    assert from_text(tmp_path, SAVED[kind]) == expected(tmp_path)


@pytest.mark.parametrize("header", ["seeing [mas]\n", "seeing_mas\n", "seeing\n,,,,mas\n"])
def test_a_unit_in_the_header_counts(header, tmp_path):
    text = PLAIN.replace("seeing\n", header).replace("0.5", "500")
    assert from_text(tmp_path, text) == expected(tmp_path, 500 * units.mas)


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_astropys_formats_keep_their_units_and_blanks(suffix, tmp_path):
    table = Table({"NAME": ["007", "A1 b"], "FILE": ["a.fits", "b.fits"], "RESOLVING_POWER": [3400, 2750]})
    table["Z"] = np.float32([1.056, 0.86])
    table["SEEING"] = MaskedColumn([500.0, 1.0], mask=[False, True], unit="mas")
    table.write(path := tmp_path / f"catalogue.{suffix}")
    assert cells_of(path) == expected(tmp_path, 500 * units.mas)


def test_a_data_frame_and_defaults(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(
        {"file": ["a.fits", "b.fits"], "z": [1.056, 0.86], "seeing": [0.5, None]}, ["007", "A1 b"]
    )
    frame["resolving_power"] = [None, 2750]
    assert cells_of(frame, resolving_power=3400) == expected(tmp_path)


def test_a_comma_that_nothing_explains_is_not_guessed(tmp_path):
    cells = from_text(tmp_path, "name;file;redshift\na;a.fits;1,056\n")["a"]
    with pytest.raises(xl.XlenskinError, match="redshift is '1,056'"):
        cube_of(cells, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,redshift\na,1\n", "no column 'file'"),
        ("name,file\n", "no rows"),
        ("name,file\na,a.fits\nA,b.fits\n", "Two galaxies are named 'a'"),
        ("name,file,redshift\na,a.fits,1,056\n", "Line 2 has 4 cells"),
        ("name file seeing z\na a.fits 1.0\n", "Line 2 has 3 cells"),
        ("name,file,z,Z\na,a.fits,1,2\n", "Two columns are named redshift"),
        ("name,file,resolvng_power\na,a.fits,3000\n", "meant as 'resolving_power'"),
        ("name,file,disk_inclination,e_disk_inclination\na,a.fits,50,5\n", "e_disk_inclination"),
        ("name,file,ra,dec\na,big.fits,1,2\nb,big.fits,1.001,2\n", "Give cutout_size"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(text, message, tmp_path):
    with pytest.raises(xl.XlenskinError, match=message) as refusal:
        from_text(tmp_path, text)
    assert os.fspath(tmp_path) in str(refusal.value)


def test_positions_in_each_notation(tmp_path):
    rows = [
        "a,64.0375,-24.0675",
        "b,04:16:09.0,-24:04:03",
        "c,04h16m09s,−24d04m03s",
        "d,04 16 09.0,-24 04 03",
    ]
    found = from_text(tmp_path, "\n".join(["name,RAJ2000,DEJ2000", *rows]), file="big.fits", cutout_size=3)
    place = SkyCoord(64.0375, -24.0675, unit="deg")
    found |= cells_of(Table({"name": ["e"], "place": SkyCoord([place]).galactic}), file="f", cutout_size=3)
    assert [position(cells).separation(place).arcsec for cells in found.values()] == pytest.approx(
        [0] * 5, abs=1e-4
    )


def test_priors_are_each_rows_own(tmp_path):
    header = "name,disk_inclination,disk_inclination_error,rotation_r_t_low,rotation_r_t_high,lines_ratio_1\n"
    rows = from_text(
        tmp_path,
        header + "normal,50,5,,,\nfixed,60,0,1,2,1.3\nfree,,,,,\nvague,50,,,,\nhalf,,,1,,\n",
        model=(model := xl.Model(lens=None, lines="OII")),
        file="a.fits",
    )

    def own(name):
        return settings(with_priors(model, rows[name], header.split(",")))

    prior = own("normal")["disk_inclination"].frozen()
    assert (prior.mean(), prior.std()) == (50, 5)
    fixed = own("fixed")
    assert (fixed["disk_inclination"], fixed["lines_ratio_1"]) == (60, 1.3)
    assert (fixed["rotation_r_t"].low, fixed["rotation_r_t"].high) == (1, 2)
    assert own("free") == settings(model)
    for name, message in {"vague": "An error of 0 fixes it", "half": "rotation_r_t_high"}.items():
        with pytest.raises(xl.XlenskinError, match=message):
            own(name)


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        (None, xl.PSF.moffat(0.5, beta=2.8)),
        (xl.PSF.moffat(0.8, beta=4), xl.PSF.moffat(0.5, beta=4)),
        (xl.PSF.core_halo(0.8, 1.5, 0.85), xl.PSF.core_halo(0.5, 1.5, 0.85)),
        (xl.PSF.gaussian(1, minor_fwhm=0.8), xl.PSF.gaussian(0.5, minor_fwhm=0.4)),
    ],
)
def test_the_seeing_sets_the_width_of_the_default_psf(given, wanted, tmp_path):
    xl.empty_cube(
        shape=(4, 9, 9), pixel_scale=0.2, channel_width=50, line="Halpha", redshift=1, psf=wanted
    ).lenskin.to_fits(tmp_path / "a.fits")
    cells = from_text(tmp_path, "file,seeing,hdu\na.fits,0.5,0\n", psf=given)["a"]
    assert read_setup(cube_of(cells, None)).psf == wanted
