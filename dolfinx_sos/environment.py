"""Checking that a usable DOLFINx is installed. It cannot be a declared dependency."""

import importlib

from dolfinx_sos.errors import SOSError

_REMEDY = (
    "Use an environment that has DOLFINx 0.11 with petsc4py (conda, Docker, Spack), or on Linux "
    "x86-64 install this package with its `fenicsx` extra."
)


def require_dolfinx() -> None:
    """Raise unless DOLFINx 0.11 or later can be imported, along with MPI and PETSc."""
    try:
        importlib.import_module("mpi4py.MPI")  # Some builds need MPI loaded before DOLFINx.
        version = importlib.import_module("dolfinx").__version__
        if tuple(int(part) for part in version.split(".")[:2]) < (0, 11):
            raise SOSError(f"DOLFINx {version} is too old for dolfinx_sos. {_REMEDY}")
        importlib.import_module("petsc4py.PETSc")
    except ImportError as error:
        raise SOSError(f"dolfinx_sos needs DOLFINx, but: {error}. {_REMEDY}") from error
