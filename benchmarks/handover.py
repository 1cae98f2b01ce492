"""The time to build MOSEK's task, which needs no licence, beside that to build the relaxation.

python benchmarks/handover.py
"""

import time

import cases

from dolfinx_sos import relax
from dolfinx_sos.sdp.mosek_task import MosekModel


def rows():
    for k in (3, 14, 25, 50, 100):
        energy, options = cases.case(f"two-well:{k}")
        marks = [time.perf_counter()]
        program = relax(energy, **options)._built.program
        marks.append(time.perf_counter())
        MosekModel(program)
        seconds = time.perf_counter() - marks[1]
        yield [k, f"{seconds:.2g}", f"{seconds / (marks[1] - marks[0]):.1f}"]


cases.print_table(["k", "hand-over, s", "/ building the relaxation"], list(rows())[1:])
