"""Measurement Sets, through python-casacore.

CASA stores V = ∫ I exp(+2πi (u·east + v·north)), and weights of 1 / σ² for one part of one channel.
"""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.common import Array, check_choice
from ...core.errors import MissingPackageError, XlenskinError
from ..notes import Notes
from ..watch import Watch
from .from_arrays import SPECTRAL_FRAMES
from .uv_window import Window, chosen_fields, groups, intensity_hands, stated_place

STOKES_I, PARALLEL_HANDS = 1, (5, 8, 9, 12)  # RR, LL, XX, YY
MODIFIED_JULIAN_ZERO = 2400000.5
SKY_FRAMES = {0: "J2000", 21: "ICRS"}  # by casacore's codes
NOT_ON_SOURCE = "CALIBRATE_(ATMOSPHERE|POINTING|SIDEBAND|FOCUS)|OFF_SOURCE|#HOT|#AMBIENT"
_LOCK = threading.RLock()  # casacore's cache of tables is not thread-safe


@contextmanager
def _table(path: Path, name: str = "") -> Iterator[Any]:
    try:
        from casacore.tables import table
    except ImportError:
        raise MissingPackageError(
            "Measurement Sets need python-casacore: pip install python-casacore, or get it from conda-forge. "
            "Or write UVFITS with CASA's exportuvfits."
        ) from None
    with _LOCK:
        try:
            with table(str(path / name), ack=False, lockoptions="usernoread") as opened:
                yield opened
        except RuntimeError as error:
            raise XlenskinError(
                f"{path} cannot be read as a Measurement Set ({error}); copy it again."
            ) from None


@dataclass(frozen=True)
class _Reader:
    watch: Watch
    column: str
    weights: str
    hands: tuple[int, ...]

    def __call__(self, rows: Array, channels: slice) -> tuple[Array, Array]:
        corners = [channels.start, -1], [channels.stop - 1, -1]
        with self.watch.unchanged(), _table(self.watch.path) as main, main.selectrows(rows) as part:
            data, flags = (part.getcolslice(name, *corners) for name in (self.column, "FLAG"))
            if self.weights.endswith("_SPECTRUM"):
                weight = part.getcolslice(self.weights, *corners)
            else:
                weight = part.getcol(self.weights)[:, None]
        if self.weights.startswith("SIGMA"):
            weight = np.divide(1, weight**2, out=np.zeros_like(weight), where=weight > 0)
        return data[..., self.hands], np.where(flags, 0, weight)[..., self.hands]


def read_measurement_set(path: Path, field: Any, column: str | None, notes: Notes) -> list[Window]:
    watch = Watch.of(path)
    with _table(path) as main:
        if "UVW" not in main.colnames():
            raise XlenskinError(f"{path} is not a Measurement Set; if it is an image, use open_cube.")
        if not main.nrows():
            raise XlenskinError(f"{path} holds no visibilities; check how it was split.")
        column = _data_column(main, column, path)
        first, second, field_id, description = map(
            main.getcol, ("ANTENNA1", "ANTENNA2", "FIELD_ID", "DATA_DESC_ID")
        )
        usable = (first != second) & ~main.getcol("FLAG_ROW")
        if not usable.any():
            raise XlenskinError(f"{path} holds no unflagged cross-correlations; check its flags.")
        names, centers, pointings = _fields(path)
        state, modes = main.getcol("STATE_ID"), _modes(path)
        if field is None:
            usable = _on_sky(state, modes, usable)
        present = {int(number): names[number] for number in np.unique(field_id[usable])}
        usable = _on_sky(state, modes, usable & np.isin(field_id, chosen_fields(field, present, str(path))))
        with _table(path, "ANTENNA") as antennas:
            diameters = antennas.getcol("DISH_DIAMETER")
        windows = []
        for rows in groups(description, field_id, among=usable):
            number, spectrum, hands = _description(path, int(description[rows[0]]))
            with main.selectrows(rows) as part:
                baselines, seconds = part.getcol("UVW")[:, :2].copy(), part.getcol("TIME")
                weights = _weight_column(part, column)
            notes.record("Data", f"column {column} with {weights}, of {path.name}")
            windows.append(
                Window(
                    origin=str(path),
                    number=number,
                    field=names[field_id[rows[0]]],
                    phase_center=_checked_center(path, *centers[field_id[rows[0]]]),
                    pointing=pointings[field_id[rows[0]]],
                    dishes=tuple(diameters[np.union1d(first[rows], second[rows])].tolist()),
                    rows=rows,
                    baselines=baselines,
                    julian_date=MODIFIED_JULIAN_ZERO + seconds / 86400,
                    read=_Reader(watch, column, weights, hands),
                    **spectrum,
                )
            )
    return windows


