"""Classify handwritten digits with sketched polynomial-kernel features.

The kernel (1 + x·y)³ is the inner product of the Kronecker vectors z ⊗ z ⊗ z, with z = (1, x).
Those have 65³ = 274,625 entries. A sketch keeps their inner products in far fewer.

The data are Alpaydin and Kaynak's 8 × 8 digits, which ship with scikit-learn.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler

from kfjlt_jax.estimators import PolynomialSketch

images, labels = load_digits(return_X_y=True)
x, x_test, y, y_test = train_test_split(images, labels, test_size=0.4, random_state=0)


def error_rate(features):
    steps = StandardScaler(with_std=False), Normalizer(), features, RidgeClassifier(0.3)
    return 1 - make_pipeline(*steps).fit(x, y).score(x_test, y_test)


kernel = {"degree": 3, "gamma": 1, "coef0": 1, "random_state": 0}
errors = {m: error_rate(PolynomialSketch(n_components=m, **kernel)) for m in (100, 400, 1600)}
# Nyström's features on every training point give the exact kernel's model.
exact = error_rate(Nystroem("poly", n_components=len(x), **kernel))
linear = error_rate("passthrough")
print(f"wrong: linear {linear:.1%}, 1600 features {errors[1600]:.1%}, exact cubic {exact:.1%}")

plt.semilogx(errors.keys(), errors.values(), "o-", label="sketched cubic kernel")
plt.axhline(linear, color="grey", linestyle=":", label="linear model")
plt.axhline(exact, color="black", linestyle="--", label="exact cubic kernel")
plt.gca().set(xlabel="sketched features", ylabel="test error", ylim=(0, None))
plt.legend()
plt.savefig("polynomial_kernel.png", dpi=100)
plt.close()
