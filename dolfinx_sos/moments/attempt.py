"""One relaxation of a problem, solved as far as it takes to certify a minimizer or show a gap."""

import math
from dataclasses import replace

import numpy as np

from dolfinx_sos.moments.atoms import Atoms, gather_moments
from dolfinx_sos.moments.candidates import MOST_MINIMIZERS, Candidates
from dolfinx_sos.moments.christoffel import round_moments
from dolfinx_sos.moments.cost import Cost, cost_of
from dolfinx_sos.moments.external import solve_with_picos
from dolfinx_sos.moments.moment_relaxation import MomentRelaxation
from dolfinx_sos.moments.native import NativeSolver, Solution, Status
from dolfinx_sos.moments.numbering import Numbering
from dolfinx_sos.moments.plan import Plan
from dolfinx_sos.moments.settings import Settings
from dolfinx_sos.monitor import Monitor
from dolfinx_sos.parallel import Team
from dolfinx_sos.pop.descent import Point
from dolfinx_sos.sdp.packs import DOUBLE, EXTENDED
from dolfinx_sos.sdp.threads import blas_threads

Array = np.ndarray

_MARGIN = 0.1
"""The share of the tolerance that a solve may use up."""
_SAMPLES = 16


class Attempt:
    """The work on one plan. Collective.

    Attributes:
        cost: Of one solve.
        bound: The best lower bound proven, on the plan's feasible set.
        anchor: A point, and the value there that the bound takes as exact.
        status: How the last solve ended.
        mean: The first moments.
        extracted: The points read off the moments, before any descent.
        flat: For each clique, whether its moment matrix is flat.
    """

    def __init__(
        self, plan: Plan, candidates: Candidates, settings: Settings, monitor: Monitor
    ) -> None:
        """Build the relaxation, or raise if it is too large."""
        self.plan, self._candidates, self._settings, self._monitor = (
            plan,
            candidates,
            settings,
            monitor,
        )
        self.bound, self.status = -math.inf, "stalled"
        self.anchor: tuple[Array, float] | None = None
        self.mean: Array | None = None
        self.extracted: list[Array] = []
        self.flat = np.zeros(len(plan.cliques), bool)
        self._refuted: Point | None = None
        self._box_follows = settings.automatic_box and not plan.problem.feasible.is_bounded
        self._built: tuple[Point | None, MomentRelaxation] | None = None
        with monitor.stage("relaxation"):
            plan.require_room(settings.max_memory)
            cliques = plan.lifted(candidates).cliques
            team = monitor.team if settings.solver == "native" else Team()
            orders = plan.orders
            if plan.problem.feasible.is_cone:
                orders = np.minimum(orders, plan.problem.lowest_order)
            self._numbering = Numbering(cliques, orders, team)
            relaxation = self._relaxation(DOUBLE)
        with monitor.stage("ordering"):
            self.cost: Cost = cost_of(relaxation, settings.native.threads)
            needed = self.cost.extended if settings.native.precision == "extended" else self.cost
            plan.require_room(settings.max_memory, needed.memory)

    @property
    def gap(self) -> float:
        """The best value minus the bound."""
        best = self._candidates.best
        return math.inf if best is None else best.value - self.bound

    @property
    def certified(self) -> bool:
        """Whether the bound meets the best value, with room for rounding."""
        best = self._candidates.best
        return best is not None and self.gap <= 0.9 * self._candidates.tolerance(best.value)

    def run(self) -> None:
        """Certify the best candidate if that can be done, and otherwise solve and extract."""
        precisions = self._precisions()
        if not self._shortcut(precisions) and not any(
            self._settle(d, precisions) for d in precisions
        ):
            self.status = "stalled"
        self._built = None

    def _settle(self, dtype: np.dtype, precisions: list[np.dtype]) -> bool:
        """Solve in one precision. True unless a higher one might change the outcome."""
        for _ in range(2):
            before = self._candidates.best
            value = self._solve(dtype).value
            if self.status in ("time_limit", "iteration_limit", "unbounded"):
                return True
            if self.certified or self._candidates.runaway:
                return True
            # A clear gap needs few digits if a stronger relaxation is likely to follow.
            share = 1e-5 if self._settings.order and not self._box_follows else 1e-2
            slack = self._candidates.tolerance(value)
            if slack < self.gap < math.inf and value - self.bound <= max(
                slack / 2, share * self.gap
            ):
                self.status = "solved"
                return True
            if self._shortcut(precisions):
                return True
            # A new best point changes the scales, so the same solver may now do better.
            if self._candidates.best is before or self.status != "solved":
                break
        return self._candidates.best is None and self.status == "solved"

    def proves_infeasible(self) -> bool:
        """Whether the constraints alone contradict each other."""
        with self._monitor.stage("solve"):
            return self._native(DOUBLE).proves_empty(self._relaxation(DOUBLE))

    def _precisions(self) -> list[np.dtype]:
        settings, cost = self._settings, self.cost.extended
        if settings.native.precision != "auto" or settings.solver != "native":
            return [EXTENDED if settings.native.precision == "extended" else DOUBLE]
        in_time = cost.seconds <= (20 if self._box_follows else 600 if settings.order else 120)
        fits = cost.memory * self._monitor.team.size <= settings.max_memory
        return [DOUBLE, EXTENDED] if in_time and fits else [DOUBLE]

    def _relaxation(self, dtype: np.dtype) -> MomentRelaxation:
        """The relaxation around the best point. MUMPS has no extended precision to share."""
        if dtype == EXTENDED and self._numbering.sharing.team.size > 1:
            self._numbering, self._built = (
                Numbering(self._numbering.cliques, self._numbering.orders, Team()),
                None,
            )
        if self._built is None or self._built[0] is not self._candidates.best:
            with self._monitor.stage("relaxation"):
                lifted = self.plan.lifted(self._candidates)
                relaxation = MomentRelaxation(
                    lifted.problem, self._numbering, lifted.centre, lifted.scale, prune=True
                )
            self._built = (self._candidates.best, relaxation)
        return self._built[1]

    def _native(self, dtype: np.dtype) -> NativeSolver:
        options = self._settings.native
        return NativeSolver(self._monitor, options.threads, options.max_iterations, dtype)

    def _agreed(self, solution: Solution, relaxation: MomentRelaxation) -> Status:
        """Record how a solve ended. Ranks that each solved a copy follow rank 0."""
        status, bound = self._monitor.team.gather((solution.status, solution.bound))[0]
        if bound > self.bound:
            self.bound, self.anchor = (
                bound,
                (relaxation.centre[: self.plan.problem.size], relaxation.offset),
            )
        self.status = status
        return status

    def _shortcut(self, precisions: list[np.dtype]) -> bool:
        """Try to certify the best point, if it is alone and clear of all constraints."""
        settings, candidates, best = self._settings, self._candidates, self._candidates.best
        if not (settings.solver == "native" and settings.native.shortcut and settings.refine):
            return False
        if best is None or best is self._refuted or len(candidates.minimizers) > 1:
            return False
        feasible = self.plan.problem.feasible
        inside = feasible.off_bounds(best.x).all()
        if (
            not (best.converged and inside)
            or best.multipliers.any()
            or feasible.equalities
            or feasible.totals
        ):
            return False
        self._refuted = best
        for dtype in precisions:
            relaxation = self._relaxation(dtype)
            with self._monitor.stage("solve"):
                solution = self._native(dtype).certify(
                    relaxation, _MARGIN * candidates.tolerance(best.value)
                )
            if self._agreed(solution, relaxation) != "stalled" or self.certified:
                break
        if self.certified:
            self.mean, self.status = best.x, "solved"
        return self.certified or self.status == "time_limit"

    def _solve(self, dtype: np.dtype) -> Solution:
        relaxation, settings, monitor = self._relaxation(dtype), self._settings, self._monitor
        with monitor.stage("solve"):
            if settings.solver == "native":
                solution = self._native(dtype).solve(
                    relaxation, lambda v: _MARGIN * self._candidates.tolerance(v)
                )
            else:
                solution = Solution("stalled", -math.inf)
                if monitor.team.rank == 0:
                    options = {**monitor.limit_as("timelimit"), **settings.options}
                    with blas_threads(settings.native.threads):
                        solution = solve_with_picos(relaxation, settings.solver, options)
                solution = monitor.team.gather(solution)[0]
                if monitor.expired():
                    solution = replace(solution, status="time_limit")
        self._agreed(solution, relaxation)
        if solution.y is not None:
            self._extract(relaxation, solution.y)
        return replace(solution, value=monitor.team.gather(solution.value)[0])

    def _extract(self, relaxation: MomentRelaxation, y: Array) -> None:
        """Join atoms, round where that may have missed minimizers, and descend from it all."""
        cliques, size = relaxation.numbering.cliques, self.plan.problem.size
        with self._monitor.stage("extraction"):
            self.mean = relaxation.mean(y)[:size]
            parts = gather_moments(relaxation, y)
            atoms = Atoms(cliques, parts)
            self.flat = self._monitor.team.gather(atoms.flat)[0]

            def descend(scaled: Array) -> None:
                points = list((relaxation.centre + relaxation.scale * scaled)[:, :size])
                self.extracted += points
                self._candidates.descend(points)

            self.extracted = []
            descend(atoms.join(MOST_MINIMIZERS))
            complete = self.certified and self.flat.all() and atoms.overlaps_are_flat()
            if self._monitor.team.max(not complete):
                descend(round_moments(cliques, parts, _SAMPLES))
                self._candidates.descend([self.mean])
