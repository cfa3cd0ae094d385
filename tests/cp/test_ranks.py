import pickle
import re

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from bench import family, noises
from kfjlt_jax.cp.ranks.result import MEASURES
from kfjlt_jax.cp.ranks.rule import suggest
from tests.cp.reference import KEY, RANK, SHAPE, best_error, dense, error, noisy_cp
from tests.cp.test_sparse import listed

X, FACTORS = noisy_cp()
NAN = np.full(6, np.nan)


@pytest.fixture(scope="module")
def scan():
    return kf.rank_scan(KEY, X, [5, 1, 2, 3, 4])


def test_each_measure_is_what_its_name_says_in_the_order_given(scan):
    assert scan.ranks == (5, 1, 2, 3, 4)
    assert [len(fit.cp.weights) for fit in scan.fits] == [5, 1, 2, 3, 4]
    assert scan.best == len(scan.best_fit.cp.weights) == RANK
    np.testing.assert_allclose(scan.rel_error, [error(X, f.cp) for f in scan.fits], rtol=1e-4)
    assert scan.rel_error[3] == pytest.approx(best_error(X, FACTORS), rel=1e-3)
    alone = [kf.core_consistency(X, fit.cp) for fit in scan.fits[1:4]]
    np.testing.assert_allclose(scan.core_consistency[1:4], alone, rtol=1e-4)
    assert scan.stability[3] > 0.999
    assert scan.stability[0] < 0.9


def test_held_out_entries_are_not_seen():
    noise = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    scan = kf.rank_scan(KEY, noise, [2, 8], n_starts=1)
    assert (
        scan.rel_error[1] < scan.rel_error[0] < 1 < scan.held_out_error[0] < scan.held_out_error[1]
    )
    assert np.isnan(scan.stability).all()


def test_it_prints_a_table_and_pickles(scan):
    lines = str(pickle.loads(pickle.dumps(scan))).splitlines()
    assert lines[0].split() == [
        "rank",
        "rel_error",
        "held_out_error",
        "stability",
        "core_consistency",
    ]
    assert [line.split()[0] for line in lines[1:-1] if "best" in line] == ["3"]
    assert float(lines[2].split()[1]) == pytest.approx(scan.rel_error[1], rel=1e-4)
    assert lines[-1].startswith("Rank 3 is suggested: ")


def test_other_ranks_share_the_code(scan, compilations, capsys):
    key = jax.random.key(1)
    compilations.clear()
    kf.rank_scan(key, X, range(6, 9), progress=True)
    assert set(compilations) <= {"jit(_first_columns)"}
    assert "12/12" in capsys.readouterr().err


def test_ranks_within_a_factor_of_two_share_the_code_of_the_highest(compilations):
    options = {"n_starts": 1, "max_sweeps": 10}
    kf.rank_scan(KEY, X, [10], **options)
    compilations.clear()
    scan = kf.rank_scan(KEY, X, [RANK, 10], **options)
    assert compilations.count("jit(_program)") == 2  # the starts, with and without gaps
    alone = kf.cp_als(KEY, X, RANK, **options)
    np.testing.assert_allclose(scan.fits[0].history, alone.history, rtol=1e-3)


def test_a_sketched_scan_gives_the_fits_of_cp_als():
    options = {"sketch": "kfjlt", "sketch_size": 200, "max_sweeps": 30, "n_starts": 1}
    scan = kf.rank_scan(KEY, X, [2, 3], **options)
    for rank, fit in zip(scan.ranks, scan.fits, strict=True):
        assert fit.sketch == "kfjlt"
        np.testing.assert_array_equal(fit.history, kf.cp_als(KEY, X, rank, **options).history)


def test_an_exact_tensor_and_the_zero_tensor():
    assert kf.rank_scan(KEY, np.float32(dense(None, FACTORS)), range(1, 6)).best == RANK
    assert kf.rank_scan(KEY, 0 * X, [1, 2]).best == 1


