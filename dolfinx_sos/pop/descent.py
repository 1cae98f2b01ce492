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

from dolfinx_sos.pop.curvature import NewtonSystem, Solve
from dolfinx_sos.pop.lagrangian import AugmentedLagrangian, Constraints, Objective
from dolfinx_sos.pop.problem import FeasibleSet

Array = np.ndarray

FEASIBLE = 1e-11
"""The largest violation of a constraint, relative to the size of its terms, that counts as none."""
ROUNDING = 1e-14
"""What a value cannot resolve, relative to the sum of the sizes of its terms."""
_NO_SHIFT = 1e-14
_RUNAWAY = 1e9


@dataclass(frozen=True)
class Point:
    """Where a descent ended.

    Attributes:
        value: The objective there.
        feasible: Whether it meets the constraints.
        converged: Whether it is a local minimizer, as far as second derivatives can tell.
        runaway: Whether the descent was heading for infinity.
        multipliers: One for each row of `Constraints`.
    """

    x: Array
    value: float
    feasible: bool
    converged: bool
    runaway: bool
    multipliers: Array


class Descent:
    """Descents of one objective over one set, in variables whose typical size is `scale`."""

    def __init__(
        self,
        objective: Objective,
        feasible: FeasibleSet,
        scale: Array,
        expired: Callable[[], bool] = lambda: False,
    ) -> None:
        self.objective, self.feasible, self.scale = objective, feasible, scale
        self.constraints = Constraints(feasible, scale)
        pattern = map(np.append, objective.pattern, self.constraints.pattern)
        self.system = NewtonSystem(len(scale), *pattern)
        self._ratios = scale[self.system.columns] / scale[self.system.rows]
        self._bounded = bool(np.isfinite([feasible.lower, feasible.upper]).any())
        self._expired = expired

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return np.minimum(np.maximum(x, self.feasible.lower), self.feasible.upper)

    def at(self, x: Array) -> Point:
        """A point as it stands."""
        feasible = self.constraints.violation(x) <= FEASIBLE
        return Point(x, self.objective(x), feasible, False, False, np.zeros(self.constraints.count))

    def __call__(self, start: Array, steps: int = 1000) -> Point:
        """Descend from `start`. If that is feasible, the end is not higher, but for rounding."""
        with np.errstate(all="ignore"):
            first = self.at(self.clip(start))
            if not len(start):
                return first
            if not self.constraints.count:
                return self._multiplier_method(first.x, 0.0, steps)
            # A soft penalty may let the descent cross into a worse basin, or away for good.
            for stiffness in (1e1, 1e5):
                end = self._multiplier_method(first.x, stiffness, steps)
                slack = 1e-10 * max(abs(first.value), abs(end.value))
                if end.feasible and not (first.feasible and end.value > first.value + slack):
                    return end
            return first if first.feasible else end

    def _multiplier_method(self, x: Array, stiffness: float, steps: int) -> Point:
        constraints, penalty = self.constraints, np.full(self.constraints.count, stiffness)
        if constraints.count:
            gradient, entries = self.objective.derivatives(x)
            rows, columns = self.objective.pattern
            size = np.abs(entries) @ (self.scale[rows] * self.scale[columns])
            penalty *= (size + np.abs(gradient) @ self.scale) or 1.0
            penalty[: constraints.local_count] /= len(x)
        merit, previous = AugmentedLagrangian(self.objective, constraints, penalty), np.inf
        budget = iter(range(3 * steps))
        for _ in range(30):
            end, converged, runaway = self._newton(merit, x, islice(budget, steps))
            forces = merit.forces(end)
            error = np.abs((forces - merit.multipliers) / merit.penalty).max(initial=0.0)
            if error <= 1e-3 * FEASIBLE or FEASIBLE > error > previous / 4 or self._expired():
                break
            if runaway and (escape := self._escape(x, end)) is not None:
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

    def _escape(self, start: Array, end: Array) -> Point | None:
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
        met = Constraints(self.feasible, np.maximum(self.scale, np.abs(far))).violation(far)
        before, value = self.objective(start), self.objective(far)
        kept = before - value > (before - self.objective(end)) / 2 > 0
        if met <= FEASIBLE and kept and np.linalg.norm(far / self.scale) > 0.1 * _RUNAWAY:
            return Point(far, value, True, False, True, np.zeros(constraints.count))
        return None

    def _newton(
        self, merit: AugmentedLagrangian, x: Array, steps: Iterator[int]
    ) -> tuple[Array, bool, bool]:
        """The end point, whether it is a minimizer, and whether it ran away."""
        value, shift, promised = merit(x), 1e-2, np.inf
        horizon = _RUNAWAY * np.maximum(self.scale, np.abs(x))
        for _ in steps:
            if self._expired():
                break
            model = _Model(self, x, *merit.derivatives(x), shift)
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
            if np.any(np.abs(x) > horizon):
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
        self, merit: AugmentedLagrangian, x: Array, value: float, model: "_Model"
    ) -> tuple[Array, float] | None:
        direction = model.softest_mode()
        direction /= np.max(np.abs(direction) / self.scale)
        for length in 4.0 ** -np.arange(14):
            for sign in (1, -1):
                trial = self.clip(x + sign * length * direction)
                if (after := merit(trial)) < value:
                    return trial, after
        return None


class _Model:
    """The quadratic model at a point, made convex by adding `shift` times a diagonal metric."""

    def __init__(
        self,
        descent: Descent,
        x: Array,
        gradient: Array,
        entries: Array,
        dense: Array,
        shift: float,
    ) -> None:
        system, scale, feasible = descent.system, descent.scale, descent.feasible
        self.gradient = gradient
        # These weights dominate the Hessian, so a shift above one always succeeds.
        weights = np.bincount(system.rows, np.abs(entries) * descent._ratios, len(x))
        weights = weights + np.abs(gradient) / np.maximum(scale, np.abs(x))
        self.weights = np.maximum(weights, (1e-12 * np.max(weights * scale**2) or 1.0) / scale**2)
        self._free = np.ones(len(x), bool)
        if descent._bounded:
            sliding = x - gradient / self.weights
            self._free = (sliding >= feasible.lower) & (sliding <= feasible.upper)
            if not self._free.all():
                entries = entries * (self._free[system.rows] & self._free[system.columns])
                dense = dense * self._free
        factor = system.matrix(entries, dense)
        self.solve: Solve | None = None
        self.shift = _NO_SHIFT
        while self.solve is None and self.shift < 20 and np.isfinite(weights).all():
            self.solve = factor(self.weights * np.where(self._free, self.shift, 1.0))
            if self.solve is None:
                self.shift = max(4 * self.shift, shift / 4)
        self.convex = self.shift == _NO_SHIFT
        if self.solve is not None:
            self.step = -self.solve(gradient)

    def softest_mode(self) -> Array:
        """A direction of least curvature, by inverse iteration."""
        assert self.solve is not None
        mode = np.random.default_rng(0).standard_normal(len(self._free)) / np.sqrt(self.weights)
        for _ in range(30):
            mode = self.shift * self.solve(self.weights * self._free * mode)
            mode /= np.sqrt(self.weights @ mode**2)
        return mode
