"""A quadratic in the DOFs that is proven to lie below a sum of integrals."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from dolfinx_sos.pointwise.accumulation import Accumulator, Rows
from dolfinx_sos.pointwise.below import Below, Site
from dolfinx_sos.pointwise.density import Density
from dolfinx_sos.pointwise.enclosure import OUTWARD, Enclosure
from dolfinx_sos.pointwise.ranges import Box, Ranges
from dolfinx_sos.pointwise.recognition import Recognised, with_below
from dolfinx_sos.pointwise.restriction import Restriction
from dolfinx_sos.pointwise.terms import Terms, added, of_degree, scaled, signed

Array = np.ndarray

_LEAST_NET_WEIGHT = 1e-6
"""A sum of weights above this share of their sizes has a sure sign, and eight sure digits."""


@dataclass(frozen=True)
class Minorant:
    """For every v with u* + v in the box, in exact arithmetic,

        L(u* + v) ≥ constant + slope·v - slope_error·|v| + ½ vᵀKv - ½ Σ curvature_error v².

    Attributes:
        magnitude: The sum of the sizes of the terms in the constant, one for each point.
        allowance: What was taken off the constant for rounding.
        strict: Whether it touches at u*. If K is then definite, no other point is as low.
        measure: A margin m lowers the quadratic by at most m · measure, at every v.
        reserve: None, unless L curves along arguments in which no quadratic below it can. Then it
            is a matrix A, and with N² = vᵀAv - Σ reserve_error v², wherever that is positive, the
            right side may be raised by ½ min(N², reach · N).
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
    reserve: scipy.sparse.csr_matrix | None
    reserve_error: Array
    reach: float


def minorant(
    densities: Iterable[tuple[float | Array, Density]],
    dofs: Array,
    box: Box | None = None,
    margin: float = 0.0,
    reach: float = 0.0,
    restriction: Restriction | None = None,
) -> Minorant | None:
    """A quadratic below L(u) = Σ factor · Σ weight · f(B u), or None if none is found.

    Args:
        densities: Each with its factor, which is a number or has one entry for each entity.
        dofs: The point u*, which need not be stationary.
        box: Lower and upper limits on the DOFs, which may be infinite.
        margin: An energy per unit of weight to give up for curvature, wherever f is not quadratic.
        reach: That of the reserve, as the root of an energy. K pays in proportion to it.
        restriction: Is given the quadratics too, with all of the reserve.
    """
    total, reserves, measure = Accumulator(len(dofs)), None, 0.0
    with np.errstate(all="ignore"):
        for factor, density in densities:
            weights = np.multiply(np.reshape(factor, (-1, 1)), density.weights, order="F")
            if not weights.any():
                continue
            rows = {i: Rows(density, argument) for i, argument in density.arguments.items()}
            centre = {i: row.at(dofs) for i, row in rows.items()}
            found = _at_points(density, weights, Site(centre, Ranges(density, box), margin, reach))
            if found is None:
                return None
            if restriction is not None:
                restriction.add(
                    added(found.terms, scaled(found.reserve, Enclosure(0.5))), weights, rows
                )
            total.add(found.terms, weights, rows)
            if found.reserve:
                reserves = reserves or Accumulator(len(dofs))
                reserves.add(scaled(found.reserve, Enclosure(0.5)), weights, rows)
            measure += float(np.abs(weights).sum()) if density.groups else 0.0
        (constant, allowance), slope = total.constant(), total.slope()
        matrix, error = total.curvature()
        reserve, doubt = reserves.curvature() if reserves else (None, np.zeros(len(dofs)))
    if not all(np.isfinite(part).all() for part in (constant, *slope, matrix.data, error, doubt)):
        return None
    return Minorant(
        constant=constant,
        slope=slope[0],
        slope_error=slope[1],
        K=matrix,
        curvature_error=error,
        magnitude=total.magnitude,
        allowance=allowance,
        strict=not measure * (margin or (reach and reserves is not None)),
        measure=measure,
        reserve=reserve,
        reserve_error=doubt,
        reach=reach,
    )


def _at_points(density: Density, weights: Array, site: Site) -> Below | None:
    """Whole quadratics, whose sum with the weights lies below that of f."""
    terms = density.formula.tangent(site.centre) | of_degree(density.quadratic, 2)
    reserve: Terms = {}
    summands = density.formula.summands()
    for group in density.groups:
        own = group.renumbered(group.terms)
        inputs = [*own.values(), *(site.centre[i] for i in group.arguments)]
        sign, reach = _oriented(weights, inputs, site.reach)
        shape = Recognised(
            signed(own | of_degree(density.quadratic, 2), sign),
            [group.renumbered(form) for form in group.factors],
            [(coefficient.signed(sign), formula) for coefficient, formula in summands],
        )
        below = shape.below(replace(site.shared(len(density.groups)), reach=reach))
        if below is None:
            return None
        terms, reserve = with_below(terms, below, sign), added(reserve, signed(below.reserve, sign))
    return Below(terms, reserve=reserve)


def _oriented(weights: Array, inputs: list[Enclosure], reach: float) -> tuple[Any, Any]:
    """The signs of the weights, and the reach that each point needs for the whole to have it.

    Where the inputs are the same at all of an entity's points, only the sum of its weights counts.
    """
    if weights.min() > 0 and not reach:
        return 1, 0.0
    if all(np.shape(part.radius)[1:] in ((), (1,)) for part in inputs):
        total, size = (part.sum(axis=1, keepdims=True) for part in (weights, np.abs(weights)))
        if np.all(np.abs(total) >= _LEAST_NET_WEIGHT * size):
            weights = total
    signs = np.sign(weights)
    reaches = np.where(weights != 0, OUTWARD * reach / np.sqrt(np.abs(weights)), 0.0)
    return (signs.flat[0] if np.all(signs == signs.flat[0]) else signs), reaches
