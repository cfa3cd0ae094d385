"""How often `rank_scan` finds the planted rank, and its time beside a loop over TensorLy."""

import functools
import statistics

import jax
import numpy as np

import kfjlt_jax as kf
from bench import family, recovery
from bench.timing import timed

# The small settings of the family, at seeds that the rule was not developed on.
SEEDS = [seed for seed in range(960, 1008) if seed % len(family.SETTINGS) in (0, 2, 3, 4, 5)]
RANKS = range(1, 11)


def run(quick):
    rows, ranks = [], range(1, 3) if quick else RANKS
    for seed in SEEDS[:1] if quick else SEEDS:
        problem = family.problem(seed)
        options = {"mask": problem.mask, "nonnegative": problem.nonnegative}
        call = functools.partial(kf.rank_scan, jax.random.key(seed), problem.X, ranks, **options)
        seconds, scan = timed(call)
        # The peer's loop has one start at each rank, and no other measure than the error.
        narrowed = (problem._replace(factors=[np.empty((1, rank))]) for rank in ranks)
        peer = sum(recovery.tensorly(own, seed)[0] for own in narrowed)
        row = {"seed": seed, "kind": problem.kind, "planted": problem.rank, "best": scan.best}
        rows.append(row | {"seconds": seconds, "tensorly": peer})
    return rows


def report(rows):
    missed = [row for row in rows if row["best"] != row["planted"]]
    print(f"\nrank_scan found the planted rank of {len(rows) - len(missed)} of {len(rows)}")
    for row in missed:
        print("  seed {seed}, {kind}: {best} for {planted}".format(**row))
    ours, peer = (statistics.median(row[name] for row in rows) for name in ("seconds", "tensorly"))
    longest = max(row["seconds"] for row in rows)
    print(f"Median {ours:.1f} s, and at most {longest:.1f} s with compiling")
    print(f"One TensorLy fit at each rank: median {peer:.1f} s")
