"""Files too large for memory, written a piece at a time."""

import numpy as np
from astropy.io import fits

from .smooth import lensed_disc

SIDE, CORNER = 1024, (700, 200)  # pixels; the lens's first (row, column)
CONTINUUM = 3.0
BLOCK_VALUES = 2**22
LIGHT, DATE = 299792458.0, 2458800.7


def write_cube(path, channels, wavelength_first):
    """Unit noise and a flat continuum, with a lens in the middle channels. Returns its place."""
    lens, rng = lensed_disc(noise=1, add_noise=False).values, np.random.default_rng(0)
    first = (channels - len(lens)) // 2
    axes = [
        {"CTYPE": "RA---TAN", "CRVAL": 40.0, "CDELT": -0.1 / 3600, "CRPIX": 1, "NAXIS": SIDE},
        {"CTYPE": "DEC--TAN", "CRVAL": 0.0, "CDELT": 0.1 / 3600, "CRPIX": 1, "NAXIS": SIDE},
        {"CTYPE": "VOPT", "CRVAL": 0.0, "CDELT": 36e3, "CRPIX": (channels + 1) / 2, "NAXIS": channels},
    ]
    header = fits.PrimaryHDU(np.zeros((1, 1, 1), "f4")).header
    for number, axis in enumerate(np.roll(axes, wavelength_first), 1):
        header.update({f"{key}{number}": value for key, value in axis.items()})
    header["RESTWAV"] = 6564.61e-10 * 3.1
    pool = CONTINUUM + rng.standard_normal(2**25, "f4")  # fresh noise for every plane would take minutes
    rows, columns = (slice(at, at + n) for at, n in zip(CORNER, lens.shape[1:], strict=True))
    with fits.StreamingHDU(path, header) as stream:
        for index in range(SIDE if wavelength_first else channels):
            size = SIDE * (channels if wavelength_first else SIDE)
            plane = pool[(start := rng.integers(pool.size - size)) : start + size].reshape(SIDE, -1).copy()
            if wavelength_first and rows.start <= index < rows.stop:
                plane[columns, first : first + len(lens)] += lens[:, index - rows.start].T
            elif not wavelength_first and first <= index < first + len(lens):
                plane[rows, columns] += lens[index - first]
            stream.write(plane)
    return tuple((span.start + span.stop - 1) / 2 for span in (columns, rows))


def blocks(rows, channels):
    """u, v, w and two hands of a 1 Jy source at the phase centre, with twice the noise that weights claim."""
    rng, step = np.random.default_rng(0), max(1, BLOCK_VALUES // channels)
    for start in range(0, rows, step):
        count = min(step, rows - start)
        noise = rng.standard_normal((count, channels, 4), "f4").view("c8")
        yield start, rng.uniform(-500, 500, (count, 3)), 1 + 2 * noise


def write_uvfits(path, rows, channels):
    cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 6}
    cards |= {f"NAXIS{n}": length for n, length in enumerate((0, 3, 2, channels, 1, 1), 1)}
    cards |= {"GROUPS": True, "PCOUNT": 5, "GCOUNT": rows, "SPECSYS": "LSRK", "PZERO5": DATE}
    cards |= {f"PTYPE{n}": name for n, name in enumerate(("UU", "VV", "WW", "BASELINE", "DATE"), 1)}
    axes = [("COMPLEX", 1, 1), ("STOKES", -5, -1), ("FREQ", 350e9, 2e7), ("RA", 0, 1), ("DEC", 0, 1)]
    for n, (kind, value, step) in enumerate(axes, 2):
        cards |= {f"CTYPE{n}": kind, f"CRVAL{n}": value, f"CDELT{n}": step}
    with open(path, "wb") as stream:
        stream.write(fits.Header(cards).tostring().encode())
        for _, uvw, data in blocks(rows, channels):
            values = np.stack([data.real, data.imag, np.ones_like(data.real)], -1).reshape(len(uvw), -1)
            stream.write(np.hstack([uvw / LIGHT, np.tile([258, 0], (len(uvw), 1)), values], dtype=">f4"))
        stream.write(bytes(-stream.tell() % 2880))


def write_ms(path, rows, channels):
    from casacore import tables

    columns = [
        tables.makearrcoldesc(k, v, shape=[channels, 2], valuetype=t, options=5)
        for k, v, t in [("DATA", 0j, "complex"), ("FLAG", False, "boolean")]
    ]
    columns.append(tables.makearrcoldesc("WEIGHT", 0.0, shape=[2], valuetype="float", options=5))
    with tables.default_ms(str(path), tables.maketabdesc(columns)) as main:
        main.addrows(rows)
        for start, uvw, data in blocks(rows, channels):
            given = {"UVW": uvw, "DATA": data, "WEIGHT": np.ones((len(uvw), 2), "f4")}
            for name, values in (given | {"ANTENNA2": np.ones(len(uvw), "i4")}).items():
                main.putcol(name, values, start, len(uvw))
    spectrum = {"CHAN_FREQ": 350e9 + 2e7 * np.arange(channels), "CHAN_WIDTH": np.full(channels, 2e7)}
    for name, cells in {
        "ANTENNA": {"DISH_DIAMETER": 12.0},
        "FIELD": {"PHASE_DIR": np.zeros((1, 2))},
        "POLARIZATION": {"CORR_TYPE": np.array([9, 12])},
        "DATA_DESCRIPTION": {},
        "SPECTRAL_WINDOW": spectrum | {"MEAS_FREQ_REF": 1},
    }.items():
        with tables.table(str(path / name), readonly=False, ack=False) as table:
            table.addrows(2)
            for column, value in cells.items():
                table.putcell(column, [0, 1], value)
