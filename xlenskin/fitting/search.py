"""A blind search for the lens: trials by the hundred, then climbs from the best of them."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..core.common import Array, Values
from ..core.parameters import Prior
from ..model.model import Model, component, deflectors, main_lens, roles, trace
from ..observations.data import Data
from ..observations.emission import Emission
from ..observations.islands import island_peaks
from .simple_source import Images, Misfit, leading_images
from .space import Space
from .starts import held_at_light
from .trials import lenses_from_images, placings, searched_names, unplaced, with_main_lens

Rounds = tuple[tuple[int, int], ...]  # how many trials go on, and for how many steps
FOCUSED_PIXELS = 200
PLACING_ROUNDS = ((100, 3), (24, 6), (6, 25))  # for a companion that may be anywhere


class Effort(NamedTuple):
    trials: int
    focusing: int  # how many of them are also brought to a focus
    rounds: Rounds


THOROUGH = Effort(500, 10, ((24, 4), (8, 10), (3, 25)))


def _trial_lenses(images: Images, count: int, centre: Array | None) -> list[Values]:
    """Lenses that make two bright pixels of like spectrum images of one point, as a sphere would."""
    trials, chance, rng = [], images.light / images.light.sum(), np.random.default_rng(0)
    (west, north), root = images.points, np.sqrt(chance)
    for first in rng.choice(chance.size, count, p=chance):
        apart = np.sqrt((west - west[first]) ** 2 + (north - north[first]) ** 2)
        alike = np.exp(5 * (images.spectra @ images.spectra[first] - 1))
        odds = np.cumsum(root * alike * apart * apart**2 + 1e-300)
        second = odds.searchsorted(rng.random() * odds[-1])
        along = rng.uniform(0.4, 0.6) if rng.random() < 0.4 else rng.uniform(0.5, 0.92)
        x, y = (1 - along) * images.points[:, first] + along * images.points[:, second]
        shape = {"axis_ratio": rng.uniform(0.55, 1.0), "position_angle": rng.uniform(0, 180)}
        radius = apart[second] / 2
        if centre is not None:  # two pixels on one side of it may be of one arc, outside the ring
            one, other = images.points[:, [first, second]].T - centre
            radius = (np.hypot(*one) + np.hypot(*other)) / 2 * (1 if one @ other < 0 else along + 0.1)
            x, y = centre
        trials.append({"einstein_radius": radius, "x": x, "y": y, **shape})
    return trials


def _focusing_lenses(
    images: Images, model: Model, priors: dict[str, Prior], named: list[Values]
) -> list[Values]:
    """Lenses that bring bright pixels of like spectrum closest together in the source.

    They focus too well to be right, but they find the axis of a flat lens, which trials at random can miss.
    """
    space = Space(model, priors, searched_names(model, deflectors(model).keys() - {main_lens(model)}))
    if not space.names:
        return []
    chance = images.light**2 / np.sum(images.light**2)
    chosen = np.random.default_rng(0).choice(chance.size, FOCUSED_PIXELS, p=chance)
    explained, _ = np.linalg.qr(np.column_stack([np.ones(chosen.size), images.spectra[chosen]]))

    def spread(x: Array) -> Array:
        source = trace(model, named[0] | space.decode(x), images.points[:, chosen])
        return (source - source @ explained @ explained.T).ravel()

    starts = [space.encode(lens) for lens in named]
    ends = [optimize.least_squares(spread, x, bounds=(space.low, space.high), max_nfev=12).x for x in starts]
    return [named[0] | space.decode(x) for x in ends]


def blind_trials(
    images: Images, model: Model, priors: dict[str, Prior], start: Values, given: Values, effort: Effort
) -> list[Values]:
    place = [roles(model, main_lens(model)).get(axis, "") for axis in "xy"]
    centre = np.array([start[name] for name in place]) if all(n and n not in priors for n in place) else None
    lenses = _trial_lenses(images, effort.trials if centre is None else effort.trials // 2, centre)
    named = [with_main_lens(model, start, lens) | given for lens in lenses]
    return named + [
        lens | given for lens in _focusing_lenses(images, model, priors, named[: effort.focusing])
    ]


def climbed(misfit: Misfit, named: list[Values], rounds: Rounds) -> list[Array]:
    """The distinct ends of climbs from some lenses, the best first."""
    trials = np.unique([np.append(misfit.space.encode(values), 0.0) for values in named], axis=0)
    ranked = list(zip(map(misfit, trials), trials, strict=True))
    for count, steps in rounds:
        # These are short array operations, for which threads would only contend.
        ranked = [misfit.improved(steps, x) for x in _best_distinct(ranked, count)]
    return _best_distinct(ranked, len(ranked))


def search_lens(
    data: Data,
    emission: Emission,
    model: Model,
    priors: dict[str, Prior],
    start: Values,
    given: Values,
    hints: tuple[Values, ...] = (),
) -> list[Values]:
    """Promising lenses, the best first. `start` has every value; those also in `given` begin every trial."""
    waiting, images = unplaced(model, given), leading_images(data, emission)
    start = start | (held := held_at_light(model, emission, given))
    priors = {name: prior for name, prior in priors.items() if name not in held}

    def best_from(named: list[Values], rounds: Rounds = THOROUGH.rounds) -> list[Values]:
        space = Space(model, priors, searched_names(model, waiting))
        if not space.names:
            return [start]
        ends = climbed(Misfit(images, model, space, start), named, rounds)
        return [start | space.decode(x[:-1]) for x in ends]

    found, marked = [], component(model, "images")
    if marks := marked or island_peaks(data, emission):
        named = lenses_from_images(marks, model, priors, start, given)
        found += [named[0], *best_from(named)]
    if not marked:
        found += best_from(blind_trials(images, model, priors, start, given, THOROUGH))
    if space := hints and Space(model, priors, searched_names(model, waiting)):
        found += [start | space.decode(space.encode(start | hint)) for hint in hints]
    while waiting:
        found = best_from(placings(model, found, waiting.pop(0), images.points), PLACING_ROUNDS)
    found = _distinct(Space(model, priors, searched_names(model, [])), found)
    # A whole lens from the user may be better than anything that the simple source leads to.
    free = [name for name in searched_names(model, []) if name in priors]
    return [start, *found] if free and given.keys() >= set(free) else found


def _distinct(space: Space, lenses: list[Values]) -> list[Values]:
    places = [space.encode(lens) for lens in lenses]
    return [lens for k, lens in enumerate(lenses) if all(_apart(places[k], x) for x in places[:k])]


def _apart(one: Array, other: Array) -> bool:
    return bool(np.abs(one - other).max(initial=0) > 0.1)


def _best_distinct(ranked: list[tuple[float, Array]], count: int) -> list[Array]:
    chosen: list[Array] = []
    for _, x in sorted(ranked, key=lambda pair: -pair[0]):
        if len(chosen) < count and all(_apart(x[:-1], other[:-1]) for other in chosen):
            chosen.append(x)
    return chosen
