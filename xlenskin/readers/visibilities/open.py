"""Open Measurement Sets and UVFITS files as a lazy, labelled DataArray."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from ...core.common import SPEED_OF_LIGHT, Array, as_integer, as_positive
from ...core.errors import XlenskinError
from ...core.line_list import ANGSTROM_GIGAHERTZ
from ...data.chunking import rows_per_chunk
from ...data.labels import Setup, is_visibilities, with_setup
from ...data.ranges import inside_ranges, velocity_ranges
from ...data.spectral_response import checked_response
from ..cubes.saved import chunked, is_saved, named, read_saved, with_line
from ..doppler import CONVERTIBLE, to_lsrk
from ..notes import Notes
from .from_arrays import labelled_visibilities, visibility_setup
from .measurement_set import read_measurement_set
from .pointing import about_one_center, usual_dish
from .smoothing import grid_response
from .uv_grid import VALUE, Piece, misplacement, on_continuum_grid, on_line_grid
from .uv_window import Window
from .uvfits import read_uvfits

if TYPE_CHECKING:
    from astropy.units import Quantity

USUAL_RANGE = (-3000.0, 3000.0)  # km/s
SESSION_GAP = 0.125  # days
EARLIEST_DATE = 2.43e6  # a smaller Julian date is none
NOTABLE_MISPLACEMENT = 3.0  # km/s


def open_visibilities(
    source: "str | os.PathLike[str] | Sequence[str | os.PathLike[str]]",
    *,
    line: "str | Quantity | None" = None,
    redshift: float | None = None,
    distance: Any = None,
    field: str | int | None = None,
    windows: int | Sequence[int] | None = None,
    velocity: Any = None,
    continuum: bool = False,
    column: str | None = None,
    dish_diameter: Any = None,
    spectral_response: Any = None,
) -> xr.DataArray:
    """Open calibrated visibilities lazily, as Stokes I on dims (velocity, visibility).

    V = ∫ I exp(+2πi (u·east + v·north)). Autocorrelations are dropped, flagged values are masked, and
    topocentric frequencies are converted to LSRK.

    Parameters
    ----------
    source
        The path of a Measurement Set or a UVFITS file, or a list of them. Or the path of visibilities saved
        as Zarr or netCDF.
    line, redshift, distance
        As for `open_cube`. Without the first two, velocity is measured from the middle of the band.
    field
        A name or a number, where a file holds several targets.
    windows
        The numbers of the spectral windows (a UVFITS file's IFs), counted from zero. By default all.
    velocity
        The channels to read: (low, high) in km/s, or a list of those. With a line, ±3000 km/s by default.
    continuum
        Average the channels into one, for `fit_moment`. Each narrow band keeps its own u and v.
    column
        A Measurement Set's column. By default CORRECTED_DATA, or DATA if there is none.
    dish_diameter
        In metres, for the primary beam. By default the file's.
    spectral_response
        As for `open_cube`. By default the smoothing that a Measurement Set's RESOLUTION stands for.

    Returns
    -------
    xarray.DataArray
        In Jy, with coordinates `u` and `v` in metres, `frequency` in Hz, `noise` and `mask`.

    Examples
    --------
    >>> dust = xl.open_visibilities("target.uvfits", continuum=True)
    >>> dust.dims
    ('velocity', 'visibility')
    """
    setup, response = (
        visibility_setup(line, redshift, dish_diameter, None, None),
        checked_response(spectral_response),
    )
    distance = None if distance is None else as_positive(distance, "Mpc", "distance")
    if is_saved(source):
        fixed = {"field": field, "windows": windows, "velocity": velocity, "column": column}
        return _saved(
            source,
            replace(setup, distance=distance, spectral_response=response),
            fixed | {"continuum": continuum or None},
        )
    with Notes() as notes:
        opened = [window for path in _paths(source) for window in _windows(path, field, column, notes)]
        needs_frame = not continuum and line is not None
        frame, pieces = _in_one_frame(_numbered(opened, windows), notes, needs_frame=needs_frame)
        pieces = _near_line(pieces, setup, velocity, continuum)
        dish = setup.dish_diameter or usual_dish(pieces, notes)
        center, pointing, pieces = about_one_center(pieces, dish, notes)
        if continuum:
            (pieces, frequency), width = on_continuum_grid(pieces), None
        else:
            pieces, frequency, width = on_line_grid(pieces)
            _note_regridding(pieces, frequency, width, notes)
            response = response or grid_response(pieces, width, notes)
    setup = replace(
        visibility_setup(line, redshift, dish, center, frame),
        object_name=pieces[0].window.field or None,
        distance=distance,
        pointing=pointing,
        spectral_response=response,
        reading=notes.text,
    )

    values = da.concatenate([_lazy(piece) for piece in pieces], axis=1)
    u, v = np.concatenate([piece.window.baselines.T * piece.stretch for piece in pieces], axis=1)
    part = np.repeat(np.arange(len(pieces), dtype=np.int16), [piece.shape[1] for piece in pieces])
    noise = values["noise"]
    arrays: dict[str, Any] = {"u": u, "v": v, "frequency": frequency, "width": width}
    labelled = labelled_visibilities(
        values["data"], noise=noise, mask=da.isfinite(noise), setup=setup, **arrays
    )
    return labelled.assign_coords(part=("visibility", part))


def _lazy(piece: Piece) -> da.Array:
    rows = rows_per_chunk(max(piece.grid_size, piece.span.stop - piece.span.start, 4))
    return da.from_array(piece, (-1, rows), name=False, fancy=False, meta=np.empty((0, 0), VALUE))


def _saved(source: Any, given: Setup, fixed: dict[str, Any]) -> xr.DataArray:
    if names := [name for name, value in fixed.items() if value is not None]:
        raise XlenskinError(
            f"{named(source)} holds saved visibilities, which take no {names[0]}=; leave it out."
        )
    array, setup = read_saved(source)
    if not is_visibilities(array):
        raise XlenskinError(f"{named(source)} holds an image, not visibilities; use open_cube.")
    array = chunked(array, {"visibility": rows_per_chunk(array.sizes.get("velocity", 1))})
    array = with_setup(
        array,
        distance=given.distance or setup.distance,
        dish_diameter=given.dish_diameter or setup.dish_diameter,
        spectral_response=given.spectral_response or setup.spectral_response,
    )
    return with_line(array, setup, given.rest_line, given.redshift)


def _paths(source: Any) -> list[Path]:
    listed = list(source) if isinstance(source, list | tuple) else [source]
    if not listed or not all(isinstance(path, str | os.PathLike) for path in listed):
        raise XlenskinError(
            f"Cannot open {source!r:.80}; give a path or a list of paths. "
            "For arrays, use visibilities_from_arrays."
        )
    paths = [Path(path).expanduser().resolve() for path in listed]
    if len(set(paths)) < len(paths):
        raise XlenskinError("A file is listed twice, which would count its data twice; list each once.")
    return paths


def _windows(path: Path, field: Any, column: str | None, notes: Notes) -> list[Window]:
    if not path.is_dir():
        if column is not None:
            raise XlenskinError(
                f"column is {column!r}, but only a Measurement Set has columns; leave it out."
            )
        return read_uvfits(path, field, notes)
    if not (path / "table.dat").exists():
        raise XlenskinError(f"{path} is a folder but not a Measurement Set; give one, or a UVFITS file.")
    return read_measurement_set(path, field, column, notes)


def _numbered(opened: list[Window], windows: Any) -> list[Window]:
    if windows is None:
        return opened
    listed = [windows] if np.ndim(windows) == 0 else windows
    wanted = {as_integer(number, "Each of windows", 0, 10**6) for number in listed}
    known = {window.number for window in opened}
    if not wanted or not wanted <= known:
        raise XlenskinError(
            f"windows is {windows}; choose from those with data in this field: {sorted(known)}."
        )
    return [window for window in opened if window.number in wanted]


def _sessions(window: Window) -> list[Window]:
    """A window's rows, parted where hours pass between them: the Earth's motion and the weights differ."""
    frequency, width = window.frequency, window.width
    if not (
        np.isfinite([frequency, width]).all()
        and (frequency > 0).all()
        and (width > 0).all()
        and np.diff(frequency).all()
    ):
        raise XlenskinError(
            f"{window.origin} has no distinct frequencies and widths above zero; export it again."
        )
    if (
        not np.isfinite(window.julian_date).all()
        or not abs(window.phase_center[1]) <= 90
        or np.isnan(window.phase_center[0])
    ):
        raise XlenskinError(
            f"The dates or the phase centre in {window.origin} are not valid; export it again."
        )
    if not np.isfinite(window.baselines).all() or not window.baselines.any():
        raise XlenskinError(
            f"u and v in {window.origin} are NaN or all zero; compute them again, as with fixvis."
        )
    times = np.unique(window.julian_date)
    session = np.searchsorted(times[1:][np.diff(times) > SESSION_GAP], window.julian_date, "right")
    if not session.any():
        return [window]
    chosen = (session == number for number in range(session.max() + 1))
    return [
        replace(
            window,
            rows=window.rows[own],
            baselines=window.baselines[own],
            julian_date=window.julian_date[own],
        )
        for own in chosen
    ]


def _in_one_frame(
    windows: list[Window], notes: Notes, *, needs_frame: bool
) -> tuple[str | None, list[Piece]]:
    """The files' own frame if they share one that stands still; else LSRK, if they can be brought to it."""
    pieces = [Piece(part, np.arange(part.frequency.size)) for window in windows for part in _sessions(window)]
    frames = {window.frame for window in windows}
    if len(frames) == 1 and not frames & {"TOPOCENT", "GEOCENTR", None}:
        return frames.pop(), pieces
    if frames <= set(CONVERTIBLE) and all(window.julian_date.min() > EARLIEST_DATE for window in windows):
        notes.record("Frame", f"converted to LSRK from {' and '.join(sorted(map(str, frames)))}")
        return "LSRK", [
            replace(
                p, doppler=to_lsrk(str(p.window.frame), p.window.phase_center, p.window.julian_date.mean())
            )
            for p in pieces
        ]
    if needs_frame:
        notes.doubt(
            f"The spectral frame is {' and '.join(sorted(frame or 'not stated' for frame in frames))}, so "
            "frequencies are used as they are. Topocentric ones are up to 50 km/s from LSRK, by the date."
        )
    return frames.pop() if len(frames) == 1 else None, pieces


def _near_line(pieces: list[Piece], setup: Setup, velocity: Any, continuum: bool) -> list[Piece]:
    # ALMA keeps each window's average as a window of its own, which would count its data twice.
    spectra = [p for p in pieces if p.channels.size > 1]
    pieces = [p for p in pieces if not any(_is_average_of(p, other) for other in spectra)]
    if setup.rest_line is None or setup.redshift is None:
        if velocity is not None:
            raise XlenskinError("velocity= is measured from the line; give line= and redshift= too.")
        return pieces
    if continuum and velocity is None:
        return pieces
    ranges = velocity_ranges(USUAL_RANGE if velocity is None else velocity, "velocity")
    observed = 1e9 * ANGSTROM_GIGAHERTZ / (setup.rest_line[1] * (1 + setup.redshift))
    inside = [inside_ranges(SPEED_OF_LIGHT * (observed / p.frequency - 1), ranges) for p in pieces]
    if not any(chosen.any() for chosen in inside):
        bands = sorted(
            {(round(p.frequency.min() / 1e9, 3), round(p.frequency.max() / 1e9, 3)) for p in pieces}
        )
        covered = ", ".join(f"{low} to {high}" for low, high in bands)
        raise XlenskinError(
            f"The line {setup.line} at redshift {setup.redshift:g} is observed at {observed / 1e9:.3f} GHz, "
            f"and no channel lies in the range about it. The data cover {covered} GHz; check line=, "
            "redshift= and velocity=."
        )
    return [replace(p, channels=p.channels[own]) for p, own in zip(pieces, inside, strict=True) if own.any()]


def _is_average_of(piece: Piece, spectrum: Piece) -> bool:
    one, other = piece.window, spectrum.window
    if piece.channels.size > 1 or one.origin != other.origin:
        return False
    is_inside = other.frequency.min() <= one.frequency[0] <= other.frequency.max()
    return bool(is_inside and abs(one.julian_date.mean() - other.julian_date.mean()) < SESSION_GAP)


def _note_regridding(pieces: list[Piece], frequency: Array, width: Array, notes: Notes) -> None:
    if any(np.median(width[piece.target] / piece.width) > 1.5 for piece in pieces):
        notes.doubt("Windows with unlike channels overlap, and the finer are averaged; windows= chooses.")
    if (worst := max(misplacement(piece, frequency) for piece in pieces)) > NOTABLE_MISPLACEMENT:
        notes.doubt(
            f"The channels of overlapping windows differ by {worst:.1f} km/s, and each value is put in the "
            "nearest. To avoid that error, open data with finer channels and use .lenskin.bin_channels."
        )
