"""Lenstool's parameter files, in French or English."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord

from ...core.common import Array, unknown_name
from ...core.errors import XlenskinError
from ...core.text_files import decoded

MAX_BYTES = 500_000_000
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
BLOCKS = {"potentiel": "potential", "cosmologie": "cosmology", "grille": "grid", "fini": "finish"}
READ_BLOCKS = ("runmode", "grid", "potential", "potfile", "cosmology")
RUNMODE_GRID = ("runmode", "grid", True)  # a keyword with values, which is no block
# Each keyword that a potential may have, under one name, with its other spellings.
KEYWORDS = {
    "profile": "profil",
    "x_centre": "x_center",
    "y_centre": "y_center",
    "x_centre_wcs": "x_center_wcs",
    "y_centre_wcs": "y_center_wcs",
    "ellipticity": "ellipticite gamma",
    "ellip_pot": "",
    "angle_pos": "",
    "core_radius": "scale_radius",
    "core_radius_kpc": "scale_radius_kpc",
    "cut_radius": "r200 virial_radius",
    "cut_radius_kpc": "r200_kpc virial_radius_kpc",
    "v_disp": "",
    "kappa": "",
    "alpha": "exponent exposant",
    "concentration": "beta c",
    "mass": "masse m200 virial_mass",
    "mag": "magnitude",
    "z_lens": "zlens",
}
UNUSED = ("nid", "identity", "rhos", "rc_slope", "pmass")
OTHER_KEYWORDS = {
    "nlens": "nlentille",
    "omegam": "omega",
    "omegax": "lambda",
    "wx": "w0",
}
SPELLINGS = {word: name for name, words in (KEYWORDS | OTHER_KEYWORDS).items() for word in words.split()}


class Line(NamedTuple):
    place: str  # for messages
    words: list[str]

    def numbers(self, count: int, start: int = 1) -> list[float]:
        words = self.words[start : start + count]
        if len(words) < count or not all(NUMBER.fullmatch(w) and math.isfinite(float(w)) for w in words):
            wanted = "a number" if count == 1 else f"{count} numbers"
            raise XlenskinError(
                f"{self.place} has {' '.join(self.words)!r:.100}; write {wanted} there, with a decimal point "
                "and spaces between."
            )
        return [float(word) for word in words]

    def number(self) -> float:
        """The only one after the keyword."""
        if len(self.words) > 2 and NUMBER.fullmatch(self.words[2]):
            raise XlenskinError(f"{self.place} has {' '.join(self.words)!r:.100}; write one number there.")
        return self.numbers(1)[0]


class Block(NamedTuple):
    kind: str
    name: str
    place: str
    lines: dict[str, Line]

    def number(self, keyword: str, default: float | None = None) -> float:
        if keyword in self.lines:
            return self.lines[keyword].number()
        if default is None:
            raise XlenskinError(f"{self.place}: the {self.kind} block has no {keyword}; add it.")
        return default


def text_lines(path: Any) -> list[Line]:
    """Those that are not empty, comments included."""
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise XlenskinError(f"{path!r:.80} is no path; give the name of one of Lenstool's files.")
    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}; check the path.")
    if path.stat().st_size > MAX_BYTES:
        raise XlenskinError(f"{path} is past the limit of {MAX_BYTES / 1e6:.0f} MB; keep fewer of its rows.")
    rows = decoded(path.read_bytes()).replace("\N{MINUS SIGN}", "-").splitlines()
    return [Line(f"{path}, line {n}", words) for n, row in enumerate(rows, 1) if (words := row.split())]


def _kind(word: str) -> str:
    return re.sub(r"(?<=potfile)\d+$", "", BLOCKS.get(word.lower(), word.lower()))


def read_blocks(path: Any) -> list[Block]:
    blocks: list[Block] = []
    current = None
    for place, words in text_lines(path):
        if not (words := " ".join(words).partition("#")[0].split()):
            continue
        keyword, kind = SPELLINGS.get(words[0].lower(), words[0].lower()), _kind(words[0])
        if keyword == "end":
            current = None
        elif current is None:
            if kind == "finish":
                return blocks
            if keyword in KEYWORDS:
                raise XlenskinError(f"{place} has {words[0]} outside any potential; mend the lines above it.")
            blocks.append(current := Block(kind, " ".join(words[1:2]), place, {}))
        elif kind in (*READ_BLOCKS, "finish") and (current.kind, kind, len(words) > 2) != RUNMODE_GRID:
            raise XlenskinError(
                f"{current.place}: {current.kind!r:.40} begins a block that has no end; add one."
            )
        elif current.kind == "potential" and keyword in current.lines:
            raise XlenskinError(f"{place} gives {words[0]} a second time; keep one.")
        else:
            current.lines[keyword] = Line(place, words)
            if current.kind != "potential" and {"profile", "z_lens"} <= current.lines.keys():
                raise XlenskinError(f"{current.place}: {unknown_name('block', current.kind, READ_BLOCKS)}")
    raise XlenskinError(
        f"{path} does not end with 'fini' or 'finish', so it is cut short, or is no Lenstool parameter file; "
        "give the whole best.par."
    )


def keywords_of(potential: Block) -> dict[str, float]:
    for keyword, line in potential.lines.items():
        if keyword not in (*KEYWORDS, *UNUSED):
            raise XlenskinError(f"{line.place}: {unknown_name('keyword', line.words[0], KEYWORDS)}")
    return {keyword: line.number() for keyword, line in potential.lines.items() if keyword in KEYWORDS}


def merged(blocks: list[Block], kind: str, path: Any) -> Block:
    """Of a kind that describes the whole model."""
    lines = {keyword: line for block in blocks if block.kind == kind for keyword, line in block.lines.items()}
    return Block(kind, "", str(path), lines)


class Reference(NamedTuple):
    """The origin of Lenstool's x and y, in degrees."""

    ra: float
    dec: float

    @classmethod
    def read(cls, line: Line) -> "Reference":
        if (form := line.numbers(1)[0]) == 1 and len(line.words) > 3:
            try:
                place = SkyCoord(*line.words[2:4], unit=("hourangle", "deg"))
                return cls(place.ra.deg, place.dec.deg)
            except ValueError:
                pass
        elif form == 3 and abs((found := cls(*line.numbers(2, start=2))).dec) < 90:
            return found
        raise XlenskinError(
            f"{line.place} gives no place on the sky; write 'reference 3 RA Dec', in degrees."
        )

    def offsets(self, ra: Any, dec: Any) -> Array:
        """West and north in arcseconds. Lenstool takes them to be linear in RA and Dec."""
        turn = (np.subtract(ra, self.ra) + 180) % 360 - 180
        return 3600 * np.array([-turn * math.cos(math.radians(self.dec)), np.subtract(dec, self.dec)])

    def degrees(self, west: float, north: float) -> tuple[float, float]:
        return self.ra - west / 3600 / math.cos(math.radians(self.dec)), self.dec + north / 3600


def cosmology_of(block: Block) -> Any:
    from astropy.cosmology import w0waCDM  # slow to import

    if (model := block.number("model", 1)) != 1:
        raise XlenskinError(f"{block.place} has the dark-energy model {model:g}; only model 1 is supported.")
    hubble, matter = block.number("h0"), block.number("omegam")
    if hubble <= 0 or matter < 0:
        raise XlenskinError(f"{block.place} has H0 = {hubble:g} and omegaM = {matter:g}; make them positive.")
    dark = 1 - matter if block.number("omegak", 1) == 0 else block.number("omegax")
    return w0waCDM(hubble, matter, dark, block.number("wx", -1), block.number("wa", 0))
