def test_sketched_features_close_most_of_the_gap_to_the_exact_kernel(run):
    results = run("polynomial_kernel")
    linear, exact = results["linear"], results["exact"]
    assert exact < linear / 2
    assert results["errors"][1600] - exact < (linear - exact) / 4


def test_training_through_the_sketch_finds_the_planted_inputs(run):
    results = run("kronecker_features")
    assert results["chosen"] == [3, 11, 20]
    assert results["explained"] > 0.99


def test_sketched_gradients_point_to_the_mislabelled_images(run):
    results = run("mislabelled")
    assert results["S"].in_shape == (150_794,)
    assert results["found"] >= 0.75 * len(results["spoiled"])
