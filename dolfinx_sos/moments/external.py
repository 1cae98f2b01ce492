"""Solving a relaxation with an SDP solver that PICOS drives."""

import math
from typing import Any

import numpy as np

from dolfinx_sos.moments.certificate import lower_bound
from dolfinx_sos.moments.moment_relaxation import MomentRelaxation
from dolfinx_sos.moments.native import Solution
from dolfinx_sos.sdp.cones import Cones
from dolfinx_sos.sdp.picos import PicosModel


def solve_with_picos(
    relaxation: MomentRelaxation, solver: str, options: dict[str, Any]
) -> Solution:
    """Solve a relaxation that one rank holds. The bound takes nothing on trust."""
    answer = PicosModel(relaxation.program).solve(solver, options)
    if answer is None:
        return Solution("stalled", -math.inf)
    y, grams, optimal = answer
    cones = Cones(relaxation.program)
    bound = lower_bound(relaxation, cones, cones.vector([_definite(gram) for gram in grams]))
    value = relaxation.value(float(relaxation.program.objective @ y))
    return Solution("solved" if optimal else "stalled", bound, value, y)


def _definite(blocks: np.ndarray) -> np.ndarray:
    """The nearest matrices that are safely positive definite."""
    values, vectors = np.linalg.eigh(blocks)
    floor = 1e-14 * np.abs(values).max(axis=-1, keepdims=True) + 1e-30
    result = (vectors * np.maximum(values, floor)[..., None, :]) @ vectors.swapaxes(-1, -2)
    return (result + result.swapaxes(-1, -2)) / 2
