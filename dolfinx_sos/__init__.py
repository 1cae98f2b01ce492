"""Certified global minimization of energies in FEniCSx."""

from dolfinx_sos.environment import require_dolfinx as _require_dolfinx

_require_dolfinx()

from dolfinx_sos.constraints import Ball, Constraint, Periodic
from dolfinx_sos.descend import local_minimize
from dolfinx_sos.errors import InfeasibleError, MemoryLimitError, SOSError
from dolfinx_sos.fem.c1.space import hct_space, hermite_space
from dolfinx_sos.minimize import global_minimize, relax
from dolfinx_sos.relaxation import Relaxation
from dolfinx_sos.result import Result
from dolfinx_sos.reusable import MinimizationProblem
from dolfinx_sos.status import Status

__all__ = [
    "Ball",
    "Constraint",
    "InfeasibleError",
    "MemoryLimitError",
    "MinimizationProblem",
    "Periodic",
    "Relaxation",
    "Result",
    "SOSError",
    "Status",
    "global_minimize",
    "hct_space",
    "hermite_space",
    "local_minimize",
    "relax",
]
