"""Two uses of the native solver: solving a relaxation, and certifying a candidate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dolfinx_sos.moments.certificate import lower_bound
from dolfinx_sos.moments.relaxation import MomentRelaxation
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.sdp.interior_point import InteriorPoint, Iterate, P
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

    def solve(
        self,
        relaxation: MomentRelaxation,
        accuracy: Callable[[float], float],
        enough: float = math.inf,
    ) -> Solution:
        """Solve to within `accuracy(value)`, or until the bound exceeds `enough`."""
        solver = InteriorPoint(relaxation.program, relaxation.dissection, self.dtype, self.threads)
        progress, status, tries = _Progress(), None, 0
        bound, value, y, gram = -math.inf, math.nan, None, solver.cones.zeros()
        start = relaxation.uniform_moments(P("W", 1.0))
        for number, now in enumerate(solver.iterates(start, P("MU", 1.0))):
            upper, lower = relaxation.value(now.moment_value), relaxation.value(now.gram_value)
            gap = max(abs(upper - lower), relaxation.unit * now.complementarity)
            self._show(number, now, f"value between {lower:.9g} and {upper:.9g}")
            wanted = accuracy(upper)
            if progress.improves(now):
                value, y, gram[:] = upper, now.y.copy(), now.gram
            if gap <= wanted or lower > enough:
                bound = max(bound, self._bound(relaxation, solver, now.gram))
                if bound > enough or (gap <= wanted and bound >= upper - 2 * wanted):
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
        corner = min(1e-3, 1e10 * accuracy / (relaxation.unit * len(relaxation.numbering.cliques)))
        start = relaxation.uniform_moments(P("CW", 1.0)) * program.free
        progress, status, bound, tries = _Progress(), None, -math.inf, 0
        for number, now in enumerate(solver.iterates(start, P("CMU", 1.0), feasibility=True)):
            self._show(number, now, f"certifying the candidate, residual {now.residual:.1e}")
            progress.improves(now)
            if now.feasible or now.residual < 1e-12:
                bound = max(bound, self._bound(relaxation, solver, now.gram, corner))
                if bound >= relaxation.offset - accuracy:
                    return Solution("solved", bound, relaxation.offset)
                if (tries := tries + 1) == 3:
                    break
            elif now.moment_value < 0 and now.relaxation < 1e-6:
                return Solution("refuted", bound)
            if (status := self._stop(number, progress)) is not None:
                break
        return Solution(status or "stalled", bound)

    def _bound(
        self, relaxation: MomentRelaxation, solver: InteriorPoint, gram: Array, corner: float = 0.0
    ) -> float:
        with self.monitor.stage("certificate"):
            b = lower_bound(relaxation, solver.cones, gram, corner)
            if P("V", 0):
                print("bound", b)
            return b

    def _show(self, number: int, now: Iterate, detail: str) -> None:
        precision = "" if self.dtype == DOUBLE else " in extended precision"
        self.monitor.show(f"iteration {number}{precision}: {detail}")
        if P("V", 0):
            print(
                number,
                precision,
                detail,
                f"gap {now.complementarity:.1e} res {now.residual:.1e} tau {now.relaxation:.1e} step {now.step:.2f} mv {now.moment_value:.1e} t {self.monitor.elapsed:.3f}",
            )

    def _stop(self, number: int, progress: "_Progress") -> Status | None:
        if self.monitor.expired():
            return "time_limit"
        if number >= self.max_iterations:
            return "iteration_limit"
        return "stalled" if progress.stalled else None


class _Progress:
    """Tells a solver that still advances from one that rounding has stopped."""

    def __init__(self) -> None:
        self._gap = self._residual = self._mark = math.inf
        self._idle = 0

    def improves(self, now: Iterate) -> bool:
        """Whether this is the best iterate so far."""
        # In exact arithmetic the residual never grows.
        sound = now.residual <= max(3 * self._residual, 1e-13)
        self._residual = min(self._residual, now.residual)
        merit = now.complementarity if now.feasible else now.residual
        if sound and now.step > 0.05:
            self._idle = 0
        else:
            self._idle += 1
        return sound

    @property
    def stalled(self) -> bool:
        """Whether several iterations in a row have achieved nothing."""
        return self._idle >= 5
