"""Run the benchmarks: `python -m bench [section ...] [--quick]`."""

import argparse
import importlib
import json
import os
import platform
from importlib import metadata
from pathlib import Path

SECTIONS = [
    "sketches",
    "cp",
    "first_call",
    "baseline",
    "recovery",
    "gaps",
    "ranks",
    "tucker",
    "tucker_ties",
    "sparse",
    "counts",
    "noises",
    "networks",
    "sampling",
    "general",
    "features",
    "polynomial",
    "gradients",
    "phases",
    "streaming",
    "default_call",
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="toy sizes, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")

    # These would hold the peers to an old BLAS kernel. They are read when NumPy is imported.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)
    import jax

    setting = {
        "device": jax.devices()[0].device_kind,
        "machine": platform.machine(),
        "cores": os.cpu_count(),
        "quick": arguments.quick,
        **{name: metadata.version(name) for name in ("jax", "numpy", "scipy", "tensorly", "pyttb")},
    }
    print(setting)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.sections or SECTIONS:
        section = importlib.import_module(f"bench.{name}")
        results = section.run(arguments.quick)
        text = json.dumps({"setting": setting, "results": results}, default=float)
        (arguments.out / f"{name}.json").write_text(text)
        section.report(results)
        if hasattr(section, "plot"):
            section.plot(results, arguments.out)
    print(f"\nResults and plots are in {arguments.out}")


if __name__ == "__main__":
    main()
