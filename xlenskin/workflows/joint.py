"""A joint fit from end to end: labelled observations in, a DataTree out."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import XlenskinWarning, check_choice
from ..core.errors import breakdowns_in_words
from ..core.parallel import single_threaded_blas
from ..core.parameters import Prior
from ..core.progress import Bar, progress_bar
from ..core.saving import with_checksums
from ..fitting.joint import Part, Summit, joint_covariance, own_shifts, settle_jointly, valleys
from ..fitting.refinement import State
from ..fitting.stages import FINE_GAIN, ROUGH_GAIN
from ..model.joint import JointModel
from ..model.model import Model
from ..readers.deflection_maps import place_clusters
from ..results.joint import joint_tree, lone_tree, part_of
from ..results.joint_checks import joint_warnings
from ..results.joint_likelihood import JointEvidence
from .fit import checked_model
from .joint_parts import Begun, check_ties, following, leading, slack_of
from .joint_plan import FIT_OPTIONS, about, members_of
from .pace import STRIDE

FIRST_SHARE, APART_SHARE = 0.45, 0.6  # of the time, once the first is fitted and once all have begun


def _model(parts: list[Part], priors: dict[str, Prior]) -> JointModel:
    return JointModel([part.tie for part in parts], [part.problem.model for part in parts], priors)


def _climbed(begun: list[Begun], bar: Bar) -> tuple[JointModel, dict[str, Prior], Summit]:
    """Roughly at first, since the later meshes were laid for the first observation's lens."""
    priors = {name: prior for one in begun for name, prior in one.added_priors.items()}
    values = {name: value for one in begun for name, value in one.added_values.items()}
    parts, first = [one.part for one in begun], begun[0].outcome
    model = _model(parts, priors)
    assert first is not None

    def tick() -> None:
        bar.reach(max(APART_SHARE, bar.mark.share + STRIDE * (1 - bar.mark.share)), "all together")

    rough = settle_jointly(
        parts, model, priors, values, tolerance=ROUGH_GAIN, passes=1, tick=tick, first_tilt=first.peak.tilt
    )
    parts = [one.laid_again(part) for one, part in zip(begun, rough.parts, strict=True)]
    for part in parts:  # behind a better lens, an image's source is smoother
        priors |= slack_of(part.tie, State(part.problem, part.values))
    model = _model(parts, priors)
    return (
        model,
        priors,
        settle_jointly(parts, model, priors, rough.values, tolerance=FINE_GAIN, passes=4, tick=tick),
    )


def _together(begun: list[Begun], bar: Bar) -> xr.DataTree:
    model, priors, summit = _climbed(begun, bar)
    shifts = [
        own_shifts(peak) if part.scales else np.empty((0, peak.tilt.size))
        for part, peak in zip(summit.parts, summit.own, strict=True)
    ]
    (smooth, scatter), fits, problems = joint_covariance(summit, shifts), [], []
    walks = valleys(summit)
    scatter += sum(rows.T @ rows for rows in walks)
    for k, (one, place) in enumerate(zip(begun, summit.point.places, strict=True)):
        own, moves = np.ix_(place, place), np.vstack([shifts[k], walks[k][:, place]])
        outcome = one.finished(summit.own[k], moves, (smooth[own], scatter[own]), summit)
        fits.append(one.result(outcome))
        problems.append(outcome.problem)
    parts = summit.parts
    evidence = JointEvidence.of(
        [p.tie for p in parts], [p.lenders for p in parts], problems, fits
    ).log_evidence({})
    start = {name: value for one in begun for name, value in one.added_values.items()}
    return joint_tree(
        fits, summit, model, priors, start, smooth + scatter, evidence, joint_warnings(summit, shifts, priors)
    )


@single_threaded_blas()
@breakdowns_in_words()
def fit(
    observations: Mapping[str, xr.DataArray],
    model: Model | None = None,
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    lens_redshift: float | None = None,
    start: Mapping[str, Any] | xr.Dataset | xr.DataTree | None = None,
    cosmology: Any = None,
    progress: bool = True,
    **common: Any,
) -> xr.DataTree:
    """Fit one lens to several cubes, images and visibilities together. No starting values are needed.

    Each has its own source, PSF and noise. The first line (or the first image, if there is no line) finds
    the lens and sets the frame; the others are placed in it by their WCS and a fitted offset. Lines of one
    redshift share the disc and its rotation, and an image shows that disc's stars.

    Parameters
    ----------
    observations
        Cubes, images and visibilities, each under a name of one word.
    model
        As for `cube.lenskin.fit`; `Model()` by default.
    options
        For any observation, by name, a mapping of `mask`, `start`, any of `common`, and these:

        - `astrometry`: the standard deviation of its offset in arcseconds, 0.1 by default. 0 fixes it.
        - `untie`: the components or parameters that it does not share, as in `["rotation"]` or
          `["disk_inclination"]`. An image with `["disk"]` informs the lens alone.
        - `components`: a line's own, as in `{"dispersion": "exponential", "lines": "OII"}`.
        - `lens_light`: whether an image holds the lens galaxy's light. By default it is looked for.
    lens_redshift
        Needed for sources at different redshifts. The lens's parameters refer to the first source.
    start
        Starting values for the first observation, or an earlier fit.
    cosmology
        An astropy cosmology; Planck18 by default.
    progress
        Whether to show progress bars.
    common
        For every observation: `vertices`, `radial_extent`, `regularisation`, `lambda_per_channel`,
        `correlated_noise`, `departures` and `max_rounds`, as for `cube.lenskin.fit`.

    Returns
    -------
    xarray.DataTree
        The parameters, the curves and the warnings at the root, as in any fit, and a child for each
        observation with its data, model, residual and source. A parameter that is a later observation's
        own starts with its name, as `stars_offset_x` does.

    Examples
    --------
    >>> both = xl.fit({"gas": cube, "stars": image}, xl.Model(rotation="tanh"), vertices=50, max_rounds=1)
    >>> list(both.children)
    ['gas', 'stars']
    >>> both["stars"]["residual"].dims
    ('y', 'x')
    """
    for name in common:
        check_choice("option", name, FIT_OPTIONS)
    model, (first, *rest) = checked_model(model), members_of(observations, common, options)
    start = part_of(start) if isinstance(start, xr.DataTree) else start
    others = [member.observation.labelled for member in rest]
    model = place_clusters(model, first.observation.labelled, first.extras.get("mask"), others)
    check_ties(first, rest, model, lens_redshift, cosmology)
    with progress_bar("Fitting together", shown=progress, stage=first.name) as bar:
        with about(first.name):
            begun = [leading(first, model, first.extras.get("start", start), cosmology, alone=not rest)]
        for member in rest:
            bar.reach(FIRST_SHARE + (APART_SHARE - FIRST_SHARE) * (len(begun) - 1) / len(rest), member.name)
            with about(member.name):
                begun.append(following(member, begun, model, lens_redshift, cosmology))
        lead = begun[0]
        assert lead.outcome is not None
        tree = _together(begun, bar) if rest else lone_tree(first.name, lead.result(lead.outcome))
    for message in tree.attrs["warnings"].splitlines():
        warnings.warn(message, XlenskinWarning, stacklevel=4)
    return with_checksums(tree)
