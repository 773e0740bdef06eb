"""UVFITS files: random groups, as AIPS, CASA, GILDAS and MIRIAD write them.

They hold V = ∫ I exp(+2πi (u·east + v·north)), with u and v in seconds. A weight of zero or less is a flag.
"""

import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ...core.common import SPEED_OF_LIGHT, Array
from ...core.errors import XlenskinError
from ...core.unit_text import NUMBER
from ..cubes.cards import as_float
from ..fits_file import StoredImage, checked_file, readable, stored_groups
from ..notes import Notes
from .from_arrays import SPECTRAL_FRAMES
from .uv_window import Window, chosen_fields, groups, intensity_hands, stated_place

STOKES_I, PARALLEL_HANDS = 1, (-1, -2, -5, -6)  # RR, LL, XX, YY
DISHES = {"ALMA": 12.0, "ACA": 7.0, "VLA": 25.0, "EVLA": 25.0, "NOEMA": 15.0, "SMA": 6.0, "ATCA": 22.0}
UNAPPLIED_TABLES = {"AIPS FG": "flags", "AIPS SN": "gains", "AIPS BP": "bandpasses"}
# Those that a table must have, and those that it may.
NUMERIC_COLUMNS = {
    "AIPS AN": (("NOSTA",), ("DIAMETER",)),
    "AIPS FQ": (("FRQSEL", "IF FREQ", "CH WIDTH"), ("SIDEBAND",)),
    "AIPS SU": (("ID. NO.", "RAEPO", "DECEPO"), ("FREQOFF",)),
}
AXES = ("IF", "FREQ", "STOKES", "COMPLEX")
READ_VALUES = 2**23


@dataclass(frozen=True)
class _Reader:
    stored: StoredImage  # (group, its parameters and then its values)
    places: Array  # (channel, hand, real | imaginary | weight): where each is in a group
    scale: float
    zero: float
    weight_scale: float

    def __call__(self, rows: Array, channels: slice) -> tuple[Array, Array]:
        places = self.places[channels]
        first, last = int(places.min()), int(places.max())
        # Rows of other fields lie between ours, so the file is read in stretches of bounded length.
        stretch = (rows - rows[0]) // max(1, READ_VALUES // (last + 1 - first))
        parts = [
            self.stored[int(part[0]) : int(part[-1]) + 1, first : last + 1][part - part[0]][:, places - first]
            for part in np.split(rows, np.flatnonzero(np.diff(stretch)) + 1)
        ]
        values = np.concatenate(parts) * self.scale + self.zero
        weight = self.weight_scale * values[..., 2] if places.shape[-1] > 2 else np.ones_like(values[..., 0])
        return values[..., 0] + 1j * values[..., 1], weight


def read_uvfits(path: Path, field: Any, notes: Notes) -> list[Window]:
    header, stored, tables = _contents(path)
    parameters, axes = _parameters(header, stored, path), _axes(header, path)
    first, second = _antennas(parameters, path)
    zeros, ones = np.zeros(len(first), int), np.ones(len(first), int)
    source, setting = (np.rint(parameters.get(name, ones)).astype(int) for name in ("SOURCE", "FREQSEL"))
    if not (usable := first != second).any():
        raise XlenskinError(f"{path} holds no cross-correlations; give an interferometer's file.")
    fields = {int(n): _field(header, axes, tables, int(n), path) for n in np.unique(source[usable])}
    usable &= np.isin(source, chosen_fields(field, {n: found[0] for n, found in fields.items()}, str(path)))
    hands = intensity_hands(
        np.rint(_axis_values(header, axes["STOKES"])), STOKES_I, PARALLEL_HANDS, str(path)
    )
    places = _places(header, axes)[:, :, hands]
    _note_what_is_missing(tables, places, path, notes)

    scales = header.get("BSCALE", 1), header.get("BZERO", 0), _weight_scale(header, path, notes)
    windows = []
    for rows in groups(setting, source, among=usable):
        name, center, pointing, offsets = fields[source[rows[0]]]
        shared: dict[str, Any] = {
            "origin": str(path),
            "field": name,
            "phase_center": center,
            "pointing": pointing,
            "frame": _frame(header, axes["FREQ"]),
            "dishes": _dishes(header, tables, np.union1d(first[rows], second[rows])),
            "rows": rows,
            "baselines": 1e3 * SPEED_OF_LIGHT * np.column_stack([parameters[k][rows] for k in ("UU", "VV")]),
            "julian_date": parameters.get("DATE", zeros)[rows],
        }
        bands = _bands(header, axes, tables, int(setting[rows[0]]), len(places), path, notes)
        for band, (frequency, width) in enumerate(bands):
            number = (int(setting[rows[0]]) - 1) * len(places) + band
            # FREQOFF has an entry for each IF; but casacore's has one for each window, of any setting.
            entry = band if offsets.size == len(places) else number
            windows.append(
                Window(
                    number=number,
                    frequency=frequency + (offsets[entry] if 0 <= entry < offsets.size else 0.0),
                    width=np.full(frequency.size, width),
                    read=_Reader(stored, places[band], *scales),
                    **shared,
                )
            )
    notes.record("Data", f"the random groups of {path.name}")
    if re.search("casa", str(header.get("ORIGIN")), re.IGNORECASE):
        _note_spread_weights(windows[0], notes)
    return windows


