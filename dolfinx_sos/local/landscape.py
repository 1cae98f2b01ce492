"""An energy over a set of variables, as a search sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dolfinx_sos.local.descent import Descent, Point
from dolfinx_sos.local.lagrangian import Objective
from dolfinx_sos.local.layout import Layout
from dolfinx_sos.parallel import Team
from dolfinx_sos.pop.problem import FeasibleSet, Problem
from dolfinx_sos.pop.rounding import ROUNDING
from dolfinx_sos.pop.scales import coefficient_scale, outermost_scale

Array = np.ndarray

_JITTERS = 4
"""Evaluations that show the noise in the energy. Their range is within a small factor of it."""


@dataclass(frozen=True)
class Landscape:
    """Methods are collective.

    Attributes:
        descent: Finds local minimizers. Its `scale` is a first guess at the size of the variables.
        energy: The value that counts. DOLFINx differentiates before it multiplies, so its assembly
            loses far fewer digits than a polynomial does.
        magnitude: At least the sum of the sizes of the terms of the energy at a point.
        team: The ranks that can each descend on their own.
        exact: Builds an objective that is slower than the descent's, but does not cancel as badly.
    """

    descent: Descent
    layout: Layout
    energy: Callable[[Array], float]
    magnitude: Callable[[Array], float]
    team: Team
    exact: Callable[[], Objective] | None = None

    @classmethod
    def of_polynomial(
        cls,
        problem: Problem,
        team: Team,
        expired: Callable[[], bool] = lambda: False,
        energy: Callable[[Array], float] | None = None,
        parts: Array | None = None,
    ) -> "Landscape":
        """The landscape of a problem that every rank holds."""
        layout = Layout(problem.kinds, problem.kinds if parts is None else parts)
        scale, objective = coefficient_scale(problem), problem.objective
        far = outermost_scale(problem.feasible, scale)
        descent = Descent(objective, problem.feasible, layout, scale, far, expired)
        return cls(descent, layout, energy or objective, objective.magnitude, team)

    @classmethod
    def around(
        cls, x: Array, objective: Objective, feasible: FeasibleSet, layout: Layout
    ) -> "Landscape":
        """The landscape of an objective whose coefficients are not known, from a point."""
        gradient, entries = objective.derivatives(x)
        rows, columns = objective.pattern
        diagonal = np.abs(np.bincount(rows, entries * (rows == columns), len(x)))
        steps = np.divide(gradient, diagonal, out=np.zeros(len(x)), where=diagonal > 0)
        sizes = layout.by_kind(x)
        sizes = np.maximum(sizes, np.where(sizes > 0, 1e-3, 1.0) * layout.by_kind(steps))
        scale = np.where(sizes > 0, sizes, 1.0)
        descent = Descent(objective, feasible, layout, scale, outermost_scale(feasible, scale))
        return cls(descent, layout, objective, lambda x: abs(objective(x)), Team())

    def rounding(self, x: Array) -> float:
        """The most that rounding can change a value at a point."""
        return ROUNDING * self.magnitude(x)

    @cached_property
    def careful(self) -> Descent:
        """The descent on the `exact` objective, which all ranks take together."""
        own = self.descent
        if self.exact is None:
            return own
        return Descent(self.exact(), own.feasible, self.layout, own.scale, own.far)

    def noise(self, x: Array) -> float:
        """How much the energy does change with the last bits of a point."""
        shifts = self.layout.random(0).uniform(-1, 1, (_JITTERS, len(x)))
        return float(np.ptp([self.energy(x * (1 + ROUNDING * shift)) for shift in shifts]))

    def judged(self, point: Point) -> Point:
        """A descent's end, with the value that counts."""
        with np.errstate(all="ignore"):
            return replace(point, value=self.energy(point.x), rounding=self.rounding(point.x))
