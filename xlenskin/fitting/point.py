"""A place in the parameters of a list of observations, and their summed Gauss–Newton model there.

Its coordinates are x, those of the free parameters, and then u, the departures' coefficients.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..core.common import Array, Values, lazy
from ..core.parameters import Prior
from ..evidence.departures import STEP, PriorTerm, Sizes
from ..evidence.linear import Jacobian, Linearised, Probe, Source
from ..evidence.problem import Problem, Solution
from ..model.joint import Tie
from ..model.model import image_misses
from .constants import FORETOLD, FURTHEST_CARRIED, LONGEST_CARRIED
from .space import Space


class Part(NamedTuple):
    """One observation."""

    problem: Problem
    values: Values  # under its own names, with its regularisation strengths
    tie: Tie
    sizes: Sizes


class Index(NamedTuple):
    """Where a part's own lie among the whole's."""

    x: Array
    u: Array

    def both(self, count: int) -> Array:
        """In a vector of `count` coordinates x, and then u."""
        return np.r_[self.x, count + self.u]


class Expansion(NamedTuple):
    """One part's Gauss–Newton model, and where its derivatives were taken."""

    z: Array
    local: Linearised

    def carried_to(self, z: Array, solution: Solution) -> Linearised | None:
        """The same model about another place, unless the `solution` there belies it."""
        (origin, gradient, curvature), step = self.local, z - self.z
        rise = solution.log_evidence + solution.occam - origin.log_evidence - origin.occam
        bend = curvature @ step
        holds = abs(rise - (gradient - bend / 2) @ step) < FORETOLD and step @ bend < FURTHEST_CARRIED**2
        return Linearised(solution, gradient - bend, curvature) if holds else None


