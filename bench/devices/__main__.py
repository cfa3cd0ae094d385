"""Check every family of call on the default device against a CPU, and time it beside plain JAX."""

import argparse
import os
import sys
import time

import jax

from bench.devices import agreement, timings
from bench.devices.calls import CALLS


def main():
    parser = argparse.ArgumentParser("python -m bench.devices", description=__doc__)
    parser.add_argument("--only", choices=["check", "time"], help="do one of the two")
    parser.add_argument("--quick", action="store_true", help="toy sizes, to check that it runs")
    arguments, start = parser.parse_args(), time.perf_counter()
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} CPU cores, JAX {jax.__version__}")
    if jax.default_backend() == "cpu":
        print('JAX sees no accelerator. For an NVIDIA GPU: pip install ".[cuda]"')
    failed = []
    if arguments.only != "time":
        outcomes = agreement.run(["linear algebra"] if arguments.quick else list(CALLS))
        agreement.report(outcomes)
        failed = [name for name in outcomes if not agreement.agrees(name, outcomes[name])]
        print(f"Checked in {time.perf_counter() - start:.0f} s.", flush=True)
    if arguments.only != "check":
        timings.report(arguments.quick)
    print(f"Done in {time.perf_counter() - start:.0f} s.")
    if failed:
        sys.exit(f"These calls differ from a CPU's: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
