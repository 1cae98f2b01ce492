"""Block semidefinite programs: their structure, the native solver, and other solvers."""
