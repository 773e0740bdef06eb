"""Sampling from end to end: a cube and its fit in, a posterior out."""

import json
import os
import secrets
import warnings
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core.common import Array, Values, XlenskinWarning, as_integer, check_choice
from ..core.errors import XlenskinError
from ..core.parallel import kept_on_workers, single_threaded_blas
from ..core.progress import Bar, progress_bar
from ..results.likelihood import likelihood
from .checkpoint import Record, check_same_run, read_checkpoint
from .dataset import posterior_dataset, rows_of
from .evaluations import BudgetSpent, Evaluations
from .features import Features
from .identity import fingerprint
from .methods import FROM_SEARCH, METHODS, Outcome, run_sampler
from .mixture import Mixture
from .priors import Priors
from .proposal import Proposal
from .subject import Subject
from .target import Draws, Target

PRIOR_CHOICES = ("wide", "box")
MAGNIFICATIONS = 20, 500  # the fewest and the most draws for which it is computed
SAME_EVIDENCE = 1.0  # in ln E: above rounding's share, and below what a change of the data makes
SEARCHING = "searching for a proposal"
SEARCH_SHARES = {"zeus": 0.3, "nested": 0.1, "importance": 0.6}  # of a typical run's time


def _advance(bar: Bar, wanted: int, search: float, draws: Draws) -> None:
    size, r_hat = draws.figures["effective_sample_size"], draws.figures.get("r_hat")
    if FROM_SEARCH in draws.faults:
        return bar.reach((bar.mark.share + search) / 2, SEARCHING)
    stage = f"{size:.0f} of {wanted} effective samples" + (f", R-hat {r_hat:.2f}" if r_hat else "")
    return bar.reach(search + (0.9 - search) * min(size / wanted, 1), stage)


def _target(subject: Subject, priors: Priors, evidences: Callable[[list[Values]], list[float]]) -> Target:
    fit, names = subject.saved.whole, list(priors.declared)
    covariance = fit["covariance"].sel(parameter=names, other_parameter=names).values
    if not np.isfinite(covariance).all():
        raise XlenskinError("The fit's covariance is not finite; fit again, and heed the fit's warnings.")
    centre, covariance = priors.gaussian(subject.values, covariance)

    def log_likelihood(points: Array) -> Array:
        return np.array(evidences(rows_of(priors, {}, points)))

    def parameters(points: Array) -> Array:
        return np.column_stack(list(priors.decode(points).values()))

    def rays(points: Array) -> Array:
        return subject.rays(rows_of(priors, subject.values, points))

    start, rng = Proposal.plain(Mixture.single(centre, covariance), 0.3), np.random.default_rng(0)
    near = start.sample(priors.log_density, 1000, rng).points
    features = Features(
        subject.saved.model, priors, subject.values, float(fit.get("radial_extent", 0)), near, rays
    )
    return Target(priors.log_density, log_likelihood, centre, covariance, parameters, features)


def _change_of_evidence(subject: Subject) -> float:
    """From the fit's own copy of the data. What it recorded may be by an earlier release's method."""
    here = subject.function()
    if abs(change := here - subject.saved.whole["log_evidence"].item()) < SAME_EVIDENCE:
        return change
    return here - likelihood(subject.saved, {})()


def _start_warnings(fit: xr.Dataset, priors: Priors, change: float) -> list[str]:
    found = []
    if not fit.attrs["converged"]:
        found.append("The fit did not converge, and sampling explores only its surroundings.")
    if not abs(change) < SAME_EVIDENCE:
        found.append(
            f"On this cube the fit's log evidence differs by {change:+.1f} from that on its own data. If the "
            "data, noise or mask have changed since, fit again with start=fit."
        )
    error = fit["error"].to_series()
    if cut := [n for n in priors.boxed if priors.bounds[n].high - priors.bounds[n].low < 6 * error[n]]:
        found.append(
            f"The ±20 % box cuts the posterior of {', '.join(cut)}, so errors come out too small; "
            "use priors='wide'."
        )
    return found


def _end_warnings(outcome: Outcome, method: str, evaluations: int, resumable: bool) -> list[str]:
    found = []
    if outcome.stopped != "converged":
        reason = "was interrupted" if outcome.stopped == "interrupted" else "spent its budget"
        remedy = "Run it again" if outcome.stopped == "interrupted" else "Raise max_evaluations"
        remedy += " (the checkpoint will resume)" * resumable
        remedy += ", or use method='zeus' or 'nested'" * (method == "importance")
        found.append(
            f"Sampling {reason} after {evaluations:,} evaluations, and its draws are not to be trusted yet: "
            f"{'; '.join(outcome.draws.faults)}. {remedy}."
        )
    return found


