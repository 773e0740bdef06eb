"""Whether the observations of a joint fit agree, each doubt as a sentence with its remedy."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..core.common import Array
from ..core.diagnostics import Diagnostic
from ..core.parameters import Prior
from ..fitting.laplace import ON_BOUND
from ..fitting.mixture import Mixture
from ..fitting.stages import Inference

SIGNIFICANT = 4.0  # standard deviations
AT_BOUND = 1e12  # the precision that holds a coordinate on its bound
ODD_OUTLINE = 0.02  # the share of discs whose stars differ more from their gas
SLACK_WORDS = {"stretch": "inclination", "skew": "position_angle", "shift_x": "x", "shift_y": "y"}


def _sigmas(chi_square: float, count: float) -> float:
    """The normal deviate that is as unlikely, by Wilson and Hilferty's approximation."""
    return ((chi_square / count) ** (1 / 3) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count))


def tension(mixture: Mixture, k: int) -> tuple[float, str]:
    """How many standard deviations part k lies from the others in what they share, and where the most.

    Each is let go from the joint peak, and takes a Newton step to its own.
    """
    # Departures that have grown to hide a disagreement do not excuse it.
    peak, point, place = replace(mixture.reported, most=1.0), mixture.point, mixture.point.place(k)
    shared = np.isin(place, np.concatenate([point.place(j) for j in range(len(point.parts)) if j != k]))
    held = (
        np.r_[np.minimum(point.x - point.space.low, point.space.high - point.x) < ON_BOUND, 0 * point.u] > 0
    )
    held[place[shared & (place >= point.x.size)]] = True  # a shared departure could take any parameter's part
    # An image's outline is judged by its slack, whose prior is too far from Gaussian for this test.
    outline = point.parts[k].tie.gas.values()
    judged = np.r_[[name not in outline for name, _ in point.space.labels], 0 * point.u] > 0
    if not (named := np.flatnonzero(shared & (judged & ~held)[place])).size:
        return 0.0, ""
    floor = np.r_[point.space.flat_precision, 0 * point.u] + AT_BOUND * held
    whole = peak.quadratic().curvature + np.diag(floor)
    # The part takes the priors of all that is its own, and the others those of what is shared.
    mine = point.linearised[k].curvature.copy()
    mine[np.ix_(~shared, ~shared)] = whole[np.ix_(place[~shared], place[~shared])]
    rest = whole.copy()
    rest[np.ix_(place, place)] -= mine
    rest[place[~shared], place[~shared]] += 1
    weak = floor[place] * shared
    alone, without = np.linalg.inv(mine + np.diag(weak)), np.linalg.inv(rest)

    def gap(total: Array, own: Array) -> Array:
        """Between the two steps, for the whole's gradient and the part's."""
        pull, others = np.where(shared, own, total[place]), total.copy()
        others[place] -= pull
        return (alone @ pull)[named] - (without @ others)[place[named]]

    apart = gap(peak.quadratic().gradient, point.linearised[k].gradient + peak.logdet_gradients[k])
    spread = alone[np.ix_(named, named)] + without[np.ix_(place[named], place[named])]
    for mesh in mixture.meshes:
        scatter = gap(point.added(mesh.gradients), mesh.gradients[k])
        spread = spread + np.outer(scatter, scatter) / len(mixture.meshes)
    worst = place[named[np.argmax(np.abs(apart) / np.sqrt(np.diag(spread)))]]
    return _sigmas(float(apart @ np.linalg.solve(spread, apart)), named.size), point.space.labels[worst][0]


def _beyond(prior: Prior, value: float) -> float:
    """The chance of a value further from zero."""
    return float(2 * prior.frozen().sf(abs(value)))


def joint_warnings(inference: Inference) -> list[Diagnostic]:
    (_, ties, priors, values, *_), found = inference.system, []
    for k, tie in enumerate(ties[1:], 1):
        sigmas, worst = tension(inference.mixture, k)
        others = " and ".join(repr(other.name) for other in ties if other is not tie)
        if sigmas > SIGNIFICANT:
            found.append(
                Diagnostic(
                    "tension",
                    f"{tie.name!r} disagrees with {others} by {sigmas:.0f} σ, most in {worst}, so the joint "
                    "errors are too small. Fit each alone and compare; then check the redshifts and PSFs, "
                    "untie what differs, or try a richer lens.",
                    sigmas,
                )
            )
        slack = {SLACK_WORDS[k]: name for k, name in tie.slack.items() if k in SLACK_WORDS}
        if odd := [f"disk_{k}" for k, n in slack.items() if _beyond(priors[n], values[n]) < ODD_OUTLINE]:
            found.append(
                Diagnostic(
                    "outline",
                    f"The light in {tie.name!r} disagrees with the gas's disc in {' and '.join(odd)}, so it "
                    f"has little say there. If it is not a disc, give options={{{tie.name!r}: "
                    f"{{'untie': 'disk'}}}}.",
                )
            )
        offsets = [name for name in (f"{tie.prefix}offset_{axis}" for axis in "xy") if name in priors]
        if any(_beyond(priors[name], values[name]) < 2 * special.ndtr(-SIGNIFICANT) for name in offsets):
            found.append(
                Diagnostic(
                    "astrometry",
                    f"{tie.name!r} lies {np.linalg.norm([values[name] for name in offsets]):.2f}″ from "
                    "where its WCS puts it, far more than its astrometry allows. Check the WCS, or widen "
                    "that option.",
                )
            )
    return found
