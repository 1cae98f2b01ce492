"""What the entries of a vector of variables stand for, and sums and maxima over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

Array = np.ndarray


@dataclass(frozen=True)
class Layout:
    """The variables of a problem.

    Attributes:
        kinds: Shape (size,). Variables of one kind have the same physical unit.
        parts: Shape (size,). Numbers the scalar components, each of which lies within a kind.
    """

    kinds: Array
    parts: Array

    @cached_property
    def count(self) -> int:
        """The number of variables."""
        return len(self.kinds)

    @cached_property
    def present_parts(self) -> list[int]:
        """The parts that have a variable."""
        return np.unique(self.parts).tolist()

    def dot(self, a: Array, b: Array) -> float:
        """The inner product."""
        return float(a @ b)

    def max(self, values: Array) -> float:
        """The largest of some nonnegative values or flags, or zero if there are none."""
        return float(np.max(values, initial=0.0))

    def by_kind(self, values: Array) -> Array:
        """For each variable, the largest of the |values| of its kind."""
        largest = np.zeros(self.kinds.max(initial=0) + 1)
        np.maximum.at(largest, self.kinds, np.abs(values))
        return largest[self.kinds]

    def random(self, *seed: int) -> np.random.Generator:
        """A generator whose numbers depend on the seed alone."""
        return np.random.default_rng(seed)
