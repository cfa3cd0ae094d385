"""Decompose the Indian Pines hyperspectral image (Baumgardner, Biehl and Landgrebe, 2015)."""

import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import kfjlt_jax as kf

pines = load_indian_pines()
X, wavelengths = np.float32(pines.tensor), pines.ticks[1]  # 145 × 145 pixels, 200 wavelengths

for label in ("first call, with compiling", "second call"):
    start = time.perf_counter()
    fit = jax.block_until_ready(kf.cp_als(jax.random.key(0), X, 20))
    print(f"{label}: {time.perf_counter() - start:.2f} s")
print(fit)

# The image and its reconstruction, with near infrared, red and green drawn as red, green and blue.
bands = [np.abs(np.array(wavelengths) - nm).argmin() for nm in (840, 660, 550)]
low, high = np.percentile(X[..., bands], [2, 98], axis=(0, 1))
pictures = {
    f"Indian Pines: {X.size:,} numbers": X,
    f"Rank 20: {20 * sum(X.shape):,} numbers, error {fit.rel_error:.1%}": fit.cp.to_dense(),
}
figure, axes = plt.subplots(1, 2, figsize=(9, 5), layout="constrained")
for axis, (title, tensor) in zip(axes, pictures.items(), strict=True):
    axis.imshow(np.clip((np.asarray(tensor)[..., bands] - low) / (high - low), 0, 1))
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("quickstart.png")

labels = {"row": None, "column": None, "wavelength (nm)": wavelengths}
kf.plot(fit, labels=labels).savefig("quickstart-components.png")
print("saved quickstart.png and quickstart-components.png")
