"""Lenstool's bayes.dat: the versions of a model that its constraints allow."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from ...core.common import Array
from ...core.errors import XlenskinError
from .lenstool_par import text_lines
from .lenstool_potentials import Potential, Scales

MOST_DRAWS, MOST_ROWS = 200, 2000  # the second, for the chain's covariance
FEWEST_MEMBERS = 3  # of one scaling relation
ON_RELATION = 0.01  # in the logarithm: old files keep three decimals
FAR = 6  # standard deviations, between a best model and its own chain
NOT_MASS = re.compile(
    r"nsample|ln\(lhood\)|chi2|evidence|redshift of|sigpos|sigell|src |[xy] src", re.IGNORECASE
)
CLUMP_COLUMNS = {
    "x": "x_centre",
    "y": "y_centre",
    "emass": "ellipticity",
    "gamma": "ellipticity",
    "kappa": "kappa",
    "theta": "angle_pos",
    "rc": "core_radius",
    "rs": "core_radius",
    "rcut": "cut_radius",
    "r200": "cut_radius",
    "sigma": "v_disp",
    "c": "concentration",
    "M200": "mass",
}
# A galaxy's keyword; the chain's columns for its value at L* and for its slope; the exponent of L, by slope.
RELATIONS = (("v_disp", "sigma", "sigma_slope", 1), ("cut_radius", "rcut", "rcut_slope", 2))
NFW_KEYWORDS = ("concentration", "mass", "core_radius", "cut_radius", "v_disp")
PER_MAGNITUDE = -0.4 * math.log(10)  # ln L


class Population(NamedTuple):
    """The galaxies of one potfile."""

    places: list[int]  # among the potentials
    magnitude: float | None = None  # of L*, which best.par does not tell


def _columns(path: Any) -> dict[str, Array]:
    lines = text_lines(path)
    rows = [line for line in lines if not line.words[0].startswith("#")]
    header = lines[: lines.index(rows[0])] if rows else []
    names = [name for line in header if (name := " ".join(line.words).lstrip("# "))]
    if not rows or not names:
        raise XlenskinError(
            f"{path} is no chain; give bayes.dat, which names each column on a line of its own."
        )
    for line in rows:
        if len(line.words) != len(names):
            raise XlenskinError(
                f"{line.place} has {len(line.words)} values, and the header names {len(names)} columns; give "
                "the whole bayes.dat, as Lenstool wrote it."
            )
    table = np.array([rows[k].numbers(len(names), start=0) for k in _evenly(len(rows), MOST_ROWS)])
    return {name: column for name, column in zip(names, table.T, strict=True) if not NOT_MASS.match(name)}


def _evenly(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _logs(potentials: list[Potential], places: Any) -> tuple[Array, Array]:
    """ln L less a constant, and ln σ and ln r_cut as (n, 2)."""
    values = np.array(
        [[potentials[k].values[key] for key in ("mag", "v_disp", "cut_radius")] for k in places]
    )
    return PER_MAGNITUDE * values[:, 0], np.log(values[:, 1:])


def _populations(potentials: list[Potential], optimised: set[int]) -> list[Population]:
    """best.par lists a potfile's galaxies as it does any other. Their scaling relation gives them away."""
    keys = ("mag", "v_disp", "cut_radius")
    left = np.array(
        [k for k, p in enumerate(potentials) if k not in optimised and all(map(p.values.get, keys))]
    )
    found = []
    while len(left) >= FEWEST_MEMBERS:
        light, logs = _logs(potentials, left)
        best = np.zeros(len(left), bool)
        for one in _evenly(len(left), 100):
            for other in {(one + len(left) // part) % len(left) for part in (2, 7, len(left))}:
                if abs(light[one] - light[other]) > ON_RELATION:
                    slope = (logs[other] - logs[one]) / (light[other] - light[one])
                    on = (
                        np.abs(logs - logs[one] - np.outer(light - light[one], slope)).max(axis=1)
                        < ON_RELATION
                    )
                    best = on if on.sum() > best.sum() else best
        if best.sum() < FEWEST_MEMBERS:
            break
        found.append(Population(left[best].tolist()))
        left = left[~best]
    return sorted(found)


def _likeliest(known: Array, chain: Array, along: Array) -> float:
    """The t for which `known` + t `along` lies nearest the middle of a `chain` (row, column)."""
    scale = chain.std(axis=0)
    # A short chain makes its weakest directions look thinner than they are.
    correlation = np.atleast_2d(np.corrcoef(chain.T)) + 0.05 * len(scale) / len(chain) * np.eye(len(scale))
    weights = np.linalg.solve(correlation, along / scale)
    return float(weights @ ((chain.mean(axis=0) - known) / scale) / (weights @ (along / scale)))


def _rescaled(
    potentials: list[Potential],
    population: Population,
    own: dict[str, Array],
    others: list[tuple[float, Array]],
) -> dict[str, Array]:
    """Its galaxies' v_disp and cut_radius as (row, galaxy), from its `own` columns of the chain.

    Where L* is not told, it is the one that best fits the best model's `others` into the chain.
    """
    light, logs = _logs(potentials, population.places)
    exponents, zeros = np.polyfit(light, logs, 1)
    if population.magnitude is not None:
        star = PER_MAGNITUDE * population.magnitude
    else:
        terms = [(value, column, 0.0) for value, column in others]
        for (_, level, slope, power), exponent, zero in zip(RELATIONS, exponents, zeros, strict=True):
            terms += [(zero, np.log(own[level]), exponent)] if level in own else []
            terms += [(power / exponent, own[slope], 0.0)] if slope in own else []
        known, chain, along = map(np.array, zip(*terms, strict=True))
        if not along.any():
            raise XlenskinError("The chain varies a potfile's slope alone; give that potfile's mag0=.")
        star = _likeliest(known, chain.T, along)
    found = {}
    for k, (keyword, level, slope, power) in enumerate(RELATIONS):
        change = np.log(own[level])[:, None] - zeros[k] - exponents[k] * star if level in own else 0.0
        tilt = (power / own[slope][:, None] - exponents[k]) * (light - star) if slope in own else 0.0
        if level in own or slope in own:
            found[keyword] = np.exp(logs[:, k] + change + tilt)
    return found


def _clump(potentials: list[Potential], name: str, path: Any) -> int:
    """Lenstool names an optimised potential O and its number, whatever the input file calls it."""
    names = [potential.name for potential in potentials]
    if name in names:
        return names.index(name)
    if re.fullmatch(r"O[1-9]\d*", name) and int(name[1:]) <= len(names):
        return int(name[1:]) - 1
    raise XlenskinError(
        f"{path} varies a potential {name} that the model lacks; give that model's own chain."
    )


def versions(
    potentials: list[Potential], populations: list[Population], path: Any, scales: Scales, mag0: list[float]
) -> tuple[list[Potential], int]:
    """The potentials, in which each varied value is the best and then the draws; and how many draws."""
    clumps: dict[tuple[int, str], Array] = {}
    potfiles: dict[int, dict[str, Array]] = {}
    for name, column in _columns(path).items():
        parts = re.fullmatch(r"(?:(\S+) :|Pot(\d+)) (\w+)(?: \((.+)\))?", name)
        column = column / scales.kpc if parts and parts[4] == "kpc" else column
        if parts and parts[1] and parts[3] in CLUMP_COLUMNS:
            clumps[_clump(potentials, parts[1], path), CLUMP_COLUMNS[parts[3]]] = column
        elif (
            parts
            and parts[2]
            and any(parts[3] in relation[1:3] for relation in RELATIONS)
            and column.min() > 0
        ):
            if np.ptp(column):
                potfiles.setdefault(int(parts[2]), {})[parts[3]] = column
        elif np.ptp(column):
            raise XlenskinError(
                f"{path} varies {name!r}, which is not supported; leave chain= out, or give Lenstool's maps "
                "of its rows to DeflectionMap.from_fits as an ensemble."
            )
    best = {(k, keyword): potentials[k].values.get(keyword, 0.0) for k, keyword in clumps}
    for key in [key for key in clumps if key[1] == "angle_pos"]:
        clumps[key] = clumps[key] - 180 * np.round((np.median(clumps[key]) - best[key]) / 180)
    others = [(best[key], column) for key, column in clumps.items() if np.ptp(column)]
    if not (others or potfiles):
        raise XlenskinError(f"{path} varies no mass; give the chain of an optimisation, with all its rows.")
    if sum(abs(value - column.mean()) > FAR * column.std() for value, column in others) > len(others) / 4:
        raise XlenskinError(
            f"{path} lies far from the model, so it is another's chain; give the model's own."
        )

    if potfiles and not populations:
        populations = _populations(potentials, {k for k, _ in clumps})
        if len(populations) > max(potfiles) + 1:
            populations = []  # which of them are potfiles, and which were written by hand, is not told
    if mag0 and potfiles:
        if len(mag0) != len(populations):
            raise XlenskinError(f"mag0 is {mag0}; give one for each of the {len(populations)} potfiles.")
        populations = [one._replace(magnitude=given) for one, given in zip(populations, mag0, strict=True)]
    for number, own in potfiles.items():
        if number >= len(populations) or len(populations[number].places) < 2:
            raise XlenskinError(
                f"{path} varies Pot{number}, but the magnitudes do not tell which potentials are its "
                "galaxies; give a .par that has the best values and its potfile blocks."
            )
        for keyword, table in _rescaled(potentials, populations[number], own, others).items():
            clumps |= {
                (k, keyword): column for k, column in zip(populations[number].places, table.T, strict=True)
            }
    return _with_draws(potentials, clumps)


def _with_draws(
    potentials: list[Potential], columns: dict[tuple[int, str], Array]
) -> tuple[list[Potential], int]:
    draws = _evenly(len(next(iter(columns.values()))), MOST_DRAWS)
    found = []
    for k, potential in enumerate(potentials):
        values = dict(potential.values)
        varied = [keyword for keyword in CLUMP_COLUMNS.values() if (k, keyword) in columns]
        if values["profile"] == 12 and (free := [key for key in NFW_KEYWORDS if key in varied]):
            # best.par gives five numbers of an NFW, which has two. The free ones must not be overruled.
            if len(free) < 2 and sum(bool(values.get(key)) for key in NFW_KEYWORDS) > 2:
                raise XlenskinError(
                    f"{potential.place}: the chain varies this NFW's {free[0]} alone; keep that and the one "
                    "other of its radii, mass, concentration and v_disp that was fixed."
                )
            values = {
                key: v for key, v in values.items() if len(free) < 2 or key in free or key not in NFW_KEYWORDS
            }
        for keyword in varied:
            values[keyword] = np.append(potential.values.get(keyword, 0.0), columns[k, keyword][draws])
        found.append(potential._replace(values=values))
    return found, len(draws)
