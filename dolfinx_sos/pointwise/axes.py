"""Terms in one argument exactly, and any others by charging them to the pure powers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_sos.pointwise.below import Below, Centre, tilt
from dolfinx_sos.pointwise.enclosure import ONE, OUTWARD, ZERO, Enclosure
from dolfinx_sos.pointwise.ranges import Range, steps
from dolfinx_sos.pointwise.terms import Monomial, Terms, added, scaled, shifted, variables
from dolfinx_sos.pointwise.univariate import coefficients_of, lowest


@dataclass(frozen=True)
class Axes:
    """Any polynomial. Along each argument, the curvature is the infimum of p's rise over d²."""

    terms: Terms

    def below(self, centre: Centre, ranges: Mapping[int, Range], margin: Any) -> Below | None:
        """See `Shape`."""
        limits = {i: steps(ranges[i], centre[i]) for i in variables(self.terms)}
        along: dict[int, Terms] = {i: {} for i in limits}
        result: Terms = {}
        for monomial, term in shifted(self.terms, centre, 2).items():
            if monomial[0] == monomial[-1]:
                along[monomial[0]] = added(along[monomial[0]], {monomial: term})
            elif len(monomial) == 2:
                result[monomial] = term
            else:
                for power, charge in _charges(monomial, term, limits).items():
                    along[power[0]] = added(along[power[0]], {power: charge})
        for i, rise in along.items():
            curvature, contact = lowest(coefficients_of(rise)[2:] or [ZERO], *limits[i])
            if not np.isfinite(curvature).all():
                return None
            result[i, i] = Enclosure(curvature)
            if np.any(margin):
                # This bowl is zero at both points where the parabola meets the polynomial.
                bowl = {(i,): Enclosure(-contact), (i, i): ONE}
                slack = added(rise, {(i, i): Enclosure(-curvature)})
                rate, cost = tilt(slack, bowl, limits[i], contact**2 / 4, margin / len(along))
                result = added(result, scaled(bowl, rate) | {(): -cost})
        return Below(result)


def _charges(monomial: Monomial, term: Enclosure, limits: Mapping[int, Range]) -> Terms:
    """Pure powers that lie below a mixed term, by the inequality of the means.

    A multiple of -|d|ᵏ is written as dᵏ with an uncertain coefficient.
    """
    even = monomial[::2] == monomial[1::2]
    size = np.maximum(-term.lower, 0.0) if even else term.size
    reach = {i: np.maximum(-limits[i][0], limits[i][1]) for i in monomial}
    factors = sorted(monomial, key=lambda i: bool(np.isfinite(reach[i]).all()))
    while len(factors) > 2 and np.isfinite(reach[factors[-1]]).all():
        size = size * reach[factors.pop()]
    count = len(factors)
    return {
        (i,) * count: Enclosure(0.0, OUTWARD * size * factors.count(i) / count)
        for i in set(factors)
    }
