"""Find mislabelled images, from a sketch of each one's gradient.

An image with a wrong label pulls the network against the images that look like it. So its gradient
opposes theirs, and few agree with it. Each gradient has 150,794 entries, and its sketch 1024.

The data are Alpaydin and Kaynak's 8 × 8 digits, which ship with scikit-learn.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits

import kfjlt_jax as kf

images, truth = load_digits(return_X_y=True)
rng, images, labels = np.random.default_rng(0), np.float32(images / 16), truth.copy()
spoiled = rng.choice(len(labels), 40, replace=False)
labels[spoiled] = (truth[spoiled] + rng.integers(1, 10, len(spoiled))) % 10

sizes = [(64, 256), (256, 256), (256, 256), (256, 10)]
params = [(rng.standard_normal(s, np.float32) / s[0] ** 0.5, jnp.zeros(s[1])) for s in sizes]


def loss(params, x, label):
    """The model knows nothing of sketches."""
    for weight, bias in params[:-1]:
        x = jax.nn.relu(x @ weight + bias)
    return optax.softmax_cross_entropy_with_integer_labels(x @ params[-1][0] + params[-1][1], label)


@jax.jit
def train(params, images, labels):
    def step(carry, _):
        gradient = jax.grad(lambda p: loss(p, images, labels).mean())(carry[0])
        updates, state = adam.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    adam = optax.adam(1e-3)
    return jax.lax.scan(step, (params, adam.init(params)), length=100)[0][0]


params = train(params, images, labels)
S = kf.pytree_sketch(jax.random.key(0), params, 1024)
sketch = jax.jit(jax.vmap(lambda x, label: S(kf.factored_grad(loss)(params, x, label))))
features = np.asarray(sketch(images, labels))

unit = features / np.linalg.norm(features, axis=1, keepdims=True)
cosines = unit @ unit.T
ranked = np.sort(cosines, axis=1)
scores = ranked[:, -10:].mean(1) + ranked[:, :10].mean(1)  # its allies, less its opponents
suspects = np.argsort(scores)[: len(spoiled)]
found = np.isin(suspects, spoiled).sum()
print(f"{found} of the {len(suspects)} strongest suspects are among the {len(spoiled)} mislabelled")

figure, axes = plt.subplots(2, 10, figsize=(11, 3), layout="constrained")
for column, suspect in zip(axes.T, suspects, strict=False):
    for axis, number in zip(column, (suspect, cosines[suspect].argmin()), strict=True):
        axis.imshow(images[number].reshape(8, 8), cmap="gray_r")
        axis.set(title=f"labelled {labels[number]}", xticks=[], yticks=[])
axes[0, 0].set_ylabel("suspect")
axes[1, 0].set_ylabel("most opposed")
figure.savefig("mislabelled.png", dpi=100)
plt.close()
