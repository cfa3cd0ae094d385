"""High ranks, a mask and a batch, beside the checkout that KFJLT_BASELINE names."""

from bench.checkouts import in_each_checkout
from bench.workloads import half_observed, pines, small_tensors, video

# With a `count`, the first axis is a batch.
FITS = """
rank, count, runs = setting
X, seconds, errors = arrays.pop("X"), [], []
def fit(key, X):
    return kf.cp_als(key, X, rank, **arrays)
fit = jax.jit(jax.vmap(fit)) if count else fit
for seed in range(1 + runs):
    key = jax.random.split(jax.random.key(seed), count or ())
    start = time.perf_counter()
    result = jax.block_until_ready(fit(key, X))
    seconds.append(time.perf_counter() - start)
    errors.append(float(result.rel_error.mean()))
found = {"first": seconds[0], "seconds": np.median(seconds[1:]), "error": np.median(errors)}
print(json.dumps(found))
"""


def batch(count):
    return in_each_checkout(FITS, [5, count, 7], X=small_tensors(count))


def masked(n, rank):
    X, mask = half_observed(n, rank)
    return in_each_checkout(FITS, [rank, 0, 7], X=X, mask=mask)


def run(quick):
    if quick:
        return {"masked 12³": masked(12, 2)}
    return {
        "pines, rank 100": in_each_checkout(FITS, [100, 0, 3], X=pines()),
        "bikes, rank 100": in_each_checkout(FITS, [100, 0, 3], X=video("bikes.mp4")),
        "masked 300³, half missing": masked(300, 10),
        "batch of 256": batch(256),
    }


def report(results):
    print(f"\n{'':38}{'seconds':>8}{'/ ours':>8}{'error':>9}{'first call':>12}")
    for name, row in results.items():
        for who, r in row.items():
            times = f"{r['seconds']:8.3f}{r['seconds'] / row['ours']['seconds']:8.2f}"
            print(f"{name:28}{who:10}{times}{r['error']:9.5f}{r['first']:12.1f}")
