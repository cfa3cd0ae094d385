"""Scans a tensor's ranks on one device and on four, and prints the tables as JSON."""

import json

from jax.sharding import AxisType

import kfjlt_jax as kf
from kfjlt_jax.cp.ranks.result import MEASURES
from tests.cp.reference import KEY, noisy_cp
from tests.cp.sharded import placed


def table(X):
    scan = kf.rank_scan(KEY, X, [2], n_starts=2)
    return {name: getattr(scan, name).tolist() for name in MEASURES}


if __name__ == "__main__":
    X, _ = noisy_cp((24, 20, 22), 2)
    print(json.dumps([table(X), table(placed(X, AxisType.Explicit, 1))]))
