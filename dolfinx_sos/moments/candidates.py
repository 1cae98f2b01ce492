"""The local minimizers found so far. The objective alone judges between them."""

from collections.abc import Sequence

import numpy as np

from dolfinx_sos.monitor import Monitor
from dolfinx_sos.pop.descent import ROUNDING, Descent, Point
from dolfinx_sos.pop.natural_scale import NaturalScale, natural_scale
from dolfinx_sos.pop.problem import Problem
from dolfinx_sos.pop.scales import coefficient_scale, largest_by_kind

Array = np.ndarray

MOST_MINIMIZERS = 32
_DISTINCT = 2e-3
_TRIAL_STEPS = 40


class Candidates:
    """Distinct feasible points, best first. Methods are collective: ranks share out the descents.

    Attributes:
        runaway: Whether a descent has headed for infinity within the feasible set.
    """

    def __init__(self, problem: Problem, monitor: Monitor, tol: float) -> None:
        self.problem, self._monitor, self._tol = problem, monitor, tol
        self._rough = coefficient_scale(problem)
        self.descent = Descent(problem.objective, problem.feasible, self._rough, monitor.late)
        self.points: list[Point] = []
        self.runaway = False
        self._random = np.random.default_rng(0)
        self._natural: tuple[Point | None, NaturalScale, float] | None = None

    @property
    def best(self) -> Point | None:
        """The lowest point."""
        return self.points[0] if self.points else None

    @property
    def centre(self) -> Array:
        """The lowest point, or failing that some point within the bounds."""
        return self.points[0].x if self.points else self.descent.clip(np.zeros(self.problem.size))

    @property
    def extent(self) -> Array:
        """For each variable, the largest size of its kind among the best points.

        A point far larger than the best does not count, as on a plateau that runs to infinity,
        unless it is one of a few minimizers. Many suggest a flat direction. A best point close to
        zero says little of where others may be, so the onset of nonlinearity sets a floor.
        """
        points = [point.x for point in self.points[:8]] or [self._rough]
        sizes = np.array([largest_by_kind(x, self.problem.kinds) for x in points])
        sizes[sizes < 1e-6 * self._rough] = 0.0
        limit = 4 * np.where(sizes[0] > 0, sizes[0], self._rough)
        counted = sizes < limit
        if (few := len(self.minimizers)) <= 4:
            counted[:few] = sizes[:few] < 25 * limit
        sizes = sizes.max(axis=0, where=counted, initial=0.0)
        floor = self.natural_scale.quadratic_range / 4
        return np.where(sizes > 0, np.maximum(sizes, floor), self._rough)

    @property
    def natural_scale(self) -> NaturalScale:
        """The objective's natural scale at the best point."""
        return self._at_best()[0]

    @property
    def rounding(self) -> float:
        """What the objective's value cannot resolve at the best point."""
        return self._at_best()[1]

    def _at_best(self) -> tuple[NaturalScale, float]:
        if self._natural is None or self._natural[0] is not self.best:
            scale = natural_scale(self.problem, self.descent, self.centre)
            self._natural = (self.best, scale, self._rounding(self.centre))
        return self._natural[1:]

    def _rounding(self, x: Array) -> float:
        return ROUNDING * self.problem.objective.magnitude(x)

    def tolerance(self, value: float) -> float:
        """The largest difference from a value of the objective that counts as none."""
        least = 0.0 if self.best is None else self.best.value
        return self._tol * max(abs(value), self.natural_scale.at(least, self.rounding))

    @property
    def minimizers(self) -> list[Point]:
        """The best point, and the local minimizers that are as low."""
        if self.best is None:
            return []
        highest = self.best.value + self.tolerance(self.best.value)
        highest += self.rounding
        others = (p for p in self.points[1:] if p.converged and p.value <= highest)
        return [self.best] + [p for p in others if p.value + self._rounding(p.x) <= highest]

    def explore(self, given: Array) -> None:
        """Descend from a given point, from zero and from two constants."""
        starts = [0 * self._rough, self._rough / 2, -self._rough / 2]
        self.descend([given, *starts] if given.any() else starts, _TRIAL_STEPS)

    def scatter(self, seconds: float) -> None:
        """Descend from as many random points as a time estimate allows."""
        system = self.descent.system
        step = 1.5e-4 + 4e-8 * len(system.rows) + 3e-10 * system.flops
        count = int(min(64, seconds / (25 * step * (1 if self.problem.feasible.is_box else 5))))
        amplitudes = np.resize([0.05, 0.5, 0.2, 1.0], (count, 1))
        noise = self._random.standard_normal((count, self.problem.size))
        self.descend(list(amplitudes * self.extent * noise), _TRIAL_STEPS)

    def seek_feasible(self) -> None:
        """Descend from wide random points until one ends within the constraints."""
        for amplitude in np.resize([1.0, 3.0], 8):
            if self.best is None and not self._monitor.expired():
                noise = self._random.standard_normal((4, self.problem.size))
                self.descend(list(amplitude * self._rough * noise), _TRIAL_STEPS)

    def probe(self) -> None:
        """Descend from far away, where the terms of highest degree decide."""
        noise = self._random.standard_normal((4, self.problem.size))
        smooth = self._random.standard_normal((4, self.problem.kinds.max() + 1))[
            :, self.problem.kinds
        ]
        far = np.concatenate([noise, smooth + 0.01 * noise]) * np.resize([1e1, 1e4], (8, 1))
        size = np.maximum(self._rough, self.extent)
        # From very far, the way back to curved constraints is a long crawl.
        far, steps = (far, 200) if self.problem.feasible.is_box else (far[::2], _TRIAL_STEPS)
        starts = [sign * start * size for start in far for sign in (1, -1)]
        self.descend(starts, steps, from_afar=True)

    def descend(
        self, starts: Sequence[Array], steps: int = 300, *, from_afar: bool = False
    ) -> None:
        """Add the ends of descents. Only a new best point is sure to be followed to the end."""
        before = self.best
        self._run(starts, steps, from_afar)
        if self.best is not before and self.best is not None and not self.runaway:
            if not self.best.converged:
                self._run([self.best.x], 3000, from_afar)
            # Most symmetric energies are even, and trying that costs one evaluation.
            mirrored = self.descent.at(self.descent.clip(-self.best.x))
            even = mirrored.value <= self.best.value + self.tolerance(self.best.value)
            if self._monitor.team.max(mirrored.feasible and even):
                self._run([mirrored.x], steps, from_afar)

    def _run(self, starts: Sequence[Array], steps: int, from_afar: bool) -> None:
        team, ends = self._monitor.team, []
        with self._monitor.stage("candidates"):
            for start in starts[team.rank :: team.size]:
                ends.append(self.descent(start, steps))
                if self._ran_away(ends[-1], from_afar):
                    break
            ends = [end for part in team.gather(ends) for end in part if end.feasible]
            self.runaway |= any(self._ran_away(end, from_afar) for end in ends)
            ends = [end for end in ends if not end.runaway and np.isfinite(end.value)]
            self.points = self.distinct(self.points + ends)

    def _ran_away(self, end: Point, from_afar: bool) -> bool:
        """Far out along a flat direction, rounding alone can carry a descent away."""
        doubt = self._rounding(end.x) if from_afar and end.runaway else -np.inf
        lowest = self.best.value if self.best else np.inf
        return end.runaway and end.feasible and not end.value + doubt >= lowest

    def distinct(self, points: list[Point]) -> list[Point]:
        """The best of the points, without near copies. A converged point beats its copies.

        Far along a flat direction, rounding alone can make a value low. So a point is ranked by
        the most that its value may be.
        """
        kept: list[Point] = []
        for point in sorted(points, key=lambda point: point.value + self._rounding(point.x)):
            radius = _DISTINCT * largest_by_kind(point.x, self.problem.kinds) + 1e-6 * self._rough
            twin = next(
                (i for i, p in enumerate(kept) if np.all(np.abs(p.x - point.x) <= radius)), None
            )
            if twin is None:
                kept.append(point)
            elif point.converged and point.value <= kept[twin].value + self._rounding(point.x):
                known = any(point is p for p in self.points)
                kept[twin] = point if known or not kept[twin].converged else kept[twin]
        return kept[:MOST_MINIMIZERS]