@dataclass(frozen=True, eq=False)
class Point:
    parts: tuple[Part, ...]
    indices: tuple[Index, ...]
    space: Space
    values: Values  # of the whole's parameters
    x: Array
    u: Array  # empty where the departures are held
    # Each part's, at the point from which this one was stepped. A copy with other parts does not keep them.
    earlier: Sequence[Expansion] = field(default=(), init=False)

    @classmethod
    def of(cls, parts: Sequence[Part], space: Space, values: Values, *, departing: bool = True) -> Self:
        """A departure that a part shares with an earlier one has one set of coefficients."""
        indices, places, u = [], list[dict[str, Array]](), np.empty(0)
        for problem, _, tie, _ in parts:
            own: dict[str, Array] = {}
            for name, coefficients in problem.departures.coefficients.items() if departing else ():
                if name in tie.shared:
                    own[name] = places[tie.shared[name]][name]
                else:
                    own[name], u = u.size + np.arange(coefficients.size), np.r_[u, coefficients]
            places.append(own)
            needed = np.flatnonzero([name in tie.needs for name, _ in space.labels])
            indices.append(Index(needed, np.concatenate([np.empty(0, int), *own.values()])))
        return cls(tuple(parts), tuple(indices), space, values, x := space.encode(values), u)._at(x, u)

    @classmethod
    def alone(
        cls,
        problem: Problem,
        values: Values,
        priors: Mapping[str, Prior],
        names: Sequence[str] | None = None,
        sizes: Sizes | None = None,
    ) -> Self:
        """Of one observation, in those `names` that are free. Without `sizes`, the departures are held."""
        part = Part(problem, values, Tie.whole("", problem.model), sizes or {})
        return cls.of([part], Space(problem.model, priors, names), values, departing=sizes is not None)

    def values_at(self, k: int, x: Array) -> Values:
        """Those of part k."""
        return self.parts[k].values | self.parts[k].tie.values(self.values | self.space.decode(x))

    def _at(self, x: Array, u: Array) -> Self:
        parts = []
        for k, (part, index) in enumerate(zip(self.parts, self.indices, strict=True)):
            problem = part.problem
            if index.u.size:
                problem = problem.changed(departures=problem.departures.at(u[index.u]))
            parts.append(part._replace(problem=problem, values=self.values_at(k, x)))
        return replace(self, parts=tuple(parts), values=self.values | self.space.decode(x), x=x, u=u)

    def with_part(self, k: int, problem: Problem, values: Values) -> Self:
        """The same place, with part k in other channels."""
        own = self.parts[k]._replace(problem=problem, values=values)
        return replace(self, parts=(*self.parts[:k], own, *self.parts[k + 1 :]))

    def stepped(self, step: Array) -> Self:
        """Its residuals are taken from this one's source, which keeps single precision enough."""
        pairs = zip(self.parts, self.linearised, strict=True)
        parts = [a._replace(problem=a.problem.changed(reference=b.solution.coefficients)) for a, b in pairs]
        x = np.clip(self.x + step[: self.x.size], self.space.low, self.space.high)
        other = replace(self, parts=tuple(parts))._at(x, self.u + step[x.size :])
        vars(other).update(earlier=[expansion for expansion, _ in self._expansions])
        return other

    @property
    def z(self) -> Array:
        return np.r_[self.x, self.u]

    def place(self, k: int) -> Array:
        """Where part k's coordinates lie in `z`."""
        return self.indices[k].both(self.x.size)

    def nudges(self, k: int) -> list[tuple[Values, float]]:
        """Part k's values after a small step in each of its coordinates x, and that step."""
        steps = np.where(self.x + STEP > self.space.high, -STEP, STEP)
        return [(self.values_at(k, self.x + np.diag(steps)[j]), steps[j]) for j in self.indices[k].x]

    def jacobian(self, k: int, source: Source | None = None, further: Sequence[Probe] = ()) -> Jacobian:
        """Of part k: along its coordinates x, any `further` probes, and its coefficients u."""
        source = source or Source.of(*self.parts[k][:2])
        probes = [partial(source.slope, source.problem, *nudge) for nudge in self.nudges(k)]
        return Jacobian.of(source, [*probes, *further], departing=bool(self.indices[k].u.size))

    def linearise(self, k: int, jacobian: Jacobian) -> Linearised:
        """With any marked images, which add to the likelihood."""
        (problem, values, *_), local = self.parts[k], jacobian.linearised()
        if (misses := image_misses(problem.model, values)).size and (nudges := self.nudges(k)):
            slopes = np.array([(image_misses(problem.model, at) - misses) / step for at, step in nudges])
            local.gradient[: len(slopes)] -= slopes @ misses
            local.curvature[: len(slopes), : len(slopes)] += slopes @ slopes.T
        return local

    def _expansion(self, k: int) -> tuple[Expansion, Linearised]:
        """That of the point before serves for as long as it foretells χ²."""
        z, (problem, values, *_) = self.z[self.place(k)], self.parts[k]
        moved = (z - self.earlier[k].z)[: self.indices[k].x.size] if self.earlier else np.inf
        near = np.all(np.abs(moved) < LONGEST_CARRIED)
        if near and (local := self.earlier[k].carried_to(z, problem.solve(values))):
            return self.earlier[k], local
        return Expansion(z, local := self.linearise(k, self.jacobian(k))), local

    @lazy
    def _expansions(self) -> list[tuple[Expansion, Linearised]]:
        return [self._expansion(k) for k in range(len(self.parts))]

    @property
    def linearised(self) -> list[Linearised]:
        """Each part's. The gradients leave out the determinants' share."""
        return [local for _, local in self._expansions]

    def added(self, vectors: Sequence[Array]) -> Array:
        """The sum of one vector for each part."""
        total = np.zeros(self.x.size + self.u.size)
        for k, vector in enumerate(vectors):
            total[self.place(k)] += vector
        return total

    @lazy
    def quadratic(self) -> tuple[Array, Array]:
        """The gradient and the curvature of all the parts and of the parameters' priors."""
        gradient, count = self.added([local.gradient for local in self.linearised]), self.x.size
        curvature = np.zeros((gradient.size,) * 2)
        for k, local in enumerate(self.linearised):
            curvature[np.ix_(self.place(k), self.place(k))] += local.curvature
        slope, bend = self.space.prior_quadratic(self.x)
        gradient[:count] += slope
        curvature[:count, :count] += bend
        return gradient, curvature

    def prior_terms(self) -> list[PriorTerm]:
        """Of u. A shared departure's are the first's to have it."""
        terms: list[PriorTerm] = []
        known: set[int] = set()
        for (problem, values, _, sizes), (_, index) in zip(self.parts, self.indices, strict=True):
            own = problem.departures.prior_terms(problem, values, sizes) if index.size else []
            terms += [
                term._replace(place=index[term.place]) for term in own if index[term.place[0]] not in known
            ]
            known |= set(index)
        return terms
