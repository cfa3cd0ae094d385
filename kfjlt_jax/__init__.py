"""Kronecker-structured sketches and sketched CP decomposition in JAX.

The names in `__all__` are the public API. The modules they come from are not.
"""

from kfjlt_jax.structured import CP, KhatriRao, Kron

__all__ = [
    "CP",
    "KhatriRao",
    "Kron",
]
