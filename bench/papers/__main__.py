"""Rerun the papers' experiments, draw their figures, and compare with the references."""

import argparse
import sys
from pathlib import Path

from bench.papers import iwen, jin, malik, sun
from bench.papers.study import Study

EXPERIMENTS = {
    "jin-1": jin.figure_1,
    "jin-2": jin.figure_2,
    "jin-3": jin.figure_3,
    "jin-4": jin.figure_4,
    "malik": malik.five_sketches,
    "sun-isometry": sun.isometry,
    "sun-tables": sun.tables,
    "sun-low-rank": sun.low_rank,
    "iwen-norms": iwen.norms,
    "iwen-weights": iwen.weights,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m bench.papers", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}, or a prefix")
    parser.add_argument("--quick", action="store_true", help="fewer sizes and trials")
    parser.add_argument("--out", type=Path, default=Path("bench/results"), help="for the figures")
    options = parser.parse_args(arguments)
    for prefix in options.names:
        if not any(name.startswith(prefix) for name in EXPERIMENTS):
            parser.error(f"no experiment starts with {prefix!r}; try {', '.join(EXPERIMENTS)}")
    checks = []
    for name, experiment in EXPERIMENTS.items():
        if name.startswith(tuple(options.names) or ""):
            study = Study(name, options.quick, options.out)
            experiment(study)
            print(study.report(), flush=True)
            checks += study.checks
    missed = sum(not check.met for check in checks)
    print(f"{len(checks) - missed} of {len(checks)} references met. Figures are in {options.out}.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
