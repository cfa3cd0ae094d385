"""Compile for an H100 or a TPU v5e, with no such device, and hold the programs to their budgets.

It needs the compilers, best in an environment of their own: see docs/accelerators.md.
"""

import argparse
import functools
import os
import sys

# Nothing is to run, and libtpu is not to look for a cloud's host.
os.environ.update(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1")
os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost")

import jax
import numpy as np

from bench.devices import programs
from bench.devices.calls import CALLS
from bench.devices.sizes import KEY, SIZES

# The most that a program may cost. These are the calls that `--quick` compiles.
BUDGETS = {
    "h100": {
        "sketched sweep": {"launches": 80, "decisions": 0},
        "exact sweep": {"kernels": 85, "decisions": 1, "scratch": 0.25},
        "fit": {"kernels": 660, "decisions": 10, "scratch": 0.35},
        "batch": {"kernels": 300},
        "tucker": {"kernels": 470},
        "compress": {"launches": 1000},
        "kronecker vectors": {"launches": 22, "decisions": 2},
        "kfjlt_tree, modewise, fjlt": {"launches": 160},
    },
    "v5e": {"sketched sweep": {"decisions": 0}, "kronecker vectors": {"decisions": 2}},
    "v5e-4": {"tucker": {"scratch": 1}, "kronecker vectors": {"scratch": 1}},
}
ON_TPUS = ["plain fit", "fit", "tucker", "kronecker vectors"]
SHOWN = {
    "h100": [*SIZES, *(name for name, call in CALLS.items() if call.traced)],
    "v5e": ["sketched sweep", "exact sweep", *ON_TPUS],
    "v5e-4": ON_TPUS,
}
COLUMNS = {"kernels": "d", "launches": "d", "decisions": "d", "scratch": ".2f", "seconds": ".1f"}


def placing(target):
    """One device, or four that split the first axis of each large array."""
    devices = programs.devices(target.removesuffix("-4"))
    if not target.endswith("-4"):
        return lambda x: jax.sharding.SingleDeviceSharding(devices[0])
    sharding = functools.partial(jax.NamedSharding, jax.sharding.Mesh(np.array(devices), "d"))
    return lambda x: sharding(jax.P("d") if x.size > 2**18 and x.shape[0] % 4 == 0 else jax.P())


def case(name):
    """A function and its arguments."""
    return SIZES[name]() if name in SIZES else (CALLS[name].function, KEY, *CALLS[name].data())


def main():
    parser = argparse.ArgumentParser("python -m bench.devices.compiled", description=__doc__)
    parser.add_argument("targets", nargs="+", choices=BUDGETS, help="v5e-4 is four chips")
    parser.add_argument("--quick", action="store_true", help="only the calls that have a budget")
    arguments, over = parser.parse_args(), []
    for target in arguments.targets:
        print(f"\n{f'{target}, JAX {jax.__version__}':32}", *(f"{c:>10}" for c in COLUMNS))
        for name in (BUDGETS if arguments.quick else SHOWN)[target]:
            function, *given = case(name)
            costs = programs.costs(function, given, placing(target))
            print(f"{name:32}", *(f"{costs[c]:10{f}}" for c, f in COLUMNS.items()), flush=True)
            budget = BUDGETS[target].get(name, {}).items()
            over += [f"{target}, {name}: {c} over {most}" for c, most in budget if costs[c] > most]
    sys.exit("\n".join(over) or None)


if __name__ == "__main__":
    main()
