import runpy

import jax
import numpy as np
import pytest

from tests.examples.conftest import EXAMPLES
from tests.tucker.reference import gap, planted


def functions(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_a_kernel_is_compressed_both_ways_and_its_row_tells_the_truth(capsys):
    kernel = planted((8, 6, 3, 3), (2, 2, 2, 1), 0.1)
    models = functions("compress_resnet")["compress"]({"toy": kernel})
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    entries = {"by_tucker": 4 * 3 * 9 + 8 * 4 + 6 * 3, "by_cp": 8 * (1 + 8 + 6 + 3 + 3)}
    assert [row[-4] for row in rows] == list(entries)
    for *_, way, error, size, _ in rows:
        assert float(error) == pytest.approx(gap(models["toy", way].to_dense(), kernel), abs=1e-3)
        assert float(error) < 0.1
        assert size == f"{entries[way] / kernel.size:.0%}"


def test_a_few_steps_through_the_tucker_layer_learn_most_digits():
    example = functions("low_rank_layer")
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        losses, accuracy = example["train"](example["tucker_layer"], 20)
    assert losses[0] == pytest.approx(np.log(10), rel=1e-5)
    assert accuracy > 0.5


@pytest.mark.slow
def test_both_layers_learn_the_digits(run):
    assert min(run("low_rank_layer")["accuracies"].values()) > 0.85
