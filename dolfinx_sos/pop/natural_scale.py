"""The natural scale of an objective: what a gap is measured against when the minimum is near zero.

Too large a scale would certify a wrong point, so each doubt is settled towards a smaller one.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_sos.pop.descent import ROUNDING, Descent
from dolfinx_sos.pop.polynomial import Polynomial
from dolfinx_sos.pop.problem import Problem
from dolfinx_sos.pop.scales import largest_by_kind

Array = np.ndarray

_MODES = 8
_FLAT = 1e-12


@dataclass(frozen=True)
class NaturalScale:
    """About the height of the lowest barrier around a minimizer.

    Attributes:
        size: The scale.
        limit: The largest |minimum| for which it counts. Unless the minimizer is strict and clear
            of all constraints, a lower barrier may have been missed, so that is all but zero.
        quadratic_range: For each variable, how far from the minimizer the objective stays close
            to a quadratic, or zero if it is degenerate.
    """

    size: float
    limit: float
    quadratic_range: Array

    def at(self, value: float, error: float = 0.0) -> float:
        """The scale for a minimum of this value, which is known to within `error`."""
        return self.size if abs(value) <= self.limit + error else 0.0


def natural_scale(problem: Problem, descent: Descent, x: Array) -> NaturalScale:
    """The scale at x: the lesser of the rises along its own ray and along its softest mode.

    The ray alone would mistake a stiff penalty, or a large offset in one field, for the scale.
    """
    objective, feasible = problem.objective, problem.feasible
    width, sizes = np.subtract(*feasible.hull[::-1]), largest_by_kind(x, problem.kinds)
    nonzero = sizes > 1e-6 * descent.scale
    sizes = np.minimum(np.where(nonzero, sizes, descent.scale), width)
    own = np.clip(x, -width, width) if nonzero.any() else sizes
    degenerate = NaturalScale(0.0, 0.0, 0 * sizes)
    for ray in (own, sizes * np.random.default_rng(0).uniform(-1, 1, len(x))):
        rise, reach = _rise(objective, x, ray)
        magnitude = objective.magnitude(ray) - objective.magnitude(0 * ray)
        if rise > ROUNDING * magnitude:
            break
        # A degenerate minimum has no barrier, so all that is left is the size of rounding.
        degenerate = NaturalScale(1e-6 * magnitude, 1e-19 * magnitude, 0 * sizes)
    else:
        return degenerate
    quadratic = np.minimum(reach * sizes, descent.scale)
    if rise <= abs(objective(x)):
        return NaturalScale(rise, 0.0, quadratic)
    curvatures, softest = _softest_modes(descent, x, sizes)
    size = float(curvatures[curvatures > 0].min(initial=32 * rise) / 32)
    if size < degenerate.size:
        return degenerate
    inside = feasible.is_box and feasible.off_bounds(x).all()
    barrier = min(_rise(objective, x, change)[0] for change in (softest, sizes))
    strict = inside and curvatures.all() and size <= 100 * barrier
    return NaturalScale(size, np.inf if strict else 1e-10 * size, quadratic)


def _rise(objective: Polynomial, x: Array, ray: Array) -> tuple[float, float]:
    """How the objective rises along a ray, as a₂t² + a₃t³ + ⋯.

    Each aₖ is the median term's, times the number of terms, so that stiff boundary layers do not
    inflate it.

    Returns:
        A sixteenth of the rise at t = min(T, 1), and the T where a higher term matches the lowest.
    """
    rays = np.zeros((sum(map(len, objective.terms)), max(2, objective.degree) + 1))
    if not len(rays):
        return 0.0, 0.0
    first = 0
    for term in objective.terms:
        part = term.substituted(x, ray).by_degree(np.ones(len(x)))
        rays[first : first + len(term), : part.shape[1]] = np.abs(part)
        first += len(term)
    sizes = len(rays) * np.median(rays, axis=0)
    if not sizes[2:].any():
        sizes = rays.sum(axis=0)
    higher = np.flatnonzero(sizes[3:]) + 3
    reach = float(np.min((sizes[2] / sizes[higher]) ** (1 / (higher - 2)), initial=np.inf))
    return float(sizes[2] * min(reach, 1.0) ** 2 / 16), reach


def _softest_modes(descent: Descent, x: Array, sizes: Array) -> tuple[Array, Array]:
    """The least second derivatives along changes of root mean square `sizes`, and the first change.

    Those within the error of x or of rounding are given as zero, and so is one for a saddle.
    """
    objective, system, count = descent.objective, descent.system, len(x)
    (rows, columns), (gradient, entries) = objective.pattern, objective.derivatives(x)
    entries = count * entries * sizes[rows] * sizes[columns]
    flat = _FLAT * np.bincount(rows, np.abs(entries), count).max()
    flat += 10 * count * np.abs(gradient * sizes).max()
    padded = np.pad(entries, (0, len(system.rows) - len(entries)))
    solve = system.matrix(padded, np.zeros((0, count)))(np.full(count, flat))
    if solve is None:
        return np.zeros(1), sizes
    modes = np.random.default_rng(0).standard_normal((count, min(_MODES, count)))
    for _ in range(3):
        modes = np.linalg.qr(np.column_stack([solve(mode) for mode in modes.T]))[0]
    hessian = sp.coo_array((entries, (rows, columns)), shape=(count, count))
    curvatures, mixtures = np.linalg.eigh(modes.T @ (hessian @ modes).reshape(modes.shape))
    return np.where(curvatures > flat, curvatures, 0.0), count**0.5 * sizes * (
        modes @ mixtures[:, 0]
    )
