"""Local minimization that cannot end on a saddle: a shifted, projected Newton method.

Bounds are kept by projection (Bertsekas, SIAM J. Control Optim. 20, 1982), and other constraints
by the method of multipliers.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from operator import length_hint

import numpy as np
from scipy.sparse.linalg import lsmr

from dolfinx_sos.local.curvature import NewtonSystem
from dolfinx_sos.local.lagrangian import AugmentedLagrangian, Constraints, Objective
from dolfinx_sos.local.layout import Layout
from dolfinx_sos.local.model import Model
from dolfinx_sos.pop.problem import FeasibleSet
from dolfinx_sos.pop.rounding import ROUNDING

Array = np.ndarray

FEASIBLE = 1e-11
"""The largest violation of a constraint, relative to the size of its terms, that counts as none."""
_RUNAWAY = 1e9
"""A descent stops when it has gone this many times further out than anything in the problem."""


@dataclass(frozen=True, eq=False)
class Point:
    """Where a descent ended.

    Attributes:
        value: The objective there.
        feasible: Whether it meets the constraints.
        converged: Whether it is a local minimizer, as far as second derivatives can tell.
        runaway: Whether the descent was heading for infinity.
        multipliers: One for each row of `Constraints`.
        rounding: The most that rounding can have changed `value`, once that has been judged.
    """

    x: Array
    value: float
    feasible: bool
    converged: bool
    runaway: bool
    multipliers: Array
    rounding: float = 0.0


class Descent:
    """Descents of one objective over one set.

    Attributes:
        scale: The typical size of each variable.
        far: The largest size that a bound or a constraint gives it.
    """

    def __init__(
        self,
        objective: Objective,
        feasible: FeasibleSet,
        layout: Layout,
        scale: Array,
        far: Array,
        expired: Callable[[], bool] = lambda: False,
    ) -> None:
        self.objective, self.feasible, self.scale = objective, feasible, scale
        self.layout, self.far = layout, far
        self.constraints = Constraints(feasible, scale)
        pattern = map(np.append, objective.pattern, self.constraints.pattern)
        self.system = NewtonSystem(len(scale), *pattern)
        self._ratios = scale[self.system.columns] / scale[self.system.rows]
        self.bounded = bool(np.isfinite([feasible.lower, feasible.upper]).any())
        self._expired = expired

    @property
    def seconds(self) -> float:
        """About the time of a descent: 25 steps, and five times that for multipliers."""
        return 25 * self.system.seconds * (1 if self.feasible.is_box else 5)

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return np.minimum(np.maximum(x, self.feasible.lower), self.feasible.upper)

    def at(self, x: Array) -> Point:
        """A point as it stands."""
        feasible = self.constraints.violation(x) <= FEASIBLE
        return Point(x, self.objective(x), feasible, False, False, np.zeros(self.constraints.count))

    def far_point(self, x: Array) -> Point:
        """A point on the way to infinity, which is feasible if it is so for its size."""
        met = Constraints(self.feasible, np.maximum(self.scale, np.abs(x))).violation(x) <= FEASIBLE
        return Point(x, self.objective(x), met, False, True, np.zeros(self.constraints.count))

    def dominant(self, entries: Array) -> Array:
        """A diagonal that dominates the matrix with these entries, in any units."""
        return np.bincount(self.system.rows, np.abs(entries) * self._ratios, len(self.scale))

    def penalties(self, x: Array) -> Array:
        """For each constraint, a penalty that is about as stiff as the objective at a point."""
        gradient, entries = self.objective.derivatives(x)
        rows, columns = self.objective.pattern
        size = np.abs(entries) @ (self.scale[rows] * self.scale[columns])
        penalty = np.full(self.constraints.count, (size + np.abs(gradient) @ self.scale) or 1.0)
        penalty[: self.constraints.local_count] /= len(x)
        return penalty

    def __call__(self, start: Array, steps: int = 1000, growth: float = _RUNAWAY) -> Point:
        """Descend from `start`. If that is feasible, the end is not higher, but for rounding.

        The descent is a runaway once it is `growth` times further out than `start` and `far`.
        """
        with np.errstate(all="ignore"):
            first = self.at(self.clip(start))
            if not len(start):
                return first
            horizon = growth * np.maximum(self.far, self.layout.by_kind(first.x))
            if not self.constraints.count:
                return self._multiplier_method(first.x, np.zeros(0), steps, horizon)
            penalties = self.penalties(first.x)
            # A soft penalty may let the descent cross into a worse basin, or away for good.
            for stiffness in (1e1, 1e5):
                end = self._multiplier_method(first.x, stiffness * penalties, steps, horizon)
                slack = 1e-10 * max(abs(first.value), abs(end.value))
                if end.feasible and not (first.feasible and end.value > first.value + slack):
                    return end
            return first if first.feasible else end

    def _multiplier_method(self, x: Array, penalty: Array, steps: int, horizon: Array) -> Point:
        constraints = self.constraints
        merit, previous = AugmentedLagrangian(self.objective, constraints, penalty), np.inf
        budget = iter(range(3 * steps))
        for _ in range(30):
            end, converged, runaway = self._newton(merit, x, islice(budget, steps), horizon)
            forces = merit.forces(end)
            error = np.abs((forces - merit.multipliers) / merit.penalty).max(initial=0.0)
            if error <= 1e-3 * FEASIBLE or FEASIBLE > error > previous / 4 or self._expired():
                break
            if runaway and (escape := self._escape(x, end, horizon)) is not None:
                return escape
            if not length_hint(budget):
                break
            if not runaway:
                x, merit.multipliers = end, forces
            if runaway or error > previous / 20:
                if merit.penalty[0] > 1e8 * penalty[0]:
                    break
                merit.penalty = 10 * merit.penalty
            previous = error
        feasible = constraints.violation(end) <= FEASIBLE
        return Point(end, self.objective(end), feasible, converged, runaway, forces)

    def _escape(self, start: Array, end: Array, horizon: Array) -> Point | None:
        """A feasible point that is as far out and as low, if one is near a runaway's end.

        Otherwise the descent has only outrun a penalty that was too soft.
        """
        far, unit = end, np.maximum(self.scale, np.abs(end))
        constraints = Constraints(self.feasible, unit)
        for _ in range(8):
            excess = constraints.excess(constraints(far))
            if not np.isfinite(excess).all():
                return None
            slopes = constraints.jacobian(far)[np.flatnonzero(excess)] * unit
            far = self.clip(far - unit * lsmr(slopes, excess[excess != 0], atol=0, btol=1e-14)[0])
        point, before = self.far_point(far), self.objective(start)
        kept = before - point.value > (before - self.objective(end)) / 2 > 0
        return point if point.feasible and kept and self._beyond(far, horizon / 10) else None

    def _beyond(self, x: Array, horizon: Array) -> bool:
        """Whether a variable has passed the horizon, on a side where no bound will stop it."""
        walls = np.where(x > 0, self.feasible.upper, self.feasible.lower)
        return bool(self.layout.max((np.abs(x) > horizon) & np.isinf(walls)))

    def _newton(
        self, merit: AugmentedLagrangian, x: Array, steps: Iterator[int], horizon: Array
    ) -> tuple[Array, bool, bool]:
        """The end point, whether it is a minimizer, and whether it ran away."""
        value, shift, promised = merit(x), 1e-2, np.inf
        for _ in steps:
            if self._expired():
                break
            model = Model(self, x, *merit.derivatives(x), shift)
            if model.solve is None:
                break
            shift = shift if model.convex else model.shift
            previous, promised = promised, -float(model.gradient @ (self.clip(x + model.step) - x))
            noise = ROUNDING * (abs(value) + float(model.weights @ x**2))
            tiny = np.max(np.abs(model.step) / self.scale) < 1e-12
            if -model.gradient @ model.step > noise and not tiny:
                moved = self._search(merit, x, value, model.step, model.gradient, model.convex)
            elif model.convex and not tiny and abs(promised) < abs(previous) / 2:
                # Values cannot judge so small a step, but the shrinking gradient can.
                trial = self.clip(x + model.step)
                moved = (trial, after) if (after := merit(trial)) <= value + 10 * noise else None
            else:
                moved = None
            if moved is None and not model.convex:
                moved = self._leave_saddle(merit, x, value - noise, model)
            if moved is None:
                return x, True, False
            x, value = moved
            if self._beyond(x, horizon):
                return x, False, True
        return x, False, False

    def _search(
        self,
        merit: AugmentedLagrangian,
        x: Array,
        value: float,
        step: Array,
        gradient: Array,
        convex: bool,
    ) -> tuple[Array, float] | None:
        """Backtrack to a sufficient decrease, or lengthen a step that the shift has shortened."""
        length = 1.0
        while True:
            trial = self.clip(x + length * step)
            after, slope = merit(trial), float(gradient @ (trial - x))
            if after < value + 1e-4 * min(0.0, slope):
                break
            if (length := length / 3) < 1e-17:
                return None
        if length == 1.0 and (not convex or after < value + 0.55 * slope):
            while (length := 2 * length) < 1e4:
                further = self.clip(x + length * step)
                if not (lower := merit(further)) < after:
                    break
                trial, after = further, lower
        return trial, after

    def _leave_saddle(
        self, merit: AugmentedLagrangian, x: Array, value: float, model: Model
    ) -> tuple[Array, float] | None:
        direction = model.softest_mode()
        direction /= np.max(np.abs(direction) / self.scale)
        for length in 4.0 ** -np.arange(14):
            for sign in (1, -1):
                trial = self.clip(x + sign * length * direction)
                if (after := merit(trial)) < value:
                    return trial, after
        return None
