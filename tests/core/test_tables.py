"""Numbers and units as they are printed."""

from math import inf, nan

import pytest
from matplotlib.mathtext import MathTextParser

from xlenskin.core.tables import rounded, typeset, typeset_unit


@pytest.mark.parametrize(
    ("arguments", "ends", "text"),
    [
        ((3.66e-19, 2.2e-20, "erg / (s cm2)"), {}, "(3.66 ± 0.22) × 10⁻¹⁹ erg s⁻¹ cm⁻²"),
        ((-2e-21, 3.1e-20), {}, "(−0.2 ± 3.1) × 10⁻²⁰"),
        ((9.9996e10, 3.1e9, "solMass"), {}, "(1.000 ± 0.031) × 10¹¹ M☉"),
        ((1e12, 0.0), {}, "1 × 10¹²"),
        ((30.0, 9.5e-15), {}, "30"),
        ((-123456.78, nan), {}, "−123456.8"),
        ((0.0, 0.0), {}, "0"),
        ((2.0, inf), {}, "2"),
        ((inf, nan), {}, "inf"),
        ((nan, 1.0, "kpc"), {}, ""),
        ((58.0, 6.0, "deg"), {"low": 48.7, "high": 62.1}, "58.0 +4.1 −9.3 deg"),
        ((58.0, 4.2), {"low": 53.6, "high": 62.0}, "58.0 ± 4.2"),
        ((58.0, 0.0), {"low": 58.0, "high": 58.0}, "58"),
        ((90.0, 6.0), {"low": 78.0, "high": 90.0}, "90.0 +0.0 −12.0"),
        ((90.0, 6.0), {"low": 75.0, "high": 88.0}, "90.0 −2.0 −15.0"),
        ((2e10, 5e9), {"low": 1.7e10, "high": 2.8e10}, "(2.00 +0.80 −0.30) × 10¹⁰"),
    ],
)
def test_estimates(arguments, ends, text):
    assert typeset(*arguments, **ends) == text
    tex = typeset(*arguments, **ends, tex=True)
    assert tex.isascii()
    MathTextParser("path").parse(tex)


@pytest.mark.parametrize(
    ("unit", "text"),
    [
        ("10**(-20)*erg/s/cm**2/Angstrom", "10⁻²⁰ erg s⁻¹ cm⁻² Å⁻¹"),
        ("erg/s/cm2/A km/s", "erg s⁻¹ cm⁻² Å⁻¹ km s⁻¹"),
        ("JY/BEAM.km/s", "Jy beam⁻¹ km s⁻¹"),
        ("K km pc2 / s", "K km s⁻¹ pc²"),
        ("W/m2/um", "W m⁻² μm⁻¹"),
        ("solMass / pc2", "M☉ pc⁻²"),
        ("data units km/s", "data units km s⁻¹"),
        ("", ""),
    ],
)
def test_units(unit, text):
    assert typeset_unit(unit) == text
    tex = typeset_unit(unit, tex=True)
    assert tex.isascii()
    MathTextParser("path").parse(tex)


def test_a_number_alone_has_no_run_of_zeros():
    assert rounded(3.6612e-19, 2.2e-20) == "3.66e-19"
