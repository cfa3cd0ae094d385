import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cp import reference
from tests.cp.sharded import RANK, ROWS, SHAPE


def on_four_devices(module, *arguments):
    result = subprocess.run(
        [sys.executable, "-m", module, *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.slow
def test_sharded_nonzeros_exchange_only_sums_the_size_of_the_factors():
    seen, slices = on_four_devices("tests.cp.sharded_sparse"), sum(reference.SHAPE)
    assert max(own["gap"] for own in seen.values()) < 1e-3
    assert max(own["Poisson gap"] for own in seen.values()) < 1e-3
    assert seen["None"]["sweep"] == pytest.approx(RANK * slices, abs=2)
    assert seen["stored"]["sweep"] == pytest.approx(RANK * (RANK + 1) * slices, abs=2)


@pytest.mark.slow
def test_a_tensor_sharded_along_any_mode_is_fitted_and_compressed_where_it_is():
    modes = on_four_devices("tests.cp.sharded")
    assert len(modes) == len(SHAPE)
    for seen in modes:
        assert seen["error ratio"] < 1.001
        assert seen["reported ratio"] == pytest.approx(1, abs=0.002)
        assert seen["compress gap"] < 1e-5
        # The largest exchange is the one-off sample for the error estimate, a 16th of the tensor.
        assert 0 < seen["fit"] <= SHAPE[0] * SHAPE[1] * SHAPE[2] // 16
        assert 0 < seen["compress"] <= ROWS * max(SHAPE)
        assert seen["sweep"] == ROWS * sum(SHAPE)
        assert seen["exact sweep"] == RANK * sum(SHAPE) + 1


@pytest.mark.slow
def test_a_scan_of_a_sharded_tensor_is_that_of_the_whole():
    whole, sharded = on_four_devices("tests.cp.sharded_scan")
    for name in ("rel_error", "held_out_error", "stability", "core_consistency"):
        assert sharded[name] == pytest.approx(whole[name], rel=0.01)
