"""Sharded inputs stay where they are, as the compiled programs show."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.sketches.sharded import SHAPE, M


def test_sharded_inputs_give_the_same_sketch_without_being_gathered():
    result = subprocess.run(
        [sys.executable, "-m", "tests.sketches.sharded"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    seen = json.loads(result.stdout)
    for case, outcome in seen.items():
        assert outcome["error"] < 100 * np.finfo(np.float32).eps, case
        if case.startswith("batch"):
            assert outcome["exchanged"] == 0, case
        elif case.startswith("tensor kfjlt_tree"):
            # The sum comes at the node that takes the sharded mode, where another mode may be left.
            assert 0 < outcome["exchanged"] <= M * SHAPE[2], case
        elif case.startswith("tensor") and "gradient" not in case:
            # The largest output here is that of `matmul`, with four columns.
            assert 0 < outcome["exchanged"] <= 4 * M, case
    assert seen["tensor gradient"]["exchanged"] <= M
