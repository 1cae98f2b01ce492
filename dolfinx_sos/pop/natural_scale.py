"""The natural scale of an objective: what a gap is measured against when the minimum is near zero.

Too large a scale would certify a wrong point, so each doubt is settled towards a smaller one.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_sos.pop.descent import Descent
from dolfinx_sos.pop.polynomial import Polynomial
from dolfinx_sos.pop.problem import Problem
from dolfinx_sos.pop.scales import largest_by_kind

Array = np.ndarray

ROUNDING = 1e-14
"""What a value cannot resolve, relative to the sum of the sizes of its terms."""
_MODES = 8
_FLAT = 1e-12


@dataclass(frozen=True)
class NaturalScale:
    """About the height of the lowest barrier around a minimizer.

    Attributes:
        size: The scale.
        firm: Whether the minimizer is strict and clear of all constraints. If it is not, a lower
            barrier may have been missed, and the size counts only for a minimum of zero.
    """

    size: float
    firm: bool

    def at(self, value: float, error: float = 0.0) -> float:
        """The scale for a minimum of this value, which is known to within `error`."""
        return self.size if self.firm or abs(value) <= error + 1e-13 * self.size else 0.0


def natural_scale(problem: Problem, descent: Descent, x: Array) -> NaturalScale:
    """The scale at x: the lesser of the rises along its own ray and along its softest mode.

    The ray alone would mistake a stiff penalty, or a large offset in one field, for the scale.
    """
    objective, feasible = problem.objective, problem.feasible
    width = np.subtract(*feasible.hull[::-1])
    sizes = largest_by_kind(x, problem.kinds)
    nonzero = sizes > 1e-6 * descent.scale
    ray = np.clip(x if nonzero.any() else descent.scale, -width, width)
    rise, magnitude = _rise(objective, x, ray), objective.magnitude(ray) - abs(objective.constant)
    if rise <= ROUNDING * magnitude:
        # A degenerate minimum has no barrier, so all that is left is the size of rounding.
        return NaturalScale(1e-6 * magnitude, firm=False)
    if rise <= abs(objective(x)):
        return NaturalScale(rise, firm=False)
    sizes = np.minimum(np.where(nonzero, sizes, descent.scale), width)
    curvatures, softest = _softest_modes(descent, x, sizes)
    size = min(rise, curvatures[curvatures > 0].min(initial=np.inf) / 32)
    inside = feasible.is_box and np.all((feasible.lower < x) & (x < feasible.upper))
    barrier = min(_rise(objective, x, softest), _rise(objective, x, sizes))
    return NaturalScale(size, bool(inside and curvatures.all() and size <= 100 * barrier))


def _rise(objective: Polynomial, x: Array, ray: Array) -> float:
    """Along the ray, the objective rises as a₂t² + a₃t³ + ⋯.

    This is a sixteenth of the rise at the t ≤ 1 where a higher term first matches the lowest. Each
    aₖ is the median term's, times the number of terms, so that stiff boundary layers do not
    inflate it.
    """
    rays = np.zeros((sum(map(len, objective.terms)), max(2, objective.degree) + 1))
    if not len(rays):
        return 0.0
    first = 0
    for term in objective.terms:
        part = term.substituted(x, ray).by_degree(np.ones(len(x)))
        rays[first : first + len(term), : part.shape[1]] = np.abs(part)
        first += len(term)
    sizes = len(rays) * np.median(rays, axis=0)
    if not sizes[2:].any():
        sizes = rays.sum(axis=0)
    higher = np.flatnonzero(sizes[3:]) + 3
    reach = np.min((sizes[2] / sizes[higher]) ** (1 / (higher - 2)), initial=1.0)
    return float(sizes[2] * reach**2 / 16)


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
    return np.where(curvatures > flat, curvatures, 0.0), count**0.5 * sizes * (modes @ mixtures[:, 0])
