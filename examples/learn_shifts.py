"""Learn each sample's unknown shift by differentiating through a CP decomposition.

Peaks that drift from sample to sample, as in chromatography, break a tensor's low rank. The shifts
that undo the drift are those for which a rank-2 model fits best.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import kfjlt_jax as kf

SAMPLES, CHANNELS, TIMES, RANK, STEPS = 20, 30, 64, 2, 150
rng, key = np.random.default_rng(0), jax.random.key(0)
planted = rng.uniform(-3, 3, SAMPLES)
planted -= planted.mean()  # a shift that all samples share changes nothing
peaks = np.exp(-((np.arange(TIMES) - planted[:, None, None] - [[24], [38]]) ** 2) / 18)
X = np.einsum(
    "ir,jr,irk->ijk", rng.random((SAMPLES, RANK)) + 0.2, rng.random((CHANNELS, RANK)), peaks
)
X += 0.01 * rng.standard_normal(X.shape)


def aligned(shifts):
    turns = (shifts - shifts.mean())[:, None, None] * jnp.fft.rfftfreq(TIMES)
    return jnp.fft.irfft(jnp.fft.rfft(X) * jnp.exp(2j * jnp.pi * turns))


def loss(shifts, start):
    fit = kf.cp_als(key, aligned(shifts), RANK, init=start, max_sweeps=10)
    return fit.rel_error**2, fit


optimiser = optax.adam(optax.cosine_decay_schedule(0.2, STEPS))


@jax.jit
def step(shifts, state, start):
    gradient, fit = jax.grad(loss, has_aux=True)(shifts, start)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(shifts, updates), state, fit


shifts, errors = jnp.zeros(SAMPLES), []
state, fit = optimiser.init(shifts), kf.cp_als(key, X, RANK)
for _ in range(STEPS):
    shifts, state, fit = step(shifts, state, fit.cp)  # each fit starts from the last
    errors.append(fit.rel_error)

learned = shifts - shifts.mean()
worst = np.abs(learned - planted).max()
print(f"relative error {errors[0]:.3f} -> {errors[-1]:.3f}; every shift within {worst:.3f} steps")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.semilogy(errors)
left.set(xlabel="step", ylabel="relative error of the fit")
right.axline((0, 0), slope=1, color="grey", linewidth=1)
right.plot(planted, learned, "o")
right.set(xlabel="planted shift", ylabel="learned shift")
figure.savefig("learn_shifts.png", dpi=100)
plt.close(figure)