@pytest.mark.slow
def test_masks_and_constraints_reach_every_fit():
    full, _ = noisy_cp(nonnegative=True)
    seen = np.random.default_rng(0).random(SHAPE) < 0.6
    scan = kf.rank_scan(KEY, np.where(seen, full, np.nan), range(1, 6), mask=seen, nonnegative=True)
    assert scan.best == RANK
    assert scan.held_out_error[2] == pytest.approx(0.1, rel=0.2)
    assert scan.core_consistency[2] > 95
    assert min(f.min() for fit in scan.fits for f in fit.cp.factors) >= 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "absent"),
    [
        ("sparse", ["held_out_error"]),
        ("stored", ["core_consistency"]),
        ("compressed", ["held_out_error", "core_consistency"]),
        ("matrix", ["stability", "core_consistency"]),
        ("complex", []),
    ],
)
def test_other_kinds_of_data(kind, absent):
    rng = np.random.default_rng(0)
    groups = [
        (np.arange(n)[:, None] // 6 == np.arange(RANK)) * (1 + rng.random((n, 1))) for n in SHAPE
    ]
    data = {
        "sparse": lambda: listed(np.float32(rng.poisson(dense([2, 1.5, 1], groups)))),
        "stored": lambda: listed(X, rng.random(SHAPE) < 0.5),
        "compressed": lambda: kf.compress(KEY, X, 400),
        "matrix": lambda: noisy_cp((60, 50))[0],
        "complex": lambda: noisy_cp(dtype=np.complex64)[0],
    }[kind]()
    scan = kf.rank_scan(KEY, data, range(1, 6), mask="stored" if kind == "stored" else None)
    assert scan.best == RANK
    for name in ("held_out_error", "stability", "core_consistency"):
        assert np.isnan(getattr(scan, name)).tolist() == [name in absent] * 5


@pytest.mark.slow
def test_the_planted_rank_of_hard_problems_is_found():
    problems = [family.problem(seed) for seed in range(1440, 1600, 8)]
    found = [
        kf.rank_scan(KEY, p.X, range(1, p.rank + 3)).best == p.rank for p in problems if p.rank < 7
    ]
    assert len(found) >= 10
    assert np.mean(found) >= 0.9


FALLING, DORRIT = [100, 90, 80, 70, 60, 50], [431, 247, 152, 31.3, 27.8, 26.7]


@pytest.mark.parametrize(
    ("errors", "others", "best", "reason"),
    [
        ([500, 200, 1e-4, 1e-5, 0, 0], {}, 3, "rounding"),
        # The sharpest elbow is at 2, before a weak component.
        (
            [170, 88, 87.6, 87.4, 87.2, 87],
            {"held_out_error": [170, 89, 88, 88.1, 88.2, 88.3]},
            3,
            "least held-out error.\nThe evidence is split.*\n  rank 2: its last component gains",
        ),
        # Of two elbows the later counts, but only if nothing speaks against it.
        ([600, 360, 25, 21, 16, 15], {}, 5, "gains"),
        (
            [600, 360, 25, 21, 16, 15],
            {"stability": [1, 1, 1, 0.7, 0.5, 0.4]},
            3,
            "rank 5: .* but the starts disagree",
        ),
        # Dorrit's fluorescence, where a fifth component splits tryptophan in two.
        (
            DORRIT,
            {
                "held_out_error": DORRIT,
                "stability": [1, 1, 1, 1, 0.94, 0.99],
                "core_consistency": [100, 98, 99, 100, -2637, -4121],
            },
            4,
            "rank 5: .* but the core consistency is negative",
        ),
        # Three spikes, which no other entries predict.
        ([598, 268, 11, 10.7, 10.5, 10.2], {"held_out_error": np.arange(6) + 1000.3}, 3, "one.$"),
        # The last fit failed, which makes no elbow of the one before.
        ([600, 400, 100, 99.8, 99.6, 99.9], {}, 3, "gains"),
        # One component in noise, whose last fit fell short.
        (
            [500, 498, 496, 494, 492, 491.5],
            {"held_out_error": [503, 505, 507, 509, 511, 513]},
            1,
            "rank 5: .* but a lower rank predicts better",
        ),
        # A mean, and then no elbow.
        (FALLING, {"stability": [1, 1, 0.6, 0, 0, 0]}, 2, "at the next the starts disagree"),
        # One start is stuck at a low rank, as on sugar's fluorescence.
        ([224, 96, 57, 31, 24, 18], {"stability": [1, 0.4, 1, 1, 0.8, 0.7]}, 4, "disagree"),
        (
            FALLING,
            {"held_out_error": [101, 95, 91, 90, 92, 94], "stability": [1, 1, 1, 0, 1, 1]},
            3,
            "rank 4: it has the least held-out error, but the starts disagree",
        ),
        (FALLING, {"held_out_error": FALLING}, 6, "higher ranks"),
        ([1000] * 6, {"stability": [0] * 6}, 1, "disagree"),
    ],
)
def test_the_rule(errors, others, best, reason):
    table = dict.fromkeys(MEASURES, NAN) | {"rel_error": errors} | others
    for order in (slice(None), slice(None, None, -1)):
        columns = {
            name: np.divide(own, 1000 if "error" in name else 1)[order]
            for name, own in table.items()
        }
        rank, why = suggest(range(1, 7)[order], columns, 4e-6)
        assert rank == best
        assert re.search(reason, why), why


def test_spikes_that_cannot_be_predicted_are_counted():
    X = 1e-3 * np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    X[[1, 5, 9], [2, 6, 8], [3, 7, 1]] += [1, 2, 3]
    assert [kf.rank_scan(key, X, range(1, 6)).best for key in jax.random.split(KEY, 4)] == [3] * 4


@pytest.mark.parametrize(
    ("ranks", "options", "kind", "message"),
    [
        (8, {}, TypeError, r"range\(1, 9\)"),
        ([], {}, ValueError, "one or more"),
        ([2, 2], {}, ValueError, "each once"),
        (range(4), {}, ValueError, "at least 1"),
        ([1.5], {}, TypeError, "integer"),
        ([3], {"init": (None, FACTORS)}, ValueError, "one rank"),
        ([3], {"fixed_modes": [0]}, ValueError, "one rank"),
        ([3], {"non_negative": True}, ValueError, "Did you mean 'nonnegative'"),
        ([3], {"l2": -1}, ValueError, "l2"),
    ],
)
def test_bad_arguments_are_refused(ranks, options, kind, message):
    with pytest.raises(kind, match=message):
        kf.rank_scan(KEY, X, ranks, **options)


def test_gaps_with_no_mask_and_a_trace_are_refused():
    with pytest.raises(ValueError, match="mask="):
        kf.rank_scan(KEY, X * np.nan, [1])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda X: kf.rank_scan(KEY, X, [1]).rel_error)(X)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["poisson", "huber"])
def test_a_scan_with_a_loss_judges_by_that_loss(kind):
    data, options, _ = noises.planted(kind, 0, SHAPE, 2)
    scan = kf.rank_scan(KEY, listed(data) if kind == "poisson" else data, [1, 2, 3], **options)
    assert scan.best == 2
    assert str(scan).split()[2] == "held_out_loss"
    assert scan.held_out_loss[0] > scan.held_out_loss[1]
    if kind == "poisson":  # a tenth of the events, at a tenth of the rates
        rates = dense(*scan.best_fit.cp) / 10
        expected = np.mean(rates - rates * np.log(rates))
        assert scan.held_out_loss[1] == pytest.approx(expected, rel=0.05)
