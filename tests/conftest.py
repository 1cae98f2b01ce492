from mpi4py import MPI  # noqa: F401  Some builds of DOLFINx need MPI loaded first.
