"""Reruns the experiments of the papers behind the library: `python -m bench.papers --help`."""
