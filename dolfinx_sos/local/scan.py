"""The energy along a whole line, for sizes and starts where no coefficient is known."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_sos.local.descent import Descent
from dolfinx_sos.pop.rounding import ROUNDING

Array = np.ndarray

_LEVELS = 24
"""Powers of four above and below a direction's own length that are searched for the onset."""
_DEPARTURE = 0.25
"""The share by which the energy has left its quadratic model at the onset."""
_DOUBLINGS = 10
"""Beyond the onset. Wells that are further out are left to the bounds to find."""


@dataclass(frozen=True)
class Scan:
    """Samples of t ↦ E(x + t · direction) - E(x).

    Attributes:
        onset: The |t| from which that is far from quadratic, or zero if none was found.
        lengths: The values of t, of both signs.
        rises: The samples.
    """

    onset: float
    lengths: Array
    rises: Array

    def lowest(self, sign: float = 0.0, power: int = 0) -> float:
        """The t, of one sign if given, with the least rise / |t|^power."""
        if not (own := sign * self.lengths >= 0).any():
            return 0.0
        ratios = self.rises[own] / np.abs(self.lengths[own]) ** power
        return float(self.lengths[own][np.argmin(ratios)])

    @property
    def gain(self) -> float:
        """How much lower the lowest sample is."""
        return -float(self.rises.min(initial=0.0))


def scan(descent: Descent, x: Array, direction: Array) -> Scan:
    """Sample the line through a point, from within the onset to beyond its wells. Collective."""
    gradient, entries = descent.objective.derivatives(x)
    slope, level = descent.layout.dot(gradient, direction), descent.objective(x)
    bend = descent.system.quadratic_form(descent.system.padded(entries), direction) / 2
    samples: dict[float, float] = {}

    def rise(t: float) -> float:
        if t not in samples:
            value = descent.objective(descent.clip(x + t * direction)) - level
            samples[t] = value if math.isfinite(value) else math.inf
        return samples[t]

    def departs(power: int) -> bool:
        t = 4.0**power
        allowed = _DEPARTURE * (abs(slope) * t + abs(bend) * t**2) + 1e3 * ROUNDING * abs(level)
        return any(abs(rise(s) - slope * s - bend * s**2) > allowed for s in (t, -t))

    with np.errstate(all="ignore"):
        low, high = -_LEVELS - 1, _LEVELS + 1
        guesses = iter((0, -1, -2) if departs(0) else (1, _LEVELS, 2))
        while high - low > 1:
            power = next((g for g in guesses if low < g < high), (low + high) // 2)
            low, high = (low, power) if departs(power) else (power, high)
        onset = 4.0**high if -_LEVELS < high <= _LEVELS else 0.0
        if bend > 0 and slope:
            rise(-slope / (2 * bend))
        for sign in (1.0, -1.0) if onset else ():
            t = sign * onset / 2
            for _ in range(_DOUBLINGS):
                # A rise that is faster than quadratic, twice in a row, has left the wells behind.
                if rise(t) == math.inf or 0 < 16 * rise(t / 2) < 4 * rise(t) < rise(2 * t):
                    break
                t *= 2
    kept = {t: value for t, value in samples.items() if abs(t) <= 2**_DOUBLINGS * (onset or 1.0)}
    kept |= {-slope / (2 * bend): rise(-slope / (2 * bend))} if bend > 0 and slope else {}
    return Scan(onset, np.array(list(kept)), np.array(list(kept.values())))
