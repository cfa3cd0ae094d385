"""Register the bands of a hyperspectral image by differentiating through `cp_als`.

Each band of Indian Pines (Baumgardner, Biehl and Landgrebe, 2015) is shifted by an unknown amount,
as a faulty instrument would. The shifts that undo this are those for which a CP model fits best.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tensorly.datasets import load_indian_pines

import kfjlt_jax as kf

RANK, STEPS = 10, 40
# The longer infrared bands. Between parts of the spectrum that show different things, the fit
# says little about a shift.
image = jnp.asarray(load_indian_pines().tensor[:, :, 100:])
planted = np.random.default_rng(0).uniform(-1.5, 1.5, image.shape[2])
planted -= planted.mean()  # a shift that all bands share changes nothing


@jax.jit
def shifted(X, shifts):
    turns = jnp.outer(jnp.fft.rfftfreq(X.shape[1]), shifts - shifts.mean())
    return jnp.fft.irfft(
        jnp.fft.rfft(X, axis=1) * jnp.exp(-2j * jnp.pi * turns), X.shape[1], axis=1
    )


corrupted = shifted(image, planted)


def loss(shifts):
    return kf.cp_als(jax.random.key(0), shifted(corrupted, -shifts), RANK).rel_error


optimiser = optax.adam(optax.cosine_decay_schedule(0.25, STEPS), b1=0.5)
learned, errors = jnp.zeros(len(planted)), []
state = optimiser.init(learned)
for _ in range(STEPS):
    error, gradient = jax.value_and_grad(loss)(learned)
    updates, state = optimiser.update(gradient, state)
    learned = optax.apply_updates(learned, updates)
    errors.append(error)

learned -= learned.mean()
left = np.median(np.abs(learned - planted))
print(f"relative error {errors[0]:.4f} -> {errors[-1]:.4f}; median shift left {left:.3f} pixels")

figure, axes = plt.subplots(1, 4, figsize=(13, 3.3), layout="constrained")
shown = [np.argmax(planted), np.argmin(np.abs(planted)), np.argmin(planted)]
pictures = {"corrupted": corrupted, "registered": shifted(corrupted, -learned)}
for axis, (title, X) in zip(axes, pictures.items(), strict=False):
    colours = np.asarray(X)[10:70, 10:70, shown]
    low, high = np.percentile(colours, [2, 98], axis=(0, 1))
    axis.imshow(np.clip((colours - low) / (high - low), 0, 1))
    axis.set(title=f"three bands, {title}", xticks=[], yticks=[])
axes[2].plot(errors)
axes[2].set(xlabel="step", ylabel="relative error of the fit")
axes[3].axline((0, 0), slope=1, color="grey", linewidth=1)
axes[3].plot(planted, learned, ".")
axes[3].set(xlabel="planted shift (pixels)", ylabel="learned shift")
figure.savefig("register_bands.png", dpi=100)
plt.close(figure)
