"""One MPI rank against two, with one thread each.

python benchmarks/parallel.py [case]
"""

import os
import shutil
import sys
from pathlib import Path

import cases

name = sys.argv[1] if len(sys.argv) > 1 else "two-well:100"
mpiexec = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
script, environment = Path(__file__).with_name("scaling.py"), {**os.environ, "OMP_NUM_THREADS": "1"}
runs = {1: [], 2: []}
for ranks in (1, 2) * 3:
    launcher = (mpiexec, "-n", str(ranks))
    runs[ranks].append(
        cases.in_new_process(script, "--worker", name, launcher=launcher, env=environment)
    )
one, two = (sorted(runs[ranks], key=lambda run: run["seconds"])[1] for ranks in runs)
keys = {
    "seconds": ("seconds", 1),
    "peak GB per rank": ("peak", 1e9),
    "of which the call adds": ("added", 1e9),
}
cases.print_table(
    [name, "1 rank", "2 ranks", "ratio"],
    [
        [label, f"{one[key] / unit:.3g}", f"{two[key] / unit:.3g}", f"{two[key] / one[key]:.3f}"]
        for label, (key, unit) in keys.items()
    ],
)
