"""For each of xlenskin's own parsers, a function that spoils a good input at random and reads it."""

import contextlib
import json
import re
from pathlib import Path

import numpy as np
from astropy.io import fits

import xlenskin as xl
from xlenskin.cli.describe import described
from xlenskin.cli.settings import Settings
from xlenskin.core import units
from xlenskin.core.common import as_number
from xlenskin.core.lines import LINES, resolve_line
from xlenskin.data.sky import as_place
from xlenskin.model.stored import model_from_json

DATA = Path(__file__).parents[2] / "tests" / "data"
NUMBERS = [
    0,
    1,
    -1,
    2,
    3,
    7,
    257,
    999,
    0.5,
    -2.5,
    90.0,
    1e-5,
    1e-30,
    1e-320,
    1e9,
    1e30,
    -1e300,
    10**12,
    10**30,
]
AXES = "WAVE AWAV FREQ VRAD VOPT VELO FELO-HEL VELO-LSR LAMBDA LINEAR STOKES WAVE-LOG WAVE-TAB VOPT-F2W ZOPT"
SKIES = "RA---TAN DEC--TAN RA DEC GLON-CAR GLAT-CAR RA---SIN DEC--NCP RA---TAN-SIP DEC--ZPN RA---TPV ENER"
UNITS = "Jy/beam|JY/BEAM.KM/S|K (Tmb)|10**(-20)*erg/s/cm**2/Angstrom|MJy/sr|FLAM16**2|km/s|deg|arcsec|GHz|um"
WORDS = [*AXES.split(), *SKIES.split(), *UNITS.split("|"), "", "n/a", "1.5D3", "SOURCE", "variance", "ERR"]
PIECES = [*"()[]{}^*/.,-+=:#'\"\\ \t\n0123456789eEµÅα²−\0", "**", "1e999", "9" * 400, "(" * 500, "nan", "inf"]
KEYS = [f"{key}{n}" for key in ("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT", "CROTA") for n in range(1, 5)]
KEYS += [f"{key}{i}_{j}" for key in ("PC", "CD", "PV") for i in range(1, 4) for j in range(1, 4)]
KEYS += re.split(" ", "RESTFRQ RESTWAV VELREF SPECSYS RADESYS EQUINOX LONPOLE LATPOLE DC-FLAG DATE-OBS BUNIT")
KEYS += re.split(" ", "BMAJ BMIN BPA BSCALE BZERO BLANK EXTNAME EXTVER PIXELSCL OVERSAMP WAVELEN SPECRESP")
KEYS += re.split(
    " ", "INSTRUME ERRDATA QUALDATA HDUCLAS3 PS3_0 PS3_1 MJD-OBS OBSGEO-X OBJECT WCSAXES PC01_01"
)
SKY = {"CTYPE1": "RA---TAN", "CRVAL1": 150.0, "CRPIX1": 4.0, "CDELT1": -3e-5, "CUNIT1": "deg"}
SKY |= {"CTYPE2": "DEC--TAN", "CRVAL2": 2.0, "CRPIX2": 4.0, "CDELT2": 3e-5, "CUNIT2": "deg", "CRPIX3": 2.0}
SPECTRA = [
    {"CTYPE3": "WAVE", "CUNIT3": "Angstrom", "CRVAL3": 19693.0, "CDELT3": 2.5},
    {"CTYPE3": "VELO-LSR", "CRVAL3": 0.0, "CDELT3": 4e4, "RESTFREQ": 1.52227e14, "BUNIT": "Jy/beam"},
    {"CTYPE3": "LAMBDA", "CRVAL3": 1969.3, "CD3_3": 0.25},
]
LINE = {"line": "Halpha", "redshift": 2.0}


def anything(random):
    return random.choice([*NUMBERS, *WORDS, True, None])


def spoilt_text(random, text):
    for _ in range(random.choice([1, 1, 2, 4])):
        at, piece = random.randint(0, len(text)), random.choice([*PIECES, *WORDS, "", "", text[:40]])
        text = text[:at] + piece + text[at + random.choice([0, 0, 1, 3]) :]
    return text


