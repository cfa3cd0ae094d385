"""How a fit's error depends on the sketch size: 3 sizes × 64 keys in one compiled call."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import kfjlt_jax as kf

RANK, SIZES = 4, [32, 128, 512]
rng = np.random.default_rng(0)
clean = kf.CP(None, [rng.standard_normal((40, RANK)) for _ in range(3)]).to_dense()
X = clean + 0.2 * clean.std() * rng.standard_normal(clean.shape)


def error(key, X, size):
    # Without the exact polish, so that the sketch's own error shows.
    return kf.cp_als(key, X, RANK, sketch_size=size, max_sweeps=60, polish=0).rel_error


@jax.jit
def study(keys, X):
    return jnp.stack([jax.vmap(error, (0, None, None))(keys, X, size) for size in SIZES])


exact = kf.cp_als(jax.random.key(0), X, RANK, sketch="exact").rel_error
excess = np.asarray(study(jax.random.split(jax.random.key(1), 64), X) / exact - 1)
low, median, high = np.quantile(excess, [0.25, 0.5, 0.75], axis=1)
for size, value in zip(SIZES, median, strict=True):
    print(f"{size:4} rows: median error {value:.2%} above exact ALS")

figure, axis = plt.subplots(figsize=(5, 3.5), layout="constrained")
axis.loglog(SIZES, median, "o-", label="median of 64 keys")
axis.fill_between(SIZES, low, high, alpha=0.3, label="quartiles")
axis.loglog(SIZES, median[-1] * SIZES[-1] / np.array(SIZES), ":", color="grey", label="1 / rows")
axis.set(xlabel="rows", ylabel="error above exact ALS")
axis.set_xticks(SIZES, map(str, SIZES))
axis.set_xticks([], minor=True)
axis.legend()
figure.savefig("sketch_size_study.png", dpi=100)
plt.close(figure)
