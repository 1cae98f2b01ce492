"""What a minimization returns."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from dolfinx_sos.constraints import Ball
from dolfinx_sos.fem.plotting import plot_functions
from dolfinx_sos.relaxation import Relaxation

_HEADLINES = {
    "certified": "Certified global minimum",
    "gap": "Not certified: a gap remains",
    "stalled": "Not certified: the solver stalled",
    "time_limit": "Not certified: stopped at the time limit",
    "iteration_limit": "Not certified: stopped at the iteration limit",
    "unbounded": "Not certified: the energy looks unbounded below",
    "local": "Local minimum (not certified to be global)",
}


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `global_minimize` or `local_minimize`. Printing it gives a summary.

    Where the unknown was given as a list, each Function here is a list too.

    Attributes:
        u: The unknown, which now holds the best point found.
        energy: What DOLFINx assembles for `u`.
        lower_bound: No discrete function within `bounds` that meets the boundary conditions and
            constraints has a lower energy. It may be -inf.
        gap: (energy - lower_bound) / max(|energy|, the energy's natural scale).
        certified: Whether gap ≤ tol.
        status: "certified", "gap", "stalled", "time_limit", "iteration_limit", "unbounded", or
            from `local_minimize` "local".
        bounds: The set on which `lower_bound` holds, in a form that `bounds=` accepts.
        minimizers: New Functions: the distinct points found within tol of `energy`, best first.
        mean: The first moments, which are the paper's approximate minimizer, if there are any.
        order: The order of the relaxation.
        relaxation: The relaxation that gave the bound.
        timings: The seconds spent in each stage, and in "total".
    """

    u: Any
    energy: float
    lower_bound: float = -math.inf
    gap: float = math.inf
    certified: bool = False
    status: str = "local"
    bounds: Any = math.inf
    minimizers: list[Any] = field(default_factory=list)
    mean: Any = None
    order: int | None = None
    relaxation: Relaxation | None = None
    timings: Mapping[str, float] = field(default_factory=dict)
    _notes: tuple[str, ...] = ()

    def plot(self, ax: Any = None) -> Any:
        """Draw the minimizers on a 1D or 2D mesh with Matplotlib. Collective.

        Args:
            ax: Axes to draw the best one in. By default a new figure shows up to four.

        Returns:
            The figure, or None on all ranks but the first.
        """
        shown = self.minimizers[: 4 if ax is None else 1] or [self.u]
        return plot_functions([u if isinstance(u, list) else [u] for u in shown], ax)

    def __repr__(self) -> str:
        rows = {"energy": f"{self.energy:.10g}"}
        if self.order is not None:
            rows["lower bound"] = f"{self.lower_bound:.10g} on {_described(self.bounds)}"
            rows["gap"] = f"{self.gap:.1e} at order {self.order}"
        if len(self.minimizers) > 1:
            rows["minimizers"] = f"{len(self.minimizers)} found"
        rows["time"] = f"{self.timings.get('total', 0.0):.2f} s"
        lines = [_HEADLINES[self.status], *(f"  {name:<13}{text}" for name, text in rows.items())]
        notes = (
            textwrap.fill(n, 88, initial_indent="  ", subsequent_indent="  ") for n in self._notes
        )
        return "\n".join([*lines, *notes])


def _described(bounds: Any) -> str:
    if isinstance(bounds, Ball):
        return f"cliques of 2-norm <= {bounds.radius:.6g}"
    if isinstance(bounds, Real):
        return "the whole space" if float(bounds) >= 1e20 else f"the box |DOF| <= {bounds:.6g}"
    return f"the box {_shown(bounds[0], -math.inf)} <= DOF <= {_shown(bounds[1], math.inf)}"


def _shown(side: Any, absent: float) -> str:
    side = absent if side is None else side
    if isinstance(side, tuple | list):
        return f"({', '.join(_shown(part, absent) for part in side)})"
    return f"{side:.6g}" if isinstance(side, Real) else str(side)
