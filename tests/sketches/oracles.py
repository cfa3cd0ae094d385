"""Each sketch's matrix, built in NumPy and SciPy from nothing of ours but the random draws."""

import functools
import math

import jax
import numpy as np
import scipy.fft
import scipy.linalg

from kfjlt_jax.sketches import leaves
from kfjlt_jax.transforms.distributions import random_hashes
from tests.sketches.cases import normal


def kron(arrays):
    return functools.reduce(np.kron, arrays)


def unitary(transform, n):
    """The orthonormal transform of a vector of length n, padded where the transform needs it."""
    if transform == "hadamard":
        size = 2 ** math.ceil(math.log2(n))
        return scipy.linalg.hadamard(size)[:, :n] / math.sqrt(size)
    if transform == "dct":
        return scipy.fft.dct(np.eye(n), axis=0, norm="ortho")
    return scipy.linalg.dft(n, scale="sqrtn")


def drawn(f):
    """The result of `f()` in NumPy, from one compilation."""
    return jax.tree.map(np.asarray, jax.jit(f)())


def sampled_transform(S, lengths):
    return drawn_transform(S, drawn(lambda: S._draw(lengths, np.float32)))


def drawn_transform(S, draw):
    signs, rows, imaginary = draw
    mixers = [unitary(S.transform, len(s)) * np.sign(s) for s in signs]
    sampled = row_kron([F[i] for F, i in zip(mixers, rows, strict=True)])
    size = math.prod(len(F) for F in mixers)
    if S.transform != "real_dft":
        return math.sqrt(size / S.m) * sampled
    pairs, odd = sampled[: S.m // 2], sampled[S.m // 2 * 2 :]
    parts = [pairs.real, pairs.imag, odd.imag if imaginary[-1] else odd.real]
    return math.sqrt(2 * size / S.m) * np.concatenate(parts)


def kfjlt_tree(S):
    """Each entry of the queue is a matrix, with the leaves that its columns run over."""
    if math.prod(S.shape) <= S.m:
        return np.eye(S.m, math.prod(S.shape))
    nodes = drawn(lambda: S._nodes(np.float32))
    lengths = nodes.lengths[: len(nodes) + 1]
    queue = [(np.eye(n), [k]) for k, n in enumerate(lengths)]
    for draw in drawn(lambda: [nodes.draw(t) for t in range(len(nodes))]):
        (A, left), (B, right), *queue = queue
        queue.append((drawn_transform(S, draw) @ np.kron(A, B), left + right))
    ((matrix, leaves),) = queue
    matrix = matrix.reshape(S.m, *(lengths[k] for k in leaves))
    return matrix.transpose(0, *(1 + np.argsort(leaves))).reshape(S.m, -1)


def count_matrix(buckets, signs, m):
    return (np.arange(m)[:, None] == buckets.ravel()) * signs.ravel().astype(float)


def tensor_sketch(S):
    buckets, signs = drawn(lambda: S._hashes(np.float32))
    modes = [count_matrix(h, s, S.m) for h, s in zip(buckets, signs, strict=True)]
    return np.fft.ifft(row_kron([np.fft.fft(C, axis=0) for C in modes]), axis=0).real


def row_kron(matrices):
    return np.array([kron(rows) for rows in zip(*matrices, strict=True)])


def trp(S):
    rows = row_kron([A.astype(float) for A in drawn(lambda: S._factors(np.float64))])
    return sum(np.split(rows, S.repeats)) / math.sqrt(S.repeats * S.m)


def random_projection(S):
    rows = drawn(lambda: S._rows(np.arange(S.m), np.float64))
    return rows.reshape(S.m, -1) / math.sqrt(S.m)


def leverage_sampling(S):
    rows = np.ravel_multi_index(drawn(lambda: S._draw(np.float64)[0]), S.shape)
    p = kron([np.asarray(p, float) for p in S.probabilities])
    return np.eye(len(p))[rows] / np.sqrt(S.m * p[rows, None])


def exact_leverage_sampling(S):
    """For the factors that `cases.leverage` gives it."""
    A = functools.reduce(scipy.linalg.khatri_rao, [np.float64(normal(n, 2)) for n in S.shape])
    rows, p = np.ravel_multi_index(S.rows, S.shape), np.mean(scipy.linalg.orth(A) ** 2, axis=1)
    return np.eye(len(p))[rows] / np.sqrt(S.m * p[rows, None])


def pytree_sketch(S):
    """Each leaf's block, side by side."""

    def block(number, shape):
        key, lengths = jax.random.fold_in(S.key, number), leaves.padded_shape(shape)
        (signs, rows, _), turns = drawn(lambda: leaves._drawn(lengths, S.m, np.float64, key))
        sides = zip(signs, rows, leaves.matrix_shape(shape), strict=True)
        sampled = row_kron([(scipy.linalg.dft(len(s)) * s)[i, :n] for s, i, n in sides])
        unit = turns / np.abs(turns) * math.sqrt(2 / (len(turns) * S.m))
        z = np.einsum("ch,chn->hn", unit, sampled.reshape(*turns.shape, -1))
        return np.concatenate([z.real, z.imag])[: S.m]

    return np.hstack([block(*own) for own in enumerate(S.shapes) if math.prod(own[1])])


ORACLES = {
    "PytreeSketch": pytree_sketch,
    "KFJLT": lambda S: sampled_transform(S, S.shape),
    "KFJLTTree": kfjlt_tree,
    "FJLT": lambda S: sampled_transform(S, (math.prod(S.shape),)),
    "TRP": trp,
    "RandomProjection": random_projection,
    "TensorSketch": tensor_sketch,
    "CountSketch": lambda S: count_matrix(
        *drawn(lambda: random_hashes(S.key, S.shape, S.m, np.float32)), S.m
    ),
    "Modewise": lambda S: kron([matrix_of(mode) for mode in S._modes()]),
    "Chain": lambda S: matrix_of(S.second) @ matrix_of(S.first),
    "LeverageSampling": leverage_sampling,
    "ExactLeverageSampling": exact_leverage_sampling,
}


def matrix_of(S):
    """The `(m, N)` matrix that `S` should be, in double precision."""
    with jax.enable_x64(True):
        return ORACLES[type(S).__name__](S)
