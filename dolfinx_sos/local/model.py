"""The convex quadratic model from which a descent takes its step."""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_sos.local.curvature import Solve

if TYPE_CHECKING:
    from dolfinx_sos.local.descent import Descent

Array = np.ndarray

_NO_SHIFT = 1e-14
"""The shift that lets a matrix pass as semidefinite in spite of rounding."""


class Model:
    """The quadratic model at a point, made convex by adding `shift` times a diagonal metric.

    Attributes:
        weights: The metric. It dominates the Hessian, so a shift above one always succeeds.
        free: Which variables are not pressed against a bound.
        solve: Applies the inverse of the model's matrix. None if the derivatives are not finite.
        convex: Whether no shift was needed.
    """

    def __init__(
        self,
        descent: "Descent",
        x: Array,
        gradient: Array,
        entries: Array,
        dense: Array,
        shift: float,
    ) -> None:
        system, scale, feasible = descent.system, descent.scale, descent.feasible
        self.gradient, self._layout = gradient, descent.layout
        weights = descent.dominant(entries) + np.abs(gradient) / np.maximum(scale, np.abs(x))
        self.weights = np.maximum(weights, (1e-12 * np.max(weights * scale**2) or 1.0) / scale**2)
        self.free = np.ones(len(x), bool)
        if descent.bounded:
            sliding = x - gradient / self.weights
            self.free = (sliding >= feasible.lower) & (sliding <= feasible.upper)
            if not self.free.all():
                entries = entries * (self.free[system.rows] & self.free[system.columns])
                dense = dense * self.free
        factor = system.matrix(entries, dense)
        self.solve: Solve | None = None
        self.shift = _NO_SHIFT
        while self.solve is None and self.shift < 20 and np.isfinite(weights).all():
            self.solve = factor(self.weights * np.where(self.free, self.shift, 1.0))
            if self.solve is None:
                self.shift = max(4 * self.shift, shift / 4)
        self.convex = self.shift == _NO_SHIFT
        if self.solve is not None:
            self.step = -self.solve(gradient)

    def softest_mode(self) -> Array:
        """A direction of least curvature, by inverse iteration."""
        assert self.solve is not None
        mode = self._layout.random(0).standard_normal(len(self.free)) / np.sqrt(self.weights)
        for _ in range(30):
            mode = self.shift * self.solve(self.weights * self.free * mode)
            mode /= np.sqrt(self._layout.dot(self.weights, mode**2))
        return mode
