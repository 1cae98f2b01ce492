"""The objects with which a user states bounds and constraints."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import ufl

from dolfinx_sos.errors import SOSError


@dataclass(frozen=True)
class Ball:
    """A value for `bounds`: the free DOFs of each clique have a 2-norm of at most `radius`."""

    radius: float

    def __post_init__(self) -> None:
        if not (isinstance(self.radius, Real) and self.radius > 0):
            raise SOSError(f"The bounds Ball({self.radius!r}) are empty. Use a positive radius.")


@dataclass(frozen=True, eq=False)
class Constraint:
    """An entry for `constraints`: limits on a quantity that is polynomial in the unknown.

    Attributes:
        quantity: A scalar UFL expression, which is constrained at each node, or a form, whose
            value is constrained.
        equals: The number that the quantity must equal.
        lower: Or a number that it must not fall below,
        upper: and one that it must not exceed.
    """

    quantity: Any
    _: KW_ONLY
    equals: float | None = None
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        quantity = self.quantity
        expression = isinstance(quantity, ufl.classes.Expr) and not isinstance(
            quantity, ufl.classes.Condition
        )
        if not (isinstance(quantity, ufl.Form) or (expression and not quantity.ufl_shape)):
            raise SOSError(
                "A Constraint takes a scalar UFL expression or a form, and its limits as keywords, "
                "as in Constraint(inner(m, m), equals=1) or Constraint(u * dx, upper=0.5)."
            )
        if (self.equals is None) == (self.lower is None and self.upper is None):
            raise SOSError("Give a Constraint either equals=, or lower= and/or upper=.")
        lower, upper = self._limits
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            raise SOSError(
                f"A Constraint between {lower} and {upper} is infeasible. Check its limits."
            )

    @property
    def _limits(self) -> tuple[float, float]:
        """The limits at this moment: a Constant may change between calls."""
        lower, upper = (self.lower, self.upper) if self.equals is None else (self.equals,) * 2
        limits = (-math.inf if lower is None else lower, math.inf if upper is None else upper)
        if not all(isinstance(limit, Real | ufl.Constant) for limit in limits):
            raise SOSError(
                "The limits of a Constraint are numbers. Subtract other data from its quantity."
            )
        return float(limits[0]), float(limits[1])


@dataclass(frozen=True, init=False)
class Periodic:
    """An entry for `constraints`: the unknown is periodic along these coordinate axes.

    The period is the mesh's extent, so the nodes on its two opposite faces must match.
    """

    axes: tuple[int, ...]

    def __init__(self, *axes: int) -> None:
        if not axes or not all(isinstance(axis, Integral) and axis >= 0 for axis in axes):
            raise SOSError(
                "Periodic takes the numbers of axes, as in Periodic(0) or Periodic(0, 1)."
            )
        object.__setattr__(self, "axes", axes)
