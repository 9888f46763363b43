"""Time the ten jobs on one thread, from the table to the summary, and optionally another checkout in turn."""

from benchmarks import common  # isort: skip

import argparse
import statistics
import sys

from benchmarks.workloads.jobs import JOBS
from benchmarks.workloads.timing import timed, verdict


def parse():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.workloads", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"all, or some of {', '.join(JOBS)}")
    parser.add_argument("--against", metavar="PATH", help="the root of another checkout, built in place")
    parser.add_argument("--rounds", type=int, default=1, help="the best of this many runs counts")
    parser.add_argument("--seed", type=int, default=1, help="of the simulated data")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - JOBS.keys():
        parser.error(f"unknown job {min(unknown)!r}; choose from {', '.join(JOBS)}")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    return arguments


def fastest(name, checkouts, rounds, seed):
    """Return the fastest run of each checkout. They take turns, so that a slow spell of the machine hits all alike."""
    runs = [[timed(name, checkout, seed=seed) for checkout in checkouts] for _ in range(rounds)]
    return [min(own, key=lambda run: run["seconds"]) for own in zip(*runs, strict=True)]


def main():
    arguments = parse()
    common.one_core()
    checkouts = [common.ROOT, arguments.against] if arguments.against else [common.ROOT]
    ratios, verdicts = [], []
    for name in arguments.jobs or JOBS:
        ours, *others = fastest(name, checkouts, arguments.rounds, arguments.seed)
        line = f"{name:14} llf {ours['llf']:12.3f} {ours['seconds']:7.2f} s"
        for other in others:
            ratios.append(other["seconds"] / ours["seconds"])
            verdicts.append(verdict(ours, other))
            line += f"  against {other['seconds']:7.2f} s {ratios[-1]:6.1f}×  optimum {verdicts[-1]}"
        print(line, flush=True)
    if ratios:
        print(f"geometric mean {statistics.geometric_mean(ratios):.1f}×, least {min(ratios):.1f}×")
    if any(text.startswith("worse") for text in verdicts):
        sys.exit("This checkout did not reach every optimum of the other.")


if __name__ == "__main__":
    main()
