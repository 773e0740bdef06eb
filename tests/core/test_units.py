"""Units and lines as pipelines and people spell them."""

import pytest
from astropy import units

from xlenskin.core.common import as_number
from xlenskin.core.lines import LINES, other_line_doubts, resolve_line
from xlenskin.core.units import brightness, power_and_scale, unit_doubts, wavelength_power

FLAM = "erg / (s cm2 Angstrom)"


@pytest.mark.parametrize(
    ("spellings", "flux", "area"),
    [
        (["mJy/Beam", "MJY/BEAM", "mJy beam-1", "mJy per beam", "milliJy/bm", "mJy.beam**-1"], "mJy", "beam"),
        (
            ["Jy/beam.km/s", "JY/BEAM.KM/S", "Jy/beam km/s", "Jy km s-1 beam-1", "JY/B*KM/S"],
            "Jy km / s",
            "beam",
        ),
        (["K", "K (Tmb)", "K (Ta*)", "Kelvin", "K T_b"], "K arcsec2", "arcsec2"),
        (["MJy/sr", "MJY/SR", "MJy/steradian", "MJy sr^-1"], "MJy", "sr"),
        (
            ["1e+16 erg / (Angstrom s cm2)", "FLAM16", "10**(-16)*erg/s/cm**2/Angstrom"],
            f"1e-16 {FLAM}",
            "pix",
        ),
        (["1E-17 erg/s/cm^2/Ang/spaxel", "10-17 ergs/s/cm2/A"], f"1e-17 {FLAM}", "pix"),
        (["erg/s cm2 A arcsec2", "erg/s/cm²/Å/sq arcsec"], FLAM, "arcsec2"),
        (["erg/s cm2 A arcsec2 km/s"], "erg km / (s2 cm2 Angstrom)", "arcsec2"),
        (["e-/s", "ELECTRONS/S"], "electron / s", "pix"),
    ],
)
def test_dialects(spellings, flux, area):
    for text in spellings:
        found = brightness(text)
        assert found.flux.to(flux) == pytest.approx(1), text
        assert found.area == units.Unit(area), text


@pytest.mark.parametrize("text", ["flux units", "Jy/baem", "Jy beam", "Jy/", "(Jy", "Jy^999"])
def test_a_unit_that_is_not_understood_is_doubted(text):
    assert "per pixel" in unit_doubts(text)[0]


@pytest.mark.parametrize(
    "text", ["(10**(-20)*erg/s/cm**2/Angstrom)**2", "1e-40 (erg/s/cm2/A)^2", "(erg/s/cm2/A)^2 x 10^-40"]
)
def test_the_square_of_a_bracket_is_a_variance(text):
    assert power_and_scale(text, "1e-20 erg/s/cm2/A", 1, "noise") == (2, pytest.approx(1))


def test_so_is_the_datas_own_unit_with_a_square_but_no_bracket():
    unit = "10**(-20)*erg/s/cm**2/Angstrom"
    assert power_and_scale(f"{unit}**2", unit, 1, "noise") == (2, 1)


def test_which_units_are_per_frequency():
    texts = [FLAM, "W/m2/um", "counts", "", "MJy/sr", "Jy/beam", "K"]
    assert list(map(wavelength_power, texts)) == [0, 0, 0, 0, 2, 2, 4]


def test_numbers_typed_with_their_unit():
    assert [as_number(text, "arcsec", "fwhm") for text in ("0.6arcsec", '0.6"', "600 mas")] == [
        pytest.approx(0.6)
    ] * 3
    with pytest.raises(ValueError, match="does not convert"):
        as_number("0.6km/s", "arcsec", "fwhm")


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("Halpha", ["Ha", "H-alpha", "Hα", r"H$\alpha$", "Halpha 6563"]),
        ("CII158", ["CII", "[C II]", "C+", "[CII] 158 µm", "CII157.7"]),
        ("CO3-2", ["CO(J=3-2)", "12CO(3–2)", "co32"]),
        ("NII6583", ["[NII]6584", "[N II] λ6585"]),
        ("Pabeta", ["Pab", "Paschen beta"]),
    ],
)
def test_spellings_of_lines(name, spellings):
    assert {resolve_line(text)[0] for text in spellings} == {name}


@pytest.mark.parametrize(("text", "message"), [("OIII", "OIII4959, OIII5007"), ("CV", r"'CV'\. Choose")])
def test_a_line_is_never_guessed(text, message):
    with pytest.raises(ValueError, match=message):
        resolve_line(text)


def test_a_fit_that_ends_on_a_neighbouring_line():
    nitrogen = ("NII6583", LINES["NII6583"])
    assert "Halpha lies at -941" in other_line_doubts(nitrogen, -900)[0]
    assert other_line_doubts(nitrogen, -400) == other_line_doubts(("OII", LINES["OII"]), 110) == []


def test_a_unit_whose_square_is_no_number_is_not_understood():
    assert power_and_scale("um7", "Jy8 beam", 1, "noise") == (1, None)
