"""Two uses of the native solver: solving a relaxation, and certifying a candidate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dolfinx_sos.moments.certificate import lower_bound
from dolfinx_sos.moments.moment_relaxation import MomentRelaxation
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.sdp.interior_point import InteriorPoint, Iterate
from dolfinx_sos.sdp.packs import DOUBLE

Array = np.ndarray
Status = Literal["solved", "refuted", "unbounded", "stalled", "iteration_limit", "time_limit"]


@dataclass(frozen=True)
class Solution:
    """How a solve ended.

    Attributes:
        bound: A lower bound that holds, whatever the status.
        value: The solver's estimate of the relaxation's value.
        y: The moments, in the relaxation's scaled variables.
    """

    status: Status
    bound: float
    value: float = math.nan
    y: Array | None = None


@dataclass(frozen=True)
class NativeSolver:
    """Runs the interior-point method until a proven bound is good enough. Collective."""

    monitor: Monitor
    threads: int
    max_iterations: int
    dtype: np.dtype = DOUBLE

    def solve(self, relaxation: MomentRelaxation, accuracy: Callable[[float], float]) -> Solution:
        """Solve until the bound is within `accuracy(value)` of the relaxation's value."""
        solver = InteriorPoint(relaxation.program, relaxation.dissection, self.dtype, self.threads)
        progress, status, tries = _Progress(), None, 0
        bound, value, y, gram = -math.inf, math.nan, None, solver.cones.zeros()
        start = relaxation.uniform_moments()
        for number, now in enumerate(solver.iterates(start)):
            upper, lower = relaxation.value(now.moment_value), relaxation.value(now.gram_value)
            gap = max(abs(upper - lower), relaxation.unit * now.complementarity)
            self._show(number, now, f"value between {lower:.9g} and {upper:.9g}")
            wanted = accuracy(upper)
            if progress.record(now):
                value, y, gram[:] = upper, now.y.copy(), now.gram
            if gap <= wanted:
                bound = max(bound, self._bound(relaxation, solver, now.gram))
                if bound >= upper - 2 * wanted:
                    return Solution("solved", bound, upper, now.y.copy())
                # The residual is too large to absorb. Steps towards the central path remove it.
                solver.centring = not now.feasible
                tries += 1 if solver.centring else 2
                if tries > 5:
                    break
            if now.moment_value < -1e9 * len(now.y) and not relaxation.problem.feasible.is_bounded:
                return Solution("unbounded", bound)
            if (status := self._stop(number, progress)) is not None:
                break
        bound = max(bound, self._bound(relaxation, solver, gram))
        return Solution(status or "stalled", bound, value, y)

    def certify(self, relaxation: MomentRelaxation, accuracy: float) -> Solution:
        """Prove that the relaxation's centre, a stationary point inside the set, is its minimizer.

        The rise of the objective from the centre is written with squares that all vanish there.
        Unlike the optimum of the relaxation, that problem has an interior, so the first feasible
        Gram matrices end it. Moments with a negative objective show that there are none.
        """
        program = relaxation.program.without_first_rows()
        solver = InteriorPoint(program, relaxation.dissect(program), self.dtype, self.threads)
        start = relaxation.uniform_moments() * program.free
        progress, status, bound, tries = _Progress(), None, -math.inf, 0
        for number, now in enumerate(solver.iterates(start)):
            self._show(number, now, f"certifying the candidate, residual {now.residual:.1e}")
            progress.record(now)
            if now.feasible or now.residual < 1e-12:
                bound = max(bound, self._bound(relaxation, solver, now.gram))
                if bound >= relaxation.offset - accuracy:
                    return Solution("solved", bound, relaxation.offset)
                if (tries := tries + 1) == 3:
                    break
            elif now.moment_value < 0 and now.relaxation < 1e-6:
                return Solution("refuted", bound)
            if (status := self._stop(number, progress)) is not None:
                break
        if status == "time_limit":
            bound = max(bound, self._bound(relaxation, solver, now.gram))
        return Solution(status or "stalled", bound)

    def proves_empty(self, relaxation: MomentRelaxation) -> bool:
        """Whether the constraints contradict each other.

        The Gram matrices then grow along a ray, on which they prove that zero is positive.
        """
        solver = InteriorPoint(relaxation.program, relaxation.dissection, self.dtype, self.threads)
        zero = relaxation.without_objective()
        for number, now in enumerate(solver.iterates(relaxation.uniform_moments())):
            self._show(number, now, "looking for a contradiction among the constraints")
            if now.gram_value > now.moment_value and self._bound(zero, solver, now.gram) > 0:
                return True
            if now.relaxation < 1e-9 or number >= self.max_iterations or self.monitor.expired():
                break
        return False

    def _bound(self, relaxation: MomentRelaxation, solver: InteriorPoint, gram: Array) -> float:
        with self.monitor.stage("certificate"):
            return lower_bound(relaxation, solver.cones, gram)

    def _show(self, number: int, now: Iterate, detail: str) -> None:
        precision = "" if self.dtype == DOUBLE else " in extended precision"
        self.monitor.show(f"iteration {number}{precision}: {detail}")

    def _stop(self, number: int, progress: "_Progress") -> Status | None:
        if self.monitor.expired():
            return "time_limit"
        if number >= self.max_iterations:
            return "iteration_limit"
        return "stalled" if progress.stalled else None


class _Progress:
    """Tells a solver that still advances from one that rounding has stopped."""

    def __init__(self) -> None:
        self._least_residual, self._marks = math.inf, np.full(3, math.inf)
        self._idle = self._spoilt = 0

    def record(self, now: Iterate) -> bool:
        """Take note of an iterate, and say whether it is sound."""
        # In exact arithmetic the residual never grows. That it does is harmless while μ is larger.
        sound = now.residual <= max(3 * self._least_residual, now.complementarity / len(now.y))
        self._least_residual = min(self._least_residual, now.residual)
        self._spoilt = 0 if sound else self._spoilt + 1
        errors = np.array([now.complementarity, now.relaxation, now.residual * (not now.feasible)])
        advanced = errors < 0.7 * self._marks
        self._marks[advanced] = errors[advanced]
        self._idle = 0 if advanced.any() else self._idle + 1
        return sound

    @property
    def stalled(self) -> bool:
        """Whether further iterations look useless."""
        return self._spoilt >= 4 or self._idle >= 12
