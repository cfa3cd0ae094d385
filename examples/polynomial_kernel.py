"""Classify handwritten digits with sketched polynomial-kernel features.

The kernel (1 + x·y)³ is the inner product of the Kronecker vectors z ⊗ z ⊗ z, with z = (1, x).
Those have 65³ = 274,625 entries. A sketch keeps their inner products in far fewer.

The data are Alpaydin and Kaynak's 8 × 8 digits, which ship with scikit-learn.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import kfjlt_jax as kf

images, labels = load_digits(return_X_y=True)
train, test = train_test_split(np.arange(len(labels)), test_size=0.4, random_state=0)
x = images - images[train].mean(axis=0)
z = np.c_[np.ones(len(x)), x / np.linalg.norm(x, axis=1, keepdims=True)]


def error_rate(kernel):
    """The test error of kernel ridge regression on one-hot labels."""
    gram = kernel[np.ix_(train, train)] + 0.3 * np.eye(len(train))
    scores = kernel[np.ix_(test, train)] @ np.linalg.solve(gram, np.eye(10)[labels[train]])
    return np.mean(scores.argmax(axis=1) != labels[test])


sizes, errors = (100, 400, 1600), {}
for maker in (kf.kfjlt, kf.tensor_sketch):
    features = [np.asarray(maker(jax.random.key(0), (65,) * 3, m)(kf.Kron([z] * 3))) for m in sizes]
    errors[maker.__name__] = [error_rate(f @ f.T) for f in features]
    print(f"{maker.__name__}, {sizes[-1]} features: {errors[maker.__name__][-1]:.1%} wrong")
    plt.semilogx(sizes, errors[maker.__name__], "o-", label=maker.__name__)

linear, exact = error_rate(z @ z.T), error_rate((z @ z.T) ** 3)
print(f"linear model: {linear:.1%} wrong; exact cubic kernel: {exact:.1%} wrong")
plt.axhline(linear, color="grey", linestyle=":", label="linear model")
plt.axhline(exact, color="black", linestyle="--", label="exact cubic kernel")
plt.gca().set(xlabel="sketched features", ylabel="test error", ylim=(0, None))
plt.legend()
plt.savefig("polynomial_kernel.png", dpi=100)
plt.close()
