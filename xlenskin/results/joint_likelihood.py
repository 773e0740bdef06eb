"""The evidence of a joint fit as a plain function of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from ..core.common import Array, Values, check_choice
from ..core.errors import XlenskinError
from ..core.parallel import single_threaded_blas
from ..evidence.linear import with_departures_free
from ..evidence.problem import STRENGTH, Problem
from ..model.joint import Tie
from ..model.model import declarations
from .following import following
from .joint import as_one_fit, name_for, part_of, read_model, read_ties
from .likelihood import Likelihood, rebuild_problem
from .stored import estimates, read_fit


@dataclass(frozen=True, eq=False)
class JointEvidence:
    """Each problem integrates out its own departures. Those that several share are then made to agree."""

    ties: Sequence[Tie]
    problems: Sequence[Problem]
    held: Sequence[Values]  # each part's values at the peak
    places: Sequence[tuple[Array, Array]]  # of the shared amounts: among each part's, and among the shared
    prior: Array  # their covariance

    @classmethod
    def of(
        cls,
        ties: Sequence[Tie],
        lenders: Sequence[dict[str, int]],
        problems: Sequence[Problem],
        fits: Sequence[xr.Dataset],
    ) -> Self:
        """`problems` hold their departures still, as `rebuild_problem` gives them."""
        stored = [read_fit(fit) for fit in fits]
        free = [
            with_departures_free(p, s.values, s.departure_prior)
            for p, s in zip(problems, stored, strict=True)
        ]
        shared = sorted({(lender, kind) for own in lenders for kind, lender in own.items()})
        sizes = [problems[lender].assumptions.departures.amounts[kind].size for lender, kind in shared]
        spans = dict(zip(shared, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False))
        places, prior = [], np.zeros((sum(sizes),) * 2)
        for k, (problem, own) in enumerate(zip(problems, lenders, strict=True)):
            departures, none = problem.assumptions.departures, np.empty(0, int)
            kinds = [kind for kind in departures.amounts if (own.get(kind, k), kind) in spans]
            mine = np.concatenate(
                [none, *(np.arange(departures.vector.size)[departures.places[kind]] for kind in kinds)]
            )
            among = np.concatenate([none, *(spans[own.get(kind, k), kind] for kind in kinds)])
            prior[np.ix_(among, among)] = stored[k].departure_prior.covariance[np.ix_(mine, mine)]
            places.append((mine, among))
        return cls(ties, free, [estimates(fit) for fit in fits], places, prior)

    def local(self, values: Values) -> list[Values]:
        """Each part's values. Unless `values` has every parameter, it must have none."""
        return [
            held | (tie.values(values) if values else {})
            for tie, held in zip(self.ties, self.held, strict=True)
        ]

    def _shared(self, local: Sequence[Values]) -> tuple[Array, Array, float]:
        """The shared amounts' posterior precision, its product with their mean, and what ln E gains.

        A part's posterior over their prior is its likelihood of them, which is all that it has to say.
        """
        precision, drive = np.linalg.inv(self.prior), np.zeros(len(self.prior))
        level = -np.linalg.slogdet(self.prior)[1] / 2
        for problem, values, (mine, among) in zip(self.problems, local, self.places, strict=True):
            if mine.size:
                mean, root = (part[mine] for part in problem.amounts_given(values))
                own, prior = np.linalg.inv(root @ root.T), self.prior[np.ix_(among, among)]
                precision[np.ix_(among, among)] += own - np.linalg.inv(prior)
                drive[among] += own @ mean
                level += (np.linalg.slogdet(own)[1] + np.linalg.slogdet(prior)[1] - mean @ own @ mean) / 2
        level += (drive @ np.linalg.solve(precision, drive) - np.linalg.slogdet(precision)[1]) / 2
        return precision, drive, float(level)

    def log_evidence(self, values: Values) -> float:
        local = self.local(values)
        total = sum(problem.log_evidence(own) for problem, own in zip(self.problems, local, strict=True))
        return total + self._shared(local)[2] if np.isfinite(total) and self.prior.size else total

    def amounts_given(self, k: int, values: Values) -> tuple[Array, Array]:
        """As one part's `Problem.amounts_given`, with what the others say of the shared amounts."""
        local, (mine, among) = self.local(values), self.places[k]
        mean, root = self.problems[k].amounts_given(local[k])
        if not mine.size:
            return mean, root
        precision, drive, _ = self._shared(local)
        covariance = np.linalg.inv(precision)
        regression = np.linalg.solve(root[mine] @ root[mine].T, root[mine] @ root.T).T
        spread = regression @ np.linalg.cholesky(covariance[np.ix_(among, among)])
        mean = mean + regression @ ((covariance @ drive)[among] - mean[mine])
        return mean, np.hstack([root - regression @ root[mine], spread])


@single_threaded_blas()
def joint_likelihood(tree: xr.DataTree, observations: Any, fits: Sequence[xr.Dataset] = ()) -> Likelihood:
    """`observations` is one of them, or any by name. The fit's own data stand in for the rest."""
    ties, lenders = read_ties(tree)
    if isinstance(observations, xr.DataArray):
        observations = {name_for(tree, observations): observations}
    if not isinstance(observations, Mapping) or isinstance(observations, xr.Dataset):
        raise XlenskinError("Give the observations by name, as to xlenskin.fit, or leave them out.")
    for name in observations:
        check_choice("observation", name, [tie.name for tie in ties])
    fits = fits or [part_of(tree, tie.name) for tie in ties]
    problems = [
        rebuild_problem(observations.get(tie.name, fit["data"]), fit)
        for tie, fit in zip(ties, fits, strict=True)
    ]
    values, declared = estimates(as_one_fit(tree)), declarations(read_model(tree)[0])
    evidence = JointEvidence.of(ties, lenders, problems, fits)
    evidence = replace(evidence, problems=list(map(following, evidence.problems, fits)))
    return Likelihood(evidence, values, {name: declared.get(name, STRENGTH) for name in values})