def spoil_file(random, path, keys=()):
    """Rewrite cards in place, which astropy would refuse to write; or change bytes; or cut the file."""
    content = bytearray(path.read_bytes())
    cards = [at for at in range(0, len(content), 80) if re.match(rb"[A-Z][\w -]{7}= ", content[at : at + 10])]
    if random.random() < 0.8:  # most faults in these end the reading at once
        cards = [
            at for at in cards if not re.match(rb"SIMPLE|XTENS|BITPIX|NAXIS|[PG]COUNT", content[at : at + 8])
        ]
    for _ in range(random.randint(1, 3)):
        at, luck = random.choice(cards), random.random()
        if luck < 0.85:
            key = random.choice(keys) if keys and luck < 0.4 else content[at : at + 8].decode("latin-1")
            value = anything(random)
            value = (
                "T"
                if value is True
                else ""
                if value is None
                else repr(value).replace("e", "E", not isinstance(value, str))
            )
            content[at : at + 80] = f"{key:8}= {value:>20}".ljust(80)[:80].encode("latin-1")
        else:
            content[at + random.randrange(80) if luck < 0.95 else random.randrange(len(content))] = (
                random.randrange(256)
            )
    path.write_bytes(content[: random.randrange(len(content))] if random.random() < 0.03 else content)
    return path


def cube_file(random, path, *extensions, history=()):
    header = fits.Header(SKY | random.choice(SPECTRA))
    header.extend(("HISTORY", line) for line in history)
    values = np.exp(-np.square(np.indices((4, 7, 7))[1:] - 3).sum(axis=0) / 3).astype("f4")
    layers = [fits.ImageHDU(values, header, name) if isinstance(name, str) else name for name in extensions]
    fits.HDUList([fits.PrimaryHDU(values, header), *layers]).writeto(path, overwrite=True)
    return path


def read_cube(path, **arguments):
    cube = xl.open_cube(path, **arguments).compute(scheduler="synchronous")
    assert all(np.isfinite(cube[name]).all() for name in ("velocity", "channel_width", "x", "y"))
    return described(cube)


def headers(random, folder):
    path = spoil_file(
        random, cube_file(random, folder / "cube.fits", *random.choice([(), ("ERR", "BPM")])), KEYS
    )
    choices = [
        {},
        LINE,
        LINE,
        LINE | {"pixel_scale": 0.1},
        LINE | {"spectral_axis": "air"},
        {"center": (150, 2)},
    ]
    read_cube(path, **random.choice(choices))


def overrides(random, folder):
    cards = {random.choice(KEYS): anything(random) for _ in range(random.randint(1, 4))}
    read_cube(cube_file(random, folder / "cube.fits", "ERR"), header=cards, **LINE)


def companions(random, folder):
    path, other = cube_file(random, folder / "cube.fits"), cube_file(random, folder / "other.fits")
    if random.random() < 0.3:
        cards = fits.Header({"PIXELSCL": 0.054, "OVERSAMP": 2, "WAVELEN": 2e-6})
        fits.writeto(other, fits.getdata(other)[random.choice([0, ...])], cards, overwrite=True)
    if (role := random.choice(["noise", "psf", "mask"])) == "mask":
        xl.open_cube(path, noise=1, **LINE).lenskin.mask(keep=spoil_file(random, other, KEYS)).compute()
    else:
        read_cube(path, **LINE, **{role: spoil_file(random, other, KEYS)})


def beams(random, folder):
    lines = ["AIPS   CLEAN BMAJ=  1.0000E-04 BMIN=  5.0000E-05 BPA=-120.00"]
    lines += ["> restoration: 1.34841 by 0.830715 (arcsec) at pa 82.8827 (deg)"]
    line = "".join(c for c in spoilt_text(random, random.choice(lines)) if " " <= c <= "~")
    rows = [[random.choice([1, 1, 1, 0, -1, np.nan, 1e30]) for _ in range(4)] for _ in range(5)]
    names = zip(["BMAJ", "BMIN", "BPA", "CHAN", "POL"], rows, strict=True)
    table = fits.BinTableHDU.from_columns(
        [fits.Column(k, "E", "arcsec", array=v) for k, v in names], name="BEAMS"
    )
    path = cube_file(random, folder / "cube.fits", *[table] * random.randint(0, 1), history=[line])
    read_cube(spoil_file(random, path) if random.random() < 0.5 else path, noise=1, **LINE)


