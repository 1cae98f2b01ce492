"""Random problems, each stated in ten ways: does any statement gain a false certificate?

    python benchmarks/restatement_sweep.py [count] [first] [--jobs N] [--time-limit SECONDS]
                                           [--rung NAME]
    python benchmarks/restatement_sweep.py --replay SEED

A seed fixes one call, though the clock decides how far it gets. The exit status is 1 after a fault,
and otherwise 130 if the run was stopped.
"""

import argparse
import multiprocessing
import signal
import sys
import time
from collections import Counter, defaultdict
from functools import partial

import cases  # noqa: F401 - It puts the tests' helpers on the path.
from ladders import RUNGS
from restatement_judge import TIME_LIMIT, judge
from restatements import CALLS_PER_PROBLEM


def _start_worker():
    """Leave Ctrl-C to the parent, and let it end a worker without PETSc's crash report."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def verdicts(judged, seeds, jobs):
    """The verdicts as they come. A worker takes a problem's calls together, to share the oracle."""
    if jobs == 1:
        yield from map(judged, seeds)
        return
    # MPI does not survive a fork.
    with multiprocessing.get_context("spawn").Pool(jobs, _start_worker) as pool:
        yield from pool.imap_unordered(judged, seeds, CALLS_PER_PROBLEM)


def report(done, seconds):
    """The counts by restatement and outcome, and the seeds of each fault."""
    outcomes = [name for name, _ in Counter(v.outcome for v in done).most_common()]
    rows, seeds = defaultdict(Counter), defaultdict(list)
    for verdict in sorted(done, key=lambda v: v.seed):
        rows[verdict.restatement].update(["calls", verdict.outcome])
        rows[verdict.restatement]["faulty"] += bool(verdict.faults)
        for fault in verdict.faults:
            seeds[fault].append(verdict.seed)
    rows["all"] = sum(rows.values(), Counter())
    columns = ["calls", *outcomes, "faulty"]
    lines = [" " * 20 + "".join(f"  {column}" for column in columns)]
    for name, row in rows.items():
        lines.append(f"{name:<20}" + "".join(f"  {row[c]:{len(c)}d}" for c in columns))
    lines.append(f"{seconds:.0f} s, or {seconds / max(len(done), 1):.3f} s a call")
    lines.append(f"calls that beat the oracle: {sum(v.beat_oracle for v in done)}")
    if refused := sorted(v.seed for v in done if v.outcome == "refused"):
        lines.append(f"refused: {' '.join(map(str, refused))}")
    faults = [f"{fault} ({len(s)}): {' '.join(map(str, s))}" for fault, s in seeds.items()]
    return "\n".join(lines + (faults or ["faults: none"]))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=1000, help="the number of calls")
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, help="seconds for a call")
    parser.add_argument("--rung", choices=RUNGS, help="the only proof that may be used")
    parser.add_argument("--replay", type=int, metavar="SEED", help="show one call in full")
    args = parser.parse_args(argv)
    if min(args.count, args.jobs, args.time_limit) <= 0 or min(args.first, args.replay or 0) < 0:
        parser.error("count, --jobs and --time-limit must be positive, and seeds not negative")
    judged = partial(judge, time_limit=args.time_limit, rung=args.rung)
    if args.replay is not None:
        verdict = judged(args.replay)
        print(f"Seed {verdict.seed}: {verdict.restatement}\n{verdict.story}")
        print(f"faults: {', '.join(verdict.faults) or 'none'}")
        return int(bool(verdict.faults))

    done, start = [], time.perf_counter()
    try:
        for verdict in verdicts(judged, range(args.first, args.first + args.count), args.jobs):
            done.append(verdict)
    except KeyboardInterrupt:
        print(f"Stopped after {len(done)} of {args.count} calls.")
    finally:
        print(report(done, time.perf_counter() - start))
    return 1 if any(v.faults for v in done) else 130 * (len(done) < args.count)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # As sent by `timeout`.
    sys.exit(main())
