import pytest
from astropy import units

from xlenskin.core.lines import LINES, resolve_line


def gigahertz(name):
    return (resolve_line(name)[1] * units.AA).to_value("GHz", units.spectral())


@pytest.mark.parametrize("name", LINES)
def test_no_name_hides_another(name):
    assert resolve_line(name.swapcase())[0] == name


@pytest.mark.parametrize(
    ("spelling", "name"),
    [("H-alpha", "Halpha"), ("Hα", "Halpha"), ("[CII] 158", "CII158"), ("CO(3-2)", "CO3-2")],
)
def test_usual_spellings(spelling, name):
    assert resolve_line(spelling)[0] == name


def test_radio_lines_are_converted_from_frequency():
    assert gigahertz("CII158") == pytest.approx(1900.5369, rel=1e-12)
    assert resolve_line("HI")[1] == pytest.approx(21.106114e8, rel=1e-7)


@pytest.mark.parametrize("upper", range(1, 21))
def test_co_ladder_follows_a_stretched_rotor(upper):
    expected = 2 * 57.635968 * upper - 4 * 0.183505e-3 * upper**3 + 6 * 1.7e-10 * upper**5
    assert gigahertz(f"CO{upper}-{upper - 1}") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "lower", "upper"),
    [
        ("Lyalpha", 1, 2),
        ("Halpha", 2, 3),
        ("Hbeta", 2, 4),
        ("Hgamma", 2, 5),
        ("Hdelta", 2, 6),
        ("Paalpha", 3, 4),
        ("Pabeta", 3, 5),
        ("Pagamma", 3, 6),
        ("Padelta", 3, 7),
        ("Bralpha", 4, 5),
        ("Brbeta", 4, 6),
        ("Brgamma", 4, 7),
    ],
)
def test_hydrogen_lines_are_in_vacuum(name, lower, upper):
    rydberg = 1.0967758e-3  # per Å; air would differ by 3e-4
    assert resolve_line(name)[1] == pytest.approx(1 / (rydberg * (lower**-2 - upper**-2)), rel=2e-5)


def test_quantities():
    assert resolve_line(0.5 * units.um)[1] == pytest.approx(5000)
    assert resolve_line(299.792458 * units.GHz)[1] == pytest.approx(1e7)


@pytest.mark.parametrize(
    ("line", "error", "message"),
    [
        ("Halpah", ValueError, "Did you mean 'Halpha'"),
        (6564.61, TypeError, "Quantity"),
        ([1, 2] * units.um, TypeError, "one Quantity"),
        (3 * units.kg, ValueError, "wavelength"),
        (-3 * units.um, ValueError, "above zero"),
    ],
)
def test_bad_lines(line, error, message):
    with pytest.raises(error, match=message):
        resolve_line(line)


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("[OII]3730", "OII3729"),
        ("OII3729.88", "OII3729"),
        ("OII3727.09", "OII3726"),
        ("[SII]6718", "SII6716"),
        ("[SIII]9533", "SIII9531"),
        ("CIII]1906.7", "CIII1907"),
        ("He I 1.083 µm", "HeI10830"),
        ("[NeII] 12.81", "NeII12.8"),
        ("[CI]609", "CI1-0"),
        ("Pγ", "Pagamma"),
        ("Brα", "Bralpha"),
        ("H₂ 1–0 S(1)", "H2 1-0 S(1)"),
        ("p-H2O(2_{1,1}-2_{0,2})", "H2O 211-202"),
    ],
)
def test_a_number_means_the_nearest_line(spelling, name):
    assert resolve_line(spelling)[0] == name


@pytest.mark.parametrize("text", ["CIV1549", "CIII1908", "MgII2800", "NV1240", "H2 0-0 S(9)", "SiII1260"])
def test_a_number_between_lines_or_far_from_any_is_refused(text):
    with pytest.raises(ValueError, match="is none of"):
        resolve_line(text)
