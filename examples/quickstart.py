"""Decompose the Indian Pines hyperspectral image (Baumgardner, Biehl and Landgrebe, 2015)."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import kfjlt_jax as kf

pines = load_indian_pines()
X = jnp.asarray(pines.tensor)  # 145 × 145 pixels, 200 wavelengths

for label in ("first call, with compilation", "second call"):
    start = time.perf_counter()
    fit = jax.block_until_ready(kf.cp_als(jax.random.key(0), X, 20))
    print(f"{label}: {time.perf_counter() - start:.2f} s")
print(
    f"relative error {fit.rel_error:.4f} after {fit.n_sweeps} sweeps with the {fit.sketch} sketch"
)

rows, columns, spectra = fit.cp.factors
figure, axes = plt.subplot_mosaic("abcH;defH", figsize=(13, 5), layout="constrained")
for r, (image, spectrum) in enumerate(["ad", "be", "cf"]):
    axes[image].imshow(np.outer(rows[:, r], columns[:, r]))
    axes[image].set(title=f"component {r + 1} of 20", xticks=[], yticks=[])
    axes[spectrum].plot(pines.ticks[1], spectra[:, r], ".", markersize=3)
    axes[spectrum].set(xlabel="wavelength (nm)")
axes["H"].plot(np.arange(fit.n_sweeps) + 1, fit.history[: fit.n_sweeps], label="sketched estimate")
axes["H"].axhline(fit.rel_error, color="black", linestyle=":", label="after the exact polish")
axes["H"].set(xlabel="sweep", ylabel="relative error")
axes["H"].legend()
figure.savefig("quickstart.png", dpi=100)
plt.close(figure)
print("saved quickstart.png")
