"""The table of a result: as it prints, and as it is saved."""

from pathlib import Path

import pytest
import xarray as xr
from astropy.table import Table
from matplotlib.mathtext import MathTextParser

from xlenskin.results.words import KNOWN, term

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def fit():
    saved = xr.load_dataset(DATA / "fit-1.nc")
    for name, value, error in (("lens_einstein_radius", 1.199482, 0.00079), ("rotation_v_t", 208.63, 14)):
        saved["estimate"].loc[name], saved["error"].loc[name] = value, error
    return saved.assign(psf_width_factor=1.1234, psf_width_factor_error=0.021)


def test_rows_print_in_groups_rounded_to_their_errors(fit):
    table = fit.lenskin.summary()
    assert list(table.columns) == ["estimate", "error", "unit", "status"]
    assert table.loc["lens_einstein_radius", "estimate"] == 1.199482
    lines = [" ".join(line.split()) for line in str(table).splitlines()]
    assert [line for line in lines if line in KNOWN] == ["Lens", "Disc", "Source", "Instrument", "Derived"]
    assert lines[2] == "lens_einstein_radius Einstein radius θ_E 1.19948 ± 0.00079 arcsec free"
    assert "psf_width_factor PSF width factor f_PSF 1.123 ± 0.021" in lines[lines.index("Instrument") + 1]
    assert "θ<sub>E</sub>" in table._repr_html_()
    for reshaped in (table.T, table[["unit"]], table.iloc[:0], table.describe(), table.reset_index()):
        assert repr(reshaped)
        assert "<table" in reshaped._repr_html_()


def test_ecsv_keeps_every_digit(fit, tmp_path):
    (table := fit.lenskin.summary()).write(tmp_path / "fit.ecsv")
    read = Table.read(tmp_path / "fit.ecsv")
    assert list(read["name"]) == list(table.index)
    assert list(read["estimate"]) == list(table["estimate"])
    with pytest.raises(FileExistsError):
        table.write(tmp_path / "fit.ecsv")
    with pytest.raises(ValueError, match=r"must end in \.tex or \.ecsv"):
        table.write(tmp_path / "fit.csv")


def test_latex_has_symbols_and_keeps_a_users_text_as_text(fit, tmp_path):
    table = fit.lenskin.summary()
    table.loc[r"my_\input{x}_100%"] = 2.5e10, 3.1e9, "<b> & $", "derived"
    table.write(tmp_path / "fit.tex")
    text = (tmp_path / "fit.tex").read_text()
    assert r"Einstein radius & ${\theta}_{\mathrm{E}}$ & $1.19948 \pm 0.00079$ & $\mathrm{arcsec}$ \\" in text
    assert r"$209 \pm 14$ & $\mathrm{km\,s^{-1}}$" in text
    assert r"My \textbackslash{}input\{x\} 100\% &  & $(2.50 \pm 0.31) \times 10^{10}$" in text
    assert r"\textless{}b\textgreater{} \& \$" in text
    assert text.isascii()
    assert "<b>" not in table._repr_html_()


def test_a_posteriors_errors_have_two_sides(tmp_path):
    xr.load_dataset(DATA / "posterior-1.nc").lenskin.summary().write(tmp_path / "posterior.tex")
    assert "$14.38^{+0.24}_{-0.34}$" in (tmp_path / "posterior.tex").read_text()


def test_a_skewed_interval_shows_both_sides_and_is_exported(fit, tmp_path):
    fit = fit.assign(low=fit["estimate"] - fit["error"], high=fit["estimate"] + fit["error"])
    fit["high"].loc["rotation_v_t"] = 250.0
    table = fit.assign(psf_width_factor_low=1.08, psf_width_factor_high=1.135).lenskin.summary()
    for text in ("209 +41 −14", "1.19948 ± 0.00079", "1.123 +0.012 −0.043", "km s⁻¹"):
        assert text in str(table)
    table.write(tmp_path / "fit.tex")
    assert "$209^{+41}_{-14}$" in (tmp_path / "fit.tex").read_text()
    table.write(tmp_path / "fit.ecsv")
    fit.lenskin.to_fits(tmp_path / "fit.fits")
    row = list(table.index).index("rotation_v_t")
    assert Table.read(tmp_path / "fit.ecsv")["high"][row] == 250
    assert Table.read(tmp_path / "fit.fits", "PARAMETERS")["HIGH"][row] == 250


def test_the_ends_of_a_derived_number_are_no_rows():
    numbers = {"flux": 3.66e-19, "flux_error": 2.2e-20, "flux_low": 3.44e-19, "flux_high": 3.88e-19}
    table = xr.Dataset(numbers, attrs={"xlenskin_result": "derived"}).lenskin.summary()
    assert list(table.index) == ["flux"]
    assert "(3.66 ± 0.22) × 10⁻¹⁹" in str(table)


def test_every_symbol_is_valid_tex():
    symbols = [term(name).tex for known in KNOWN.values() for name in known]
    assert MathTextParser("path").parse(" ".join(symbols)).width > 0