def unit_texts(random, folder):
    one, other = (spoilt_text(random, random.choice(UNITS.split("|"))) for _ in range(2))
    units.unit_in_words(one), units.is_integrated(one), units.wavelength_power(one)
    with contextlib.suppress(TypeError):
        as_number(spoilt_text(random, "0.6arcsec"), "arcsec", "size")
    units.power_and_scale(one, random.choice([one, other, "Jy"]), 1, "noise")


def names(random, folder):
    if random.random() < 0.2:
        as_place(spoilt_text(random, random.choice(["04h18m39.7s -47d51m52s", "04:18:39.7 -47:51:52"])))
    else:
        assert (
            0 < resolve_line(spoilt_text(random, random.choice([*LINES, "6564.6 AA", "115GHz"])))[1] < np.inf
        )


def regions(random, folder):
    texts = [
        'fk5\ncircle(150,2,0.3")\n',
        "image\nbox(3,3,2,2,10)\n",
        "#CRTFv0\ncircle[[150deg, 2deg], 0.3arcsec]",
    ]
    (path := folder / "regions.txt").write_text(spoilt_text(random, random.choice(texts)), "utf-8")
    xl.open_cube(cube_file(random, folder / "cube.fits"), noise=1, **LINE).lenskin.mask(
        exclude=path
    ).compute()


def uvfits(random, folder):
    (path := folder / "a.uvfits").write_bytes((DATA / "point_source.uvfits").read_bytes())
    opened = xl.open_visibilities(spoil_file(random, path), continuum=random.random() < 0.3)
    described(opened.compute(scheduler="synchronous"))


def settings(random, folder):
    lines = (DATA / "settings_v1.toml").read_text("utf-8").splitlines()
    lines += ["[cube]", "center = '10h 2d'", "header = { CUNIT3 = 'um' }", "noise = 1"]
    for _ in range(random.randint(1, 3)):
        at, luck = random.randrange(len(lines)), random.random()
        value = json.dumps(random.choice([anything(random), [anything(random)] * 2, [], [[1]]]))
        value = random.choice(
            [value, value, "{ distribution = 'norm', loc = " + value + " }", "{ type = " + value + " }"]
        )
        lines[at] = (
            spoilt_text(random, lines[at])
            if luck < 0.2
            else f"{lines[at].partition('=')[0]}= {value}"
            if "=" in lines[at]
            else lines[at]
        )
    (path := folder / "settings.toml").write_text("\n".join(lines), random.choice(["utf-8", "utf-16"]))
    Settings(str(path)).model()


def stored_models(random, folder):
    stored = json.loads((DATA / random.choice(["models-1.json", "models-2.json"])).read_text())
    model = random.choice(list(stored.values()) if isinstance(stored, dict) else stored)
    model = part = json.loads(model) if isinstance(model, str) else model
    while True:
        key = random.choice(list(part) if isinstance(part, dict) else range(len(part)))
        if not (isinstance(part[key], dict | list) and part[key]) or random.random() < 0.15:
            break
        part = part[key]
    part[key] = random.choice([anything(random), [anything(random)], {"low": anything(random)}, {}])
    if random.random() < 0.2:
        del part[key]
    text = json.dumps(model)
    model_from_json(spoilt_text(random, text) if random.random() < 0.1 else text)


# With how often each is tried: the quick ones need many tries.
TARGETS = {headers: 6, overrides: 2, companions: 3, beams: 2, regions: 1, uvfits: 4}
TARGETS |= {unit_texts: 20, names: 20, settings: 10, stored_models: 10}
