import runpy
from pathlib import Path

import matplotlib
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)

    def run(name):
        results = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return results

    return run


def test_sketched_features_close_most_of_the_gap_to_the_exact_kernel(run):
    results = run("polynomial_kernel")
    linear, exact = results["linear"], results["exact"]
    assert exact < linear / 2
    for errors in results["errors"].values():
        assert errors[-1] - exact < (linear - exact) / 4


def test_training_through_the_sketch_finds_the_planted_inputs(run):
    results = run("kronecker_features")
    assert results["chosen"] == [3, 11, 20]
    assert results["explained"] > 0.99
