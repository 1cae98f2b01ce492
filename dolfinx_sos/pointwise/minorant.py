"""A quadratic in the DOFs that is proven to lie below a sum of integrals."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dolfinx_sos.pointwise.accumulation import Accumulator, Rows
from dolfinx_sos.pointwise.density import Density
from dolfinx_sos.pointwise.enclosure import Enclosure
from dolfinx_sos.pointwise.ranges import Box, Ranges
from dolfinx_sos.pointwise.recognition import Recognised, with_below
from dolfinx_sos.pointwise.terms import Terms, of_degree, signed
from dolfinx_sos.pop.rounding import ROUNDING

Array = np.ndarray


@dataclass(frozen=True)
class Minorant:
    """For every v with u* + v in the box, in exact arithmetic,

        L(u* + v) ≥ constant + slope·v - slope_error·|v| + ½ vᵀKv - ½ Σ curvature_error v².

    Attributes:
        magnitude: The sum of the sizes of the terms in the constant, one for each point.
        allowance: What was taken off the constant for rounding.
        strict: Whether it touches at u*. If K is then definite, no other point is as low.
        measure: A margin m lowers the quadratic by at most m · measure, at every v.
        flat: Whether some arguments can have no curvature. A margin then lowers the constant as
            stated, but also changes the slope in those arguments by a multiple of √m.
    """

    constant: float
    slope: Array
    slope_error: Array
    K: scipy.sparse.csr_matrix
    curvature_error: Array
    magnitude: float
    allowance: float
    strict: bool
    measure: float
    flat: bool


def minorant(
    densities: Iterable[tuple[float | Array, Density]],
    dofs: Array,
    box: Box | None = None,
    margin: float = 0.0,
) -> Minorant | None:
    """A quadratic below L(u) = Σ factor · Σ weight · f(B u), or None if none is found.

    Args:
        densities: Each with its factor, which is a number or has one entry for each entity.
        dofs: The point u*, which need not be stationary.
        box: Lower and upper limits on the DOFs, which may be infinite.
        margin: An energy per unit of weight to give up for curvature, wherever f is not quadratic.
    """
    total, measure, flat = Accumulator(len(dofs)), 0.0, False
    with np.errstate(all="ignore"):
        for factor, density in densities:
            weights = np.multiply(np.reshape(factor, (-1, 1)), density.weights, order="F")
            if not weights.any():
                continue
            rows = {i: Rows(density, argument) for i, argument in density.arguments.items()}
            centre = {i: row.at(dofs) for i, row in rows.items()}
            terms = density.formula.tangent(centre) | of_degree(density.quadratic, 2)
            ranges, summands = Ranges(density, box), density.formula.summands()
            for group in density.groups:
                own = group.renumbered(group.terms)
                sign = _sign(weights, own, [centre[i] for i in group.arguments])
                shape = Recognised(
                    signed(own, sign),
                    [group.renumbered(form) for form in group.factors],
                    [(coefficient.signed(sign), formula) for coefficient, formula in summands],
                )
                below = shape.below(centre, ranges, margin / len(density.groups))
                if below is None:
                    return None
                terms, flat = with_below(terms, below, sign), flat or bool(below.flat)
            measure += float(np.abs(weights).sum()) if density.groups else 0.0
            total.add(terms, weights, rows)
        (constant, allowance), slope = total.constant(), total.slope()
        matrix, error = total.curvature()
    if not all(np.isfinite(part).all() for part in (constant, *slope, matrix.data, error)):
        return None
    strict = not margin * measure
    return Minorant(
        constant, *slope, matrix, error, total.magnitude, allowance, strict, measure, flat
    )


def _sign(weights: Array, terms: Terms, arguments: list[Enclosure]) -> Any:
    """The sign of the weights, or of their sum if the terms are the same at an entity's points."""
    if weights.min() > 0:
        return 1
    shapes = [np.shape(part.radius) for part in (*terms.values(), *arguments)]
    if all(shape[1:] in ((), (1,)) for shape in shapes):
        total, size = (part.sum(axis=1, keepdims=True) for part in (weights, np.abs(weights)))
        if np.all(np.abs(total) >= weights.shape[1] * ROUNDING * size):
            weights = total
    signs = np.sign(weights)
    return signs.flat[0] if np.all(signs == signs.flat[0]) else signs
