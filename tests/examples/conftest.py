import runpy
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)

    def run(name):
        # The examples are users' programs, and optax itself needs JAX's default promotion.
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            results = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        plt.close("all")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return results

    return run