def _weight_scale(header: fits.Header, path: Path, notes: Notes) -> float:
    """AIPS's FITTP defines weight = WTSCAL (stored × BSCALE + BZERO). GILDAS writes no equals sign."""
    lines = [*map(str, header.get("HISTORY", [])), f"WTSCAL {header.get('WTSCAL', '')}"]
    found = (re.match(rf"\s*(?:AIPS\s+)?WTSCAL[\s=]+([-+]?{NUMBER})", line) for line in lines)
    *earlier, scale = [as_float(match[1]) or 0.0 for match in found if match] or [1.0]
    if not 0 < scale < math.inf:
        raise XlenskinError(f"WTSCAL in {path} is {scale:g}, which leaves no weights; export it again.")
    if set(earlier) - {scale}:
        notes.doubt(
            f"{path.name} gives several values of WTSCAL, and the last, {scale:g}, scales its weights. "
            "See .lenskin.check_noise()."
        )
    if scale != 1:
        notes.record("Weights", f"multiplied by WTSCAL, {scale:g}")
    return scale


def _note_spread_weights(window: Window, notes: Notes) -> None:
    """With no WEIGHT_SPECTRUM, casacore's MSFitsOutput.cc gives each channel WEIGHT / nchan."""
    count, step = window.frequency.size, max(1, window.rows.size // 16)
    weights = [window.read(row, slice(0, count))[1] for row in window.rows[::step, None]]
    if count > 1 and not any(np.ptp(np.abs(weight), axis=1).any() for weight in weights):
        notes.doubt(
            f"CASA wrote one weight for all {count} channels. Unless the Measurement Set had a "
            f"WEIGHT_SPECTRUM, exportuvfits divided it by that number, and the noise is {count**0.5:.3g} "
            "times too high. Use .lenskin.rescale_noise(), or open the Measurement Set."
        )


def _contents(path: Path) -> tuple[fits.Header, StoredImage, dict[str, Any]]:
    """The header, the groups still on disk, and the rows of the tables that matter."""
    with checked_file(path) as (packing, size), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # truncation is checked for below
        with fits.open(path, mode="denywrite" if packing == "plain" else "readonly") as hdus:
            if not isinstance(main := hdus[0], fits.GroupsHDU):
                raise XlenskinError(
                    f"{path} is not random-groups UVFITS. Open an image with open_cube. Write visibilities "
                    "with CASA's exportuvfits or AIPS's FITTP, not as FITS-IDI or with FITAB."
                )
            ends = [hdu.fileinfo()["datLoc"] + hdu.size for hdu in hdus]
            if max(ends) > size:
                raise EOFError(f"it has {size} bytes, and its headers describe at least {max(ends)}")
            wanted = (*NUMERIC_COLUMNS, *UNAPPLIED_TABLES)
            tables = {hdu.name: _columns(hdu) for hdu in reversed(hdus[1:]) if hdu.name in wanted}
            return _with_numbers(readable(main.header), path), stored_groups(path, packing, main), tables


def _with_numbers(header: fits.Header, path: Path) -> fits.Header:
    for key in [key for key in header if re.fullmatch(r"(PSCAL|PZERO|CRVAL|CRPIX|CDELT)\d+", key)]:
        if (number := as_float(header[key])) is None:
            raise XlenskinError(f"{key} in {path} is {header[key]!r}, which is no number; export it again.")
        header[key] = number
    return header


def _columns(hdu: Any) -> dict[str, Any]:
    if hdu.name in UNAPPLIED_TABLES:
        return {"rows": hdu.header["NAXIS2"]}
    columns = {name.strip().upper(): np.array(hdu.data[name]) for name in hdu.columns.names}
    needed, optional = NUMERIC_COLUMNS[hdu.name]
    for name in (*needed, *(name for name in optional if name in columns)):
        if name not in columns or columns[name].dtype.kind not in "iuf":
            raise OSError(f"its table {hdu.name} has no numbers under {name}")
    return columns


def _parameters(header: fits.Header, stored: StoredImage, path: Path) -> dict[str, Array]:
    """The groups' parameters by name. Those that share one are summed, as it stands for more digits."""
    if not stored.shape[0]:
        raise XlenskinError(f"{path} holds no visibilities; check how it was exported.")
    found: dict[str, Array] = {}
    for number, column in enumerate(stored[:, : header["PCOUNT"]].T, 1):
        kind = str(header.get(f"PTYPE{number}", "")).strip().upper()
        if "NCP" in kind:
            raise XlenskinError(
                f"{path} has u and v in the NCP projection; convert them to SIN with AIPS's UVFIX."
            )
        if (name := kind.lstrip("_").split("-")[0]) not in ("WW", "INTTIM", "LST"):
            value = column.astype(float) * header.get(f"PSCAL{number}", 1) + header.get(f"PZERO{number}", 0)
            found[name] = found[name] + value if name in found else value
    if not {"UU", "VV"} <= set(found):
        raise XlenskinError(f"{path} has no UU and VV among its parameters, {list(found)}; export it again.")
    return found


def _antennas(parameters: dict[str, Array], path: Path) -> tuple[Array, Array]:
    if {"ANTENNA1", "ANTENNA2"} <= set(parameters):
        return np.rint(parameters["ANTENNA1"]).astype(int), np.rint(parameters["ANTENNA2"]).astype(int)
    if "BASELINE" not in parameters:
        raise XlenskinError(f"{path} does not say which antennas each visibility is from; export it again.")
    code = np.floor(parameters["BASELINE"] + 0.005).astype(int)  # its hundredths count the subarray
    return np.divmod(code - 65536, 2048) if code.min() > 65536 else np.divmod(code, 256)


def _axes(header: fits.Header, path: Path) -> dict[str, int]:
    axes = {
        str(header.get(f"CTYPE{n}", "")).strip().upper().split("-")[0]: n
        for n in range(2, header["NAXIS"] + 1)
    }
    if missing := [name for name in AXES[1:] if name not in axes]:
        raise XlenskinError(f"{path} has no {missing[0]} axis, only {list(axes)}; export it again as UVFITS.")
    for number in range(2, header["NAXIS"] + 1):
        name, length = next((k for k, n in axes.items() if n == number), None), header[f"NAXIS{number}"]
        is_usual = length in (2, 3, 4) if name == "COMPLEX" else length == 1 or (name in AXES and length > 0)
        if not is_usual or (name in ("FREQ", "STOKES", "RA", "DEC") and f"CRVAL{number}" not in header):
            raise XlenskinError(
                f"Axis {number} of {path} has a length of {length} or no CRVAL, which UVFITS does not allow; "
                "export it again."
            )
    return axes


def _axis_values(header: fits.Header, number: int, step: float | None = None) -> Array:
    pixels = np.arange(1, header[f"NAXIS{number}"] + 1) - header.get(f"CRPIX{number}", 1)
    return header[f"CRVAL{number}"] + pixels * (step or header.get(f"CDELT{number}", 1))


def _places(header: fits.Header, axes: dict[str, int]) -> Array:
    """Each value's index in a group, on the axes (IF, channel, polarisation, part)."""
    count = header["NAXIS"]
    shape = [header[f"NAXIS{n}"] for n in range(count, 1, -1)]
    index = header["PCOUNT"] + np.arange(math.prod(shape)).reshape(1, *shape)  # one spare axis, for no IF
    index = np.moveaxis(index, [count + 1 - axes[name] if name in axes else 0 for name in AXES], range(4))
    return index.reshape(index.shape[:4])


def _field(
    header: fits.Header, axes: dict[str, int], tables: Any, number: int, path: Path
) -> tuple[str, Any, Any, Array]:
    """A source's name, phase centre and pointing (AIPS Memo 117), and what it adds to the frequencies."""
    sources, equinox = tables.get("AIPS SU"), header.get("EQUINOX", header.get("EPOCH", 2000))
    pointing = stated_place(header.get("OBSRA"), header.get("OBSDEC"))
    if sources and (match := np.flatnonzero(sources["ID. NO."] == number)).size:
        row = {key: column[match[0]] for key, column in sources.items()}
        name, ra, dec, offsets = row.get("SOURCE", ""), row["RAEPO"], row["DECEPO"], row.get("FREQOFF", 0.0)
        is_alone = len(sources["ID. NO."]) == 1
        pointing = stated_place(row.get("RAOBS"), row.get("DECOBS")) or (pointing if is_alone else None)
        name, equinox = (
            name.decode(errors="replace") if isinstance(name, bytes) else name,
            row.get("EPOCH", equinox),
        )
    elif {"RA", "DEC"} <= set(axes) and number <= 1:
        name, ra, dec, offsets = (
            header.get("OBJECT", ""),
            *(header[f"CRVAL{axes[k]}"] for k in ("RA", "DEC")),
            0.0,
        )
    else:
        raise XlenskinError(f"{path} has no source table to say where source {number} is; export it again.")
    if "1950" in str(equinox):
        raise XlenskinError(f"{path} is in B1950 coordinates; convert it to J2000 with AIPS's UVFIX.")
    return str(name).strip(), (float(ra) % 360, float(dec)), pointing, np.ravel(offsets)


def _bands(
    header: fits.Header, axes: dict[str, int], tables: Any, setting: int, count: int, path: Path, notes: Notes
) -> list[tuple[Array, float]]:
    """Each IF's frequencies, and its channels' width."""
    step, table = header.get(f"CDELT{axes['FREQ']}", 0.0), tables.get("AIPS FQ")
    if table and (match := np.flatnonzero(table["FRQSEL"] == setting)).size:
        columns = table["IF FREQ"], table["CH WIDTH"], table.get("SIDEBAND", np.ones_like(table["CH WIDTH"]))
        offsets, steps, sidebands = (np.ravel(column[match[0]]) for column in columns)
        if not offsets.size == steps.size == sidebands.size == count:
            raise XlenskinError(
                f"The AIPS FQ table of {path} does not list its {count} IFs; export it again."
            )
    elif count == 1 and setting <= 1:
        offsets, steps, sidebands = np.zeros(1), np.array([step]), np.ones(1)
    else:
        raise XlenskinError(f"{path} has no AIPS FQ table to give its IFs' frequencies; it may be truncated.")
    # The table's widths are single precision, and some writers leave their sign to SIDEBAND.
    steps = np.where(np.isclose(np.abs(steps), abs(step), rtol=1e-6), np.sign(steps) * abs(step), steps)
    if (unsigned := (steps > 0) & (sidebands < 0)).any() and header[f"NAXIS{axes['FREQ']}"] > 1:
        if step < 0 or not unsigned[0]:
            steps = np.where(unsigned, -steps, steps)
        else:
            notes.doubt(
                f"{path.name} calls a band of rising frequency a lower sideband. "
                "It is read as rising; check it."
            )
    return [
        (_axis_values(header, axes["FREQ"], s) + offset, abs(s))
        for offset, s in zip(offsets, steps, strict=True)
    ]


def _frame(header: fits.Header, axis: int) -> str | None:
    """A VELREF of LSR or heliocentric is about the velocity labels: the frequencies may be the sky's."""
    if (named := str(header.get("SPECSYS", "")).strip().upper()) in SPECTRAL_FRAMES:
        return named
    by_suffix = {"LSR": "LSRK", "HEL": "BARYCENT", "OBS": "TOPOCENT"}
    is_observed = isinstance(code := header.get("VELREF"), int) and code % 256 == 3
    return by_suffix.get(header[f"CTYPE{axis}"].strip()[5:], "TOPOCENT" if is_observed else None)


def _dishes(header: fits.Header, tables: Any, used: Array) -> tuple[float, ...]:
    antennas = tables.get("AIPS AN", {})
    if "DIAMETER" in antennas and (found := antennas["DIAMETER"][np.isin(antennas["NOSTA"], used)]).any():
        return tuple(found.astype(float).tolist())
    known = DISHES.get(str(header.get("TELESCOP", "")).strip().upper())
    return (known,) * used.size if known else ()


def _note_what_is_missing(tables: Any, places: Array, path: Path, notes: Notes) -> None:
    if kinds := [kind for name, kind in UNAPPLIED_TABLES.items() if tables.get(name, {}).get("rows")]:
        notes.doubt(
            f"{path.name} has tables of {' and '.join(kinds)}, which are not applied; apply them with SPLIT."
        )
    if places.shape[-1] < 3:
        notes.doubt(f"{path.name} has no weights, so the noise is set to 1. Use .lenskin.rescale_noise().")