def _add_extras(posterior: xr.Dataset, subject: Subject, rows: list[Values], count: int) -> list[str]:
    """The numbers that cost further evaluations. The draws outlive any failure here, and a Ctrl-C."""
    try:
        if "log_marginal_evidence" in posterior.attrs:
            posterior.attrs["mesh_error"] = subject.mesh_error(
                rows[posterior["log_evidence"].values.argmax()]
            )
        for name, band in subject.magnifications(rows, count).items():
            posterior.coords[name] = "quantile", band
    except KeyboardInterrupt:
        pass
    except Exception as error:
        return [f"The draws are whole, but the magnification or the mesh's error is left NaN: {error!r}"]
    return []


def _announce(doubts: list[str]) -> None:
    for message in doubts:
        warnings.warn(message, XlenskinWarning, stacklevel=5)


def _record(path: Path | None, identity: dict[str, str], seed: int | None) -> Record:
    if path is not None and (saved := read_checkpoint(path)):
        check_same_run(path, saved, identity, seed)
        return saved
    return Record(identity, secrets.randbelow(2**31) if seed is None else seed, np.empty(0), np.empty(0))


@single_threaded_blas()
def sample(
    cube: Any,
    fit: xr.Dataset | xr.DataTree,
    *,
    method: str,
    priors: str,
    effective_samples: int,
    max_evaluations: int | None,
    walkers: int,
    mesh: Any,
    seed: int | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> xr.Dataset:
    """For a joint fit, `cube` is one of its observations, or a mapping of any of them by name."""
    check_choice("method", method, METHODS)
    check_choice("kind of priors", priors, PRIOR_CHOICES)
    sampler, budget = METHODS[method]
    wanted = as_integer(effective_samples, "effective_samples", 10, 10**6)
    budget = budget if max_evaluations is None else as_integer(max_evaluations, "max_evaluations", 1, 10**9)
    seed = None if seed is None else as_integer(seed, "seed", 0, 2**63 - 1)
    if as_integer(walkers, "walkers", 4, 4096) % 2:
        raise XlenskinError(f"walkers is {walkers}; give an even number.")
    sampler = partial(sampler, walkers=walkers) if method == "zeus" else sampler
    path = None if checkpoint is None else Path(checkpoint).expanduser()

    subject = Subject.of(cube, fit, mesh)
    fit, function, prints = subject.saved.whole, subject.function, subject.fingerprints
    space = Priors(subject.saved.model, subject.saved.priors, subject.values, box=priors == "box")
    identity = {name.removesuffix("_fingerprint"): value for name, value in prints.items()} | {
        "fit": fingerprint(fit["estimate"].values, fit["covariance"].values),
        "version of xlenskin": metadata.version("xlenskin"),
        "priors": json.dumps(space.record()),
        "method": f"zeus with {walkers} walkers" if method == "zeus" else method,
    }
    record = _record(path, identity, seed)
    early = _start_warnings(fit, space, _change_of_evidence(subject) if mesh is None else 0.0)
    _announce(early)  # before the long wait, while the run can still be stopped

    with (
        progress_bar("Sampling", shown=progress, stage=SEARCHING) as bar,
        kept_on_workers(function) as mapped,
    ):
        target = _target(subject, space, mapped)
        report = partial(_advance, bar, wanted, SEARCH_SHARES[method])
        scale = np.sqrt(np.diag(target.covariance))
        calls = Evaluations(target.log_likelihood, scale, record, budget=budget, path=path, tick=bar.count)
        counted = target._replace(log_likelihood=calls)
        try:
            outcome = run_sampler(counted, sampler, wanted, record.seed, report)
        except BudgetSpent:
            raise XlenskinError(
                f"max_evaluations is {budget}, too few for the first draws; give at least a few thousand."
            ) from None
        finally:
            calls.save()

    rows = rows_of(space, subject.values, points := np.vstack(list(outcome.draws.points)))
    further = subject.further_numbers(rows, features := target.features(points), record.seed)
    rows = subject.departed(rows, features, record.seed)
    posterior = posterior_dataset(
        subject.saved, subject.evidence.parts[0].plain, space, rows, outcome.draws, further
    )
    worth = min(wanted, outcome.draws.figures["effective_sample_size"]) / 4
    count = int(np.clip(0 if outcome.stopped == "interrupted" else worth, *MAGNIFICATIONS))
    late = _end_warnings(outcome, method, calls.count, path is not None and "save" not in calls.doubts)
    late += [*calls.doubts.values(), *_add_extras(posterior, subject, rows, count)]
    _announce(late)
    return posterior.assign_attrs(
        method=method,
        converged=int(outcome.stopped == "converged"),
        stopped=outcome.stopped,
        evaluations=calls.count,
        resumed_evaluations=calls.replayed,
        max_evaluations=budget,
        seed=record.seed,
        warnings="\n".join(early + late),
        **prints,
    )
