"""What CASA and other codes leave in visibility files, beyond the values."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from visibility_files import CENTER, CII, FREQUENCY, LIGHT, baselines, write_ms, write_uvfits

import xlenskin as xl
from xlenskin.data.labels import read_setup
from xlenskin.observations.loading import dish_gain

pytestmark = pytest.mark.filterwarnings("error::xlenskin.XlenskinWarning")


def put(path, name, row=0, **cells):
    with pytest.importorskip("casacore.tables").table(str(path / name), readonly=False, ack=False) as table:
        for column, value in cells.items():
            table.putcell(column, row, value)


def aside(east, north):
    return CENTER[0] + east / 3600 / np.cos(np.radians(CENTER[1])), CENTER[1] + north / 3600


def variance(response):
    return np.dot(response, (np.arange(len(response)) - len(response) // 2) ** 2)


def test_the_response_comes_from_resolution(tmp_path):
    path = write_ms(tmp_path / "a.ms", [(FREQUENCY, {})])

    def response(resolution, bandwidth, **arguments):
        channel = np.full(8, 2e7)
        put(path, "SPECTRAL_WINDOW", RESOLUTION=resolution * channel, EFFECTIVE_BW=bandwidth * channel)
        return read_setup(xl.open_visibilities(path, **CII, **arguments)).spectral_response

    assert response(2, 2.667) == (0.25, 0.5, 0.25)
    assert variance(response(1129 / 977, 1.6)) == pytest.approx(0.5 / 2**2)
    assert variance(response(1938 / 1953, 1.231)) == pytest.approx(0.5 / 4**2)
    assert response(1, 1) == response(2, 2.667, continuum=True) == ()
    assert response(2, 2.667, spectral_response=[1]) == (1.0,)
    with pytest.warns(xl.XlenskinWarning, match="RESOLUTION is 4 channels"):
        assert variance(response(4, 4)) == pytest.approx(2.5, rel=0.02)


@pytest.mark.parametrize("kind", ["ms", "uvfits"])
def test_the_primary_beam_lies_where_the_dishes_point(tmp_path, kind):
    ra, dec = aside(3.0, -4.0)
    if kind == "ms":
        put(
            path := write_ms(tmp_path / "a.ms", [(FREQUENCY, {})]),
            "FIELD",
            REFERENCE_DIR=np.radians([[ra, dec]]),
        )
    else:
        path = write_uvfits(tmp_path / "a.uvfits", OBSRA=ra, OBSDEC=dec)
    vis = xl.open_visibilities(path, **CII)
    gain = dish_gain(vis, read_setup(vis), np.array([[-3.0, 0.0], [-4.0, 0.0]]))
    assert gain[0] == pytest.approx(1) and gain[1] < 0.8


def test_a_mosaic_shifted_to_one_phase_centre_is_still_a_mosaic(tmp_path):
    fields = [("lens", CENTER)] * 2
    path = write_ms(tmp_path / "a.ms", [(FREQUENCY, {"FIELD_ID": np.arange(30) % 2})], fields=fields)
    put(path, "FIELD", 1, REFERENCE_DIR=np.radians([aside(8.0, 0.0)]))
    with pytest.raises(ValueError, match="mosaics"):
        xl.open_visibilities(path)


def test_calibration_scans_are_left_out_of_any_field(tmp_path):
    modes = ("OBSERVE_TARGET#ON_SOURCE", "CALIBRATE_ATMOSPHERE#ON_SOURCE", "CALIBRATE_PHASE#ON_SOURCE")
    columns = {
        "FIELD_ID": np.repeat([0, 0, 1, 1], [12, 3, 9, 6]),
        "STATE_ID": np.repeat([0, 1, 2, 1], [12, 3, 9, 6]),
    }
    fields = [("lens", CENTER), ("quasar", (60.0, -45.0))]
    path = write_ms(tmp_path / "a.ms", [(FREQUENCY, columns)], fields=fields, modes=modes)
    rows = [
        xl.open_visibilities(path, field=field).sizes["visibility"] for field in (None, "lens", 0, "quasar")
    ]
    assert rows == [12, 12, 12, 9]


def test_weights_that_casa_spread_over_the_channels_are_doubted(tmp_path):
    with pytest.warns(xl.XlenskinWarning, match="2.83 times too high"):
        xl.open_visibilities(write_uvfits(tmp_path / "a.uvfits", ORIGIN="casacore"))
    xl.open_visibilities(
        write_uvfits(tmp_path / "a.uvfits", weight=np.arange(1, 9)[:, None], ORIGIN="casacore")
    )


def test_each_setting_has_its_own_entry_of_freqoff(tmp_path):
    def table(name, columns):
        return fits.BinTableHDU.from_columns([fits.Column(k, f, array=v) for k, f, v in columns], name=name)

    settings = [("FRQSEL", "J", [1, 2]), ("IF FREQ", "D", [0, 1e9]), ("CH WIDTH", "E", [2e7] * 2)]
    source = [("ID. NO.", "J", [1]), ("SOURCE", "8A", ["lens"]), ("FREQOFF", "2D", [[0, 5e6]])]
    source += [("RAEPO", "D", CENTER[:1]), ("DECEPO", "D", CENTER[1:])]
    tables = table("AIPS FQ", [*settings, ("SIDEBAND", "J", [1, 1])]), table("AIPS SU", source)
    path = write_uvfits(tmp_path / "a.uvfits", *tables, parameters={"FREQSEL": 1 + np.arange(30) % 2})
    np.testing.assert_allclose(
        xl.open_visibilities(path).frequency[::-1], np.r_[FREQUENCY, FREQUENCY + 1.005e9]
    )


def test_baselines_in_wavelengths():
    metres = baselines(30)[:, :2].T

    def given(uv, unit):
        data = np.zeros((8, 30), complex)
        vis = xl.visibilities_from_arrays(
            u=uv[0], v=uv[1], uv_unit=unit, frequency=FREQUENCY, data=data, noise=1
        )
        return np.array([vis.u, vis.v])

    each = metres[:, None] * FREQUENCY[:, None] / LIGHT
    np.testing.assert_allclose(given(each, "wavelengths"), metres)
    np.testing.assert_allclose(given(each.mean(axis=1) / 1e3, "kilowavelengths"), metres)
    with pytest.warns(xl.XlenskinWarning, match="uv_unit='wavelengths' the longest baseline is 0.08"):
        given(metres, "wavelengths")
    each[:, 3] = each[:, 3, ::-1]
    with pytest.raises(ValueError, match="not the same baselines"):
        given(each, "wavelengths")


@pytest.mark.parametrize(
    ("card", "value"),
    [("PSCAL1", "'x'"), ("CRVAL4", "'n/a'"), ("NAXIS3", "'WAVE'"), ("NAXIS2", "1"), ("TTYPE1", "7")],
)
def test_damaged_uvfits_is_refused_in_our_words(tmp_path, card, value):
    content = (Path(__file__).parents[1] / "data" / "point_source.uvfits").read_bytes()
    at = content.index(f"{card:8}=".encode())
    (path := tmp_path / "a.uvfits").write_bytes(
        content[:at] + f"{card:8}= {value:>20}".ljust(80).encode() + content[at + 80 :]
    )
    with pytest.raises(ValueError, match=" it again"):
        xl.open_visibilities(path)


def test_a_parameters_name_that_breaks_the_standard_changes_no_visibility(tmp_path):
    clean = write_uvfits(tmp_path / "a.uvfits", parameters={"INTTIM": 6.0})
    (spoilt := tmp_path / "b.uvfits").write_bytes(clean.read_bytes().replace(b"'INTTIM  '", b"'INTTIM   "))
    np.testing.assert_array_equal(xl.open_visibilities(spoilt), xl.open_visibilities(clean))


@pytest.mark.parametrize(
    "card",
    [
        {"HISTORY": "  WTSCAL    0.1000000000000E+03         /"},
        {"HISTORY": "AIPS WTSCAL =  1.00000000000D+02 / CMPLX WTS=WTSCAL*(TAPE*BSCALE+BZERO)"},
        {"WTSCAL": 100.0},
    ],
)
def test_uvfits_weights_are_multiplied_by_wtscal(tmp_path, card):
    plain, scaled = (
        xl.open_visibilities(write_uvfits(tmp_path / name, **cards))
        for name, cards in [("a.uvfits", {}), ("b.uvfits", card)]
    )
    np.testing.assert_allclose(scaled.noise, plain.noise / 10, rtol=1e-6)
    np.testing.assert_allclose(scaled, plain, rtol=1e-6)
