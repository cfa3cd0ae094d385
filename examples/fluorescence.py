"""From a fluorescence tensor with gaps to a chosen rank and its spectra.

The data are from Nikolajsen, Booksh, Hansen and Bro, "Quantifying catecholamines using multi-way
kinetic modelling" (2003): samples × emission × excitation × time.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_kinetic

import kfjlt_jax as kf

data = load_kinetic()
X = np.delete(data.tensor, data.outlier_measurements_idx, axis=0)
observed = ~np.delete(data.missing_values_position, data.outlier_measurements_idx, axis=0)


def decompose(samples, rank):
    options = {"mask": observed[samples], "nonnegative": True, "n_starts": 3}
    return kf.cp_als(jax.random.key(0), X[samples], rank, **options)


# Real components show the same spectra in either half of the samples, and noise does not.
RANKS, halves = [2, 3, 4, 5], [slice(0, -1, 2), slice(1, None, 2)]
errors, consistency, agreement = [], [], []
for rank in RANKS:
    even, odd = (decompose(half, rank) for half in halves)
    errors.append(even.rel_error)
    consistency.append(kf.core_consistency(X[halves[0]], even.cp, mask=observed[halves[0]]))
    agreement.append(kf.factor_match_score((None, even.cp.factors[1:]), (None, odd.cp.factors[1:])))
    print(
        f"rank {rank}: error {errors[-1]:.4f}, core consistency {consistency[-1]:.0f}, "
        f"agreement of the halves {agreement[-1]:.3f}"
    )

# Components are added while they replicate and each removes a tenth of the error. Core consistency
# cannot decide here: these spectra are so alike that it is low from rank 2 on.
useful = [k for k in range(1, len(RANKS)) if agreement[k] > 0.9 and errors[k] < 0.9 * errors[k - 1]]
chosen = RANKS[max(useful, default=0)]
fit = decompose(slice(None), chosen)
print(f"chosen rank {chosen}: error {fit.rel_error:.4f} on all samples")

figure, (top, bottom) = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
evidence = {
    "relative error": errors,
    "core consistency": consistency,
    "agreement of the halves": agreement,
}
for axis, (label, values) in zip(top, evidence.items(), strict=True):
    axis.plot(RANKS, values, "o-")
    axis.axvline(chosen, color="grey", linestyle=":")
    axis.set(xlabel="rank", ylabel=label, xticks=RANKS)
top[1].set_yscale("symlog")
for mode, label in enumerate(["emission (nm)", "excitation (nm)", "time (min)"], start=1):
    bottom[mode - 1].plot(data.ticks[mode], fit.cp.factors[mode])
    bottom[mode - 1].set(xlabel=label, ylabel="loading")
figure.savefig("fluorescence.png", dpi=100)
plt.close(figure)
