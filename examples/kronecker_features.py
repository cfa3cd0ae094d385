"""Train a model on 4²⁴ ≈ 3·10¹⁴ Kronecker features, through a KFJLT that never forms them.

Each of 24 inputs gives the factor (1, s·x, (s·x)², (s·x)³). Their Kronecker product holds every
monomial of degree up to 3 in each input. The scales s sit before the sketch, and their gradient
through it reveals which inputs matter.

A plain KFJLT serves at this order only because the 1 dominates each factor. Other vectors of 24
modes need `kf.kfjlt_tree`.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import kfjlt_jax as kf

INPUTS, ROWS, STEPS = 24, 64, 200
x = np.random.default_rng(0).uniform(-1, 1, (2000, INPUTS))
y = x[:, 3] * x[:, 11] + np.sin(x[:, 20]) * (1 + x[:, 3])
S = kf.kfjlt(jax.random.key(0), (4,) * INPUTS, ROWS, transform="hadamard")


def predict(params, x):
    t = params["scales"] * x
    factors = jnp.stack([jnp.ones_like(t), t, t**2, t**3], axis=-1)
    return S(kf.Kron(jnp.unstack(factors, axis=1))) @ params["head"]


def loss(params, x, y):
    error = jnp.mean((predict(params, x) - y) ** 2)
    return error + 1e-3 * jnp.abs(params["scales"]).sum(), error


optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))


def step(carry, _):
    params, state = carry
    gradient, error = jax.grad(loss, has_aux=True)(params, x[:500], y[:500])
    updates, state = optimiser.update(gradient, state)
    return (optax.apply_updates(params, updates), state), error


params = {"scales": jnp.full(INPUTS, 0.1), "head": jnp.zeros(ROWS)}
(params, _), errors = jax.lax.scan(step, (params, optimiser.init(params)), length=STEPS)

explained = 1 - np.mean((jax.jit(predict)(params, x[500:]) - y[500:]) ** 2) / y[500:].var()
scales = np.abs(params["scales"])
chosen = sorted(np.argsort(scales)[-3:].tolist())
print(f"R² on held-out points: {explained:.4f}; inputs with the largest scales: {chosen}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.semilogy(errors)
left.set(xlabel="step", ylabel="mean squared error")
right.bar(range(INPUTS), scales)
right.set(xlabel="input", ylabel="learned scale")
figure.savefig("kronecker_features.png", dpi=100)
plt.close(figure)
