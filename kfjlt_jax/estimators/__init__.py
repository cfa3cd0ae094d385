"""Transformers for scikit-learn, which the extra `kfjlt_jax[sklearn]` installs."""

try:
    import sklearn  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "sklearn":
        raise
    raise ModuleNotFoundError(
        "kfjlt_jax.estimators needs scikit-learn. Run pip install 'kfjlt_jax[sklearn]'.",
        name=error.name,
    ) from error

from kfjlt_jax.estimators.decomposition import CPDecomposition
from kfjlt_jax.estimators.polynomial import PolynomialSketch

__all__ = ["CPDecomposition", "PolynomialSketch"]
