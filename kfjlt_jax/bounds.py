"""Sketch sizes that the papers prove sufficient.

Each is a number of rows at which squared norms are kept to a factor 1 ± `eps`, with probability
at least 1 − `delta`. They are worst cases, and often exceed N: `kf.calibrate` finds the size that
your data needs. A name that ends in `_rate` marks a theorem whose constant is not known. It shows
how the size grows, and guarantees nothing for the `constant` that you pass.

The results are Python ints, of any size. Logarithms are natural.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from kfjlt_jax.inputs.checks import as_shape, as_size
from kfjlt_jax.sizing.tolerances import as_positive, as_tolerances

__all__ = [
    "fast_two_stage_rate",
    "fjlt",
    "gaussian",
    "kfjlt_distances",
    "kfjlt_rate",
    "kfjlt_subspace",
    "modewise_rate",
    "two_stage_rate",
]

_Shape = int | Sequence[int]


def gaussian(n_vectors: int = 1, *, eps: float, delta: float) -> int:
    """Rows for a Gaussian `random_projection` to keep the norms of `n_vectors` fixed vectors.

    The classical size 4·ln(2p/δ) / (ε² − ε³), after Arriaga and Vempala. It assumes nothing about
    the vectors or their length. For the distances between n points, pass n(n − 1)/2.

    >>> gaussian(eps=0.1, delta=0.05)
    1640
    """
    p = as_size(n_vectors, "n_vectors")
    eps, delta = as_tolerances(eps, delta)
    return _rows(4, _log(2 * p, delta), 1 / (1 - eps), eps=eps)


def fjlt(shape: _Shape, n_vectors: int = 1, *, eps: float, delta: float) -> int:
    """Rows for `fjlt` to keep the norms of `n_vectors` fixed vectors of this shape.

    Fu's size 2·ln²(4N/δ)·ln(4/δ) / ε², with δ shared among the vectors. It assumes
    `transform="hadamard"` and `replace=True`, so N is rounded up to a power of two.
    """
    size = _padded(math.prod(as_shape(shape)))
    p = as_size(n_vectors, "n_vectors")
    eps, delta = as_tolerances(eps, delta)
    return _rows(2, _log(4 * size * p, delta) ** 2, _log(4 * p, delta), eps=eps)


def kfjlt_subspace(shape: _Shape, rank: int, *, eps: float, delta: float) -> int:
    """Rows for `kfjlt` to keep every norm in the span of `rank` Kronecker vectors.

    Malik and Becker's theorem 4.1:

        m > (8/3)·2ᵈ·Rᵈ⁺¹·ε⁻²·ln(2R(d + 1)/δ)·Πₖ ln(2nₖR(d + 1)/δ)

    It assumes `transform="hadamard"` and `replace=True`, so each nₖ is rounded up to a power of
    two.
    """
    shape, rank = as_shape(shape), as_size(rank, "rank")
    eps, delta = as_tolerances(eps, delta)
    d = len(shape)
    logs = (_log(2 * n * rank * (d + 1), delta) for n in (1, *map(_padded, shape)))
    return _rows(Fraction(8, 3), 2**d, rank ** (d + 1), *logs, eps=eps)


def kfjlt_distances(shape: _Shape, n_vectors: int, *, eps: float, delta: float) -> int:
    """Rows for `kfjlt` to keep all the distances between `n_vectors` Kronecker vectors.

    Malik and Becker's theorem 4.2, with the assumptions of `kfjlt_subspace`:

        m > (16/3)·4ᵈ·ε⁻²·ln(4p²(d + 1)/δ)·Πₖ ln(4nₖp²(d + 1)/δ)
    """
    p = as_size(n_vectors, "n_vectors")
    eps, delta = as_tolerances(eps, delta)
    # Each of fewer than p² pairs spans a subspace of rank 2.
    return kfjlt_subspace(shape, 2, eps=eps, delta=delta / p**2)


def kfjlt_rate(shape: _Shape, n_vectors: int, *, eps: float, delta: float, constant: float) -> int:
    """How the rows grow for `kfjlt` to keep the norms of `n_vectors` arbitrary vectors.

    Jin, Kolda and Ward's theorem 2.1, with L = ln(dp/δ):

        m ≥ C·ε⁻²·L²ᵈ⁻¹·ln⁴(Lᵈ/ε)·ln N

    The theorem assumes p ≥ N, so a smaller set counts as N vectors. Its failure probability has
    a further term 2^−Ω(log N).
    """
    shape = as_shape(shape)
    eps, delta = as_tolerances(eps, delta)
    d, size = len(shape), math.prod(shape)
    log = _log(d * max(as_size(n_vectors, "n_vectors"), size), delta)
    loglog = d * math.log(log) - math.log(eps)
    growth = Fraction(log) ** (2 * d - 1)
    return _rows(as_positive(constant, "constant"), growth, loglog**4, math.log(size), eps=eps)


def modewise_rate(
    shape: _Shape, rank: int, *, eps: float, delta: float, constant: float
) -> tuple[int, ...]:
    """How each mode's rows grow for `modewise` to keep every norm in a span of rank-one tensors.

    Iwen, Needell, Rebrova and Zare's corollary 2: mₖ ≥ C·R^(2/d)·d²·ε⁻²·ln(2R²d/δ). It assumes
    d ≥ 2, ε and δ below 1/2, maps as good as Gaussian ones, and `modewise_coherence` μ with
    μᵈ⁻¹ < 1/(2R).
    """
    d, rank = _order(shape, at_least=2), as_size(rank, "rank")
    eps, delta = as_tolerances(eps, delta, below=0.5)
    growth = rank ** (2 / d) * d**2 * _log(2 * rank**2 * d, delta)
    return (_rows(as_positive(constant, "constant"), growth, eps=eps),) * d


def two_stage_rate(
    shape: _Shape, rank: int, *, eps: float, delta: float, constant: float
) -> tuple[tuple[int, ...], int]:
    """How the sizes of `chain(modewise, random_projection)` grow for least squares.

    Iwen, Needell, Rebrova and Zare's theorem 6 keeps the distance from one arbitrary tensor to
    every point in a span of R rank-one tensors. With n the longest mode, it gives the pair

        mₖ ≥ C·R·d³·ε⁻²·ln(n/δ^(1/d)),    m ≥ C·R·ε⁻²·ln(47/(ε·δ^(1/R)))

    It assumes d ≥ 3, n ≥ 4R + 1, and what `modewise_rate` does. `constant` stands for both of
    the theorem's constants.
    """
    d, rank = _order(shape, at_least=3), as_size(rank, "rank")
    eps, delta = as_tolerances(eps, delta, below=0.5)
    constant = as_positive(constant, "constant")
    first = _rows(constant, rank * d**3, _log(max(as_shape(shape)), delta ** (1 / d)), eps=eps)
    return (first,) * d, _rows(constant, _log_net_size(rank, eps, delta), eps=eps)


def fast_two_stage_rate(
    shape: _Shape, rank: int, *, eps: float, delta: float, constant: float
) -> tuple[int, int]:
    """How the sizes of `chain(kfjlt, fjlt)` grow for least squares on any subspace of rank R.

    Iwen, Needell, Rebrova and Zare's theorem 8, with L = ln(N/δ) and K = R·ln(47/(ε·δ^(1/R))):

        m₁ ≥ Cᵈ⁺¹·(R/ε)²·L²ᵈ⁻¹·ln⁴(L/ε)·ln N,    m₂ ≥ C·ε⁻²·K·ln⁴(K/ε)·ln m₁

    It assumes d ≥ 2, ε and δ below 1/2, and N large beside R² and 1/δ, but no coherence.
    `constant` stands for all three of the theorem's constants.
    """
    d, rank = _order(shape, at_least=2), as_size(rank, "rank")
    eps, delta = as_tolerances(eps, delta, below=0.5)
    c, size = Fraction(as_positive(constant, "constant")), math.prod(as_shape(shape))
    log, net = _log(size, delta), _log_net_size(rank, eps, delta)
    growth = c ** (d + 1) * rank**2 * Fraction(log) ** (2 * d - 1)
    first = _rows(growth, math.log(log / eps) ** 4, math.log(size), eps=eps)
    return first, _rows(c, net, math.log(net / eps) ** 4, math.log(first), eps=eps)


def _rows(*factors: float | Fraction, eps: float) -> int:
    """The first integer above Π factors / ε². Fractions do not overflow at high order."""
    return math.floor(math.prod(Fraction(f) for f in factors) / Fraction(eps) ** 2) + 1


def _log(count: int, delta: float) -> float:
    """ln(count/δ), for a count that may be too large for a float."""
    return math.log(count) - math.log(delta)


def _log_net_size(rank: int, eps: float, delta: float) -> float:
    """ln((47/ε)ᴿ/δ): the union bound over a net that covers a subspace's unit sphere."""
    return rank * math.log(47 / eps) - math.log(delta)


def _padded(n: int) -> int:
    return 1 << (n - 1).bit_length()


def _order(shape: _Shape, at_least: int) -> int:
    modes = as_shape(shape)
    if len(modes) < at_least:
        raise ValueError(
            f"The theorem needs at least {at_least} modes, got shape {modes}. "
            "Fold the vector into more modes with kf.fold, or use bounds.gaussian."
        )
    return len(modes)
