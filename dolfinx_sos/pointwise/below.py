"""What the ways to put a quadratic below some terms of a density have in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dolfinx_sos.pointwise.enclosure import Enclosure
from dolfinx_sos.pointwise.ranges import Range
from dolfinx_sos.pointwise.terms import Terms, added, scaled
from dolfinx_sos.pointwise.univariate import coefficients_of, lowest

Centre = Mapping[int, Enclosure]


@dataclass(frozen=True)
class Below:
    """p(z* + d) - p(z*) - ∇p(z*)·d ≥ terms(d), for some coefficients within their enclosures.

    Attributes:
        flat: Arguments in which no quadratic below p can curve upwards, though p does.
    """

    terms: Terms
    flat: frozenset[int] = frozenset()


class Shape(Protocol):
    """Some terms p of a density, in a form that shows a quadratic below them."""

    def below(self, centre: Centre, ranges: Mapping[int, Range], margin: Any) -> Below | None:
        """The quadratic at a centre, or None. It is at most `margin` below the one that touches."""


def tilt(slack: Terms, bowl: Terms, limits: Range, depth: Any, margin: Any) -> tuple[Any, Any]:
    """Numbers a and b with slack ≥ a·bowl - b, such that a·depth + b is at most the margin.

    Both are polynomials in one variable within limits. The slack is not negative, and the bowl is
    a quadratic or a line that is above -depth.
    """
    coefficients = coefficients_of(slack)
    order, top = len(coefficients_of(bowl)) - 1, np.zeros((1, 1))
    width = np.full((1, 1), np.inf)
    for power, coefficient in enumerate(coefficients[order + 1 :], order + 1):
        # The bowl's height where this term alone has used up the margin.
        top = abs(coefficient.value)
        width = np.fmin(width, np.divide(margin, top) ** (order / power))
    rate = np.nan_to_num(margin / (depth + width), posinf=0.0)
    cost = -lowest(coefficients_of(added(slack, scaled(bowl, Enclosure(-rate)))), *limits)[0]
    # A mean of this inequality and of slack ≥ 0 holds too.
    share = np.fmin(1.0, margin / (rate * depth + np.maximum(cost, 0.0)))
    usable = np.isfinite(cost) & (rate > 0)
    share = Enclosure(np.where(usable, share, 0.0))
    return share.times(rate), share.times(np.where(usable, cost, 0.0))
