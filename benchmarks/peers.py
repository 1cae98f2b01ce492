"""General SDP solvers on a block program. Each returns its value and the seconds of its solve.

Building their input is not timed. They are asked for 1e-7, so as to deliver 1e-6.
"""

import os
import time

import numpy as np
import scipy.sparse as sp

TOLERANCE = 1e-7


def _conic(program, triangle):
    """c, A, b and the sides for: minimize c·x subject to b - A x in a product of PSD cones."""
    parts, sides = [], []
    for group, family in program.families:
        cliques, number, side, _ = family.shape
        i, j = triangle(side)
        rows = (side**2 * np.arange(cliques * number)[:, None] + side * i + j).ravel()
        scale = np.tile(np.where(i == j, 1, 2**0.5 if len(i) < side**2 else 1), cliques * number)
        parts.append(sp.diags_array(scale * 1.0) @ program.operator(group, family)[rows])
        sides += [side] * (cliques * number)
    matrix, free = sp.vstack(parts).tocsc(), np.flatnonzero(program.free)
    return (
        program.objective[free],
        sp.csc_matrix(-matrix[:, free]),
        matrix[:, [0]].toarray().ravel(),
        sides,
    )


def clarabel(program, seconds):
    import clarabel

    c, a, b, sides = _conic(program, np.tril_indices)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, seconds
    settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = TOLERANCE
    cones = [clarabel.PSDTriangleConeT(side) for side in sides]
    start = time.perf_counter()
    solution = clarabel.DefaultSolver(
        sp.csc_matrix((len(c), len(c))), c, a, b, cones, settings
    ).solve()
    return solution.obj_val, time.perf_counter() - start


def scs(program, seconds):
    import scs

    c, a, b, sides = _conic(program, np.triu_indices)
    options = {
        "eps_abs": TOLERANCE,
        "eps_rel": TOLERANCE,
        "time_limit_secs": seconds,
        "max_iters": 10**7,
    }
    start = time.perf_counter()
    solution = scs.solve({"A": a, "b": b, "c": c}, {"s": sides}, verbose=False, **options)
    return solution["info"]["pobj"], time.perf_counter() - start


def sdpa(program, seconds):
    import sdpap

    c, a, b, sides = _conic(program, lambda side: np.indices((side, side)).reshape(2, -1))
    options = {
        "print": "no",
        "epsilonStar": TOLERANCE,
        "epsilonDash": TOLERANCE,
        "numThreads": os.cpu_count(),
    }
    cones = sdpap.SymCone(s=tuple(sides)), sdpap.SymCone(f=len(c))
    data = sp.csc_matrix(a.T), sp.csc_matrix(-c[:, None]), sp.csc_matrix(b[:, None])
    _, y, _, times, _ = sdpap.solve(*data, *cones, options)
    return float(c @ y.toarray().ravel()), times["sdpa"]


PEERS = {"Clarabel": clarabel, "SDPA": sdpa, "SCS": scs}