def _data_column(main: Any, column: str | None, path: Path) -> str:
    held = [
        name
        for name in main.colnames()
        if "complex" in main.coldatatype(name) and main.iscelldefined(name, 0)
    ]
    if not held:
        raise XlenskinError(
            f"{path} has no column of complex data; give an interferometer's Measurement Set."
        )
    name = (
        ("CORRECTED_DATA" if "CORRECTED_DATA" in held else "DATA") if column is None else str(column).upper()
    )
    name = f"{name}_DATA" if f"{name}_DATA" in held else name  # CASA's tasks say "corrected"
    check_choice("column", name, held)
    return name


def _weight_column(part: Any, column: str) -> str:
    """WEIGHT follows the calibration, so beside corrected data it is SIGMA that describes the raw."""
    name = "SIGMA" if column == "DATA" and "CORRECTED_DATA" in part.colnames() else "WEIGHT"
    if (spectrum := f"{name}_SPECTRUM") not in part.colnames() or not part.iscelldefined(spectrum, 0):
        return name
    # Some programs add the column and never fill it.
    sample = np.unique(np.linspace(0, part.nrows() - 1, 64).astype(int)).tolist()
    is_filled, has_plain = (any(part.getcell(kind, row).any() for row in sample) for kind in (spectrum, name))
    return spectrum if is_filled or not has_plain else name


def _modes(path: Path) -> list[str]:
    with _table(path, "STATE") as states:
        return states.getcol("OBS_MODE") if states.nrows() else []


def _on_sky(state: Array, modes: list[str], among: Array) -> Array:
    """The scans of the target; failing those, all but those that measure the instrument or look away."""
    steady = [n for n, mode in enumerate(modes) if not re.search(NOT_ON_SOURCE, mode)]
    target = [n for n, mode in enumerate(modes) if re.search(r"OBSERVE_TARGET(?!.OFF)", mode)]
    choices = (among & np.isin(state, states) for states in (target, steady))
    return next((chosen for chosen in choices if chosen.any()), among)


def _reference(table: Any, column: str, row: int, standard: dict[int, str]) -> str:
    """The frame of a column's measures, which is named once or coded in each row."""
    info = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in info:
        return str(info.get("Ref", ""))
    names = (
        dict(zip(info["TabRefCodes"], info["TabRefTypes"], strict=True))
        if "TabRefCodes" in info
        else standard
    )
    code = table.getcell(info["VarRefCol"], row)
    return code if isinstance(code, str) else names.get(code, "")


def _fields(path: Path) -> tuple[list[str], list[tuple[Array, str]], list[tuple[float, float] | None]]:
    """Each field's name, phase centre and pointing. CASA's phaseshift changes PHASE_DIR alone."""
    with _table(path, "FIELD") as fields:

        def direction(column: str, row: int) -> tuple[Array, str]:
            if not fields.iscelldefined(column, row):
                return np.zeros(2), ""
            return fields.getcell(column, row).ravel()[:2], _reference(fields, column, row, SKY_FRAMES)

        rows = range(fields.nrows())
        aims = (direction("REFERENCE_DIR", row) for row in rows)
        return (
            [name.strip() for name in fields.getcol("NAME")],
            [direction("PHASE_DIR", row) for row in rows],
            [stated_place(*np.degrees(at)) if frame in SKY_FRAMES.values() else None for at, frame in aims],
        )


def _checked_center(path: Path, radians: Array, frame: str) -> tuple[float, float]:
    """ALMA's older data say J2000 where they mean ICRS, so the two are not told apart."""
    if frame not in SKY_FRAMES.values():
        raise XlenskinError(
            f"The phase centre of {path} is in the frame {frame!r}; use CASA's phaseshift for ICRS."
        )
    return float(np.degrees(radians[0]) % 360), float(np.degrees(radians[1]))


def _description(path: Path, row: int) -> tuple[int, dict[str, Any], tuple[int, ...]]:
    """A spectral window's number, its channels, and the hands that give Stokes I."""
    with _table(path, "DATA_DESCRIPTION") as table:
        number, polarisation = (
            table.getcell(name, row) for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID")
        )
    with _table(path, "POLARIZATION") as table:
        hands = intensity_hands(table.getcell("CORR_TYPE", polarisation), STOKES_I, PARALLEL_HANDS, str(path))
    with _table(path, "SPECTRAL_WINDOW") as table:
        code = table.getcell("MEAS_FREQ_REF", number)
        spectrum = {
            "frequency": table.getcell("CHAN_FREQ", number),
            "width": np.abs(table.getcell("CHAN_WIDTH", number)),
            "frame": SPECTRAL_FRAMES[code] if 0 <= code < len(SPECTRAL_FRAMES) else None,
        }
        spectrum["smoothing"] = tuple(
            float(np.median(np.abs(table.getcell(name, number))) / (np.median(spectrum["width"]) or 1))
            if table.iscelldefined(name, number)
            else 1.0
            for name in ("RESOLUTION", "EFFECTIVE_BW")
        )
    return number, spectrum, hands
