"""Parallel runs agree with serial ones. The cases are in `mpi_cases.py`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent


@pytest.mark.parametrize("ranks", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 4))])
def test_ranks_agree_with_a_serial_run(ranks):
    launcher = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    # With `-m mpi4py`, a failed assertion on one rank aborts them all.
    command = [
        launcher,
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "mpi4py",
        TESTS / "mpi_cases.py",
        str(ranks),
    ]
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(str, (TESTS.parent, TESTS, *sys.path))),
    }
    done = subprocess.run(command, capture_output=True, text=True, timeout=500, env=environment)
    assert done.returncode == 0 and done.stdout.count("all agree") == ranks, (
        done.stdout + done.stderr
    )
