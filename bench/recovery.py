"""The share of a planted family whose factors each solver finds with no options, and its time."""

import functools
import statistics

import jax
import numpy as np
import pyttb
from tensorly.decomposition import non_negative_parafac_hals, parafac

import kfjlt_jax as kf
from bench import family
from bench.timing import timed

# One problem of each kind in each setting. The solver was developed on the seeds below these.
SEEDS = range(480, 480 + len(family.SETTINGS) * len(family.KINDS))


def ours(problem, seed):
    options = {"mask": problem.mask, "nonnegative": problem.nonnegative}
    call = functools.partial(kf.cp_als, jax.random.key(seed), problem.X, problem.rank, **options)
    call()  # to compile
    return timed(lambda: call().cp.factors)


def tensorly(problem, seed):
    X, rank = problem.X, problem.rank
    if problem.nonnegative:
        return timed(lambda: non_negative_parafac_hals(X, rank, random_state=seed).factors)
    return timed(lambda: parafac(X, rank, mask=problem.mask, random_state=seed).factors)


def tensor_toolbox(problem, seed):
    """Its `cp_als` has neither masks nor constraints."""
    if problem.mask is not None or problem.nonnegative:
        return None
    np.random.seed(seed)
    X = pyttb.tensor(np.asfortranarray(problem.X, np.float64))
    return timed(lambda: pyttb.cp_als(X, problem.rank, printitn=0)[0].factor_matrices)


SOLVERS = {"ours": ours, "TensorLy": tensorly, "pyttb": tensor_toolbox}


def run(quick):
    rows = []
    for seed in SEEDS[:1] if quick else SEEDS:
        problem = family.problem(seed)
        wanted = family.wanted_match(problem)
        for name, solver in SOLVERS.items() if wanted else ():
            if found := solver(problem, seed):
                solved = bool(family.match(found[1], problem.factors) >= wanted)
                row = {"solver": name, "seed": seed, "kind": problem.kind}
                rows.append(row | {"solved": solved, "seconds": found[0]})
    return rows


def report(rows):
    def share(rows):
        return f"{sum(r['solved'] for r in rows)}/{len(rows)}".rjust(11)

    kinds = "".join(kind.rjust(11) for kind in ["all", *family.KINDS])
    print(f"\nPlanted problems solved\n{'':10}{kinds}   median s   total s")
    for name in SOLVERS:
        own = [r for r in rows if r["solver"] == name]
        by_kind = "".join(share([r for r in own if r["kind"] == kind]) for kind in family.KINDS)
        seconds = [r["seconds"] for r in own]
        print(
            f"{name:10}{share(own)}{by_kind}{statistics.median(seconds):11.2f}{sum(seconds):10.1f}"
        )
