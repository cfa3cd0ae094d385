"""One block's share of each mode's KFJLT.

A row of the KFJLT is a product of one signed Fourier wave for each mode. Along a mode that the
block nearly spans, an FFT gives every wave at once. Along the others, each row's own wave is
applied to the block's few indices.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.keys import for_each_key
from kfjlt_jax._jax.placement import on_auto_axes
from kfjlt_jax._jax.promotion import times
from kfjlt_jax._jax.steps import in_steps, map_in_steps
from kfjlt_jax.cp import draws
from kfjlt_jax.cp.compression.compressed import Compressed
from kfjlt_jax.inputs.arrays import real_dtype
from kfjlt_jax.multilinear.modes import without
from kfjlt_jax.multilinear.products import contract_others, outer_rows
from kfjlt_jax.transforms.fast import sample_dft, signed_entries

_WORKING_ENTRIES = 2**20  # the size of a CPU's intermediates, where the shapes allow
_FFT_AXES = 3  # the most that XLA transforms at once
# An entry costs this many times less in a matrix product than in an FFT pass or a gather.
_PRODUCT_SPEED = 100


def _waves(signs: jax.Array, frequencies: jax.Array, start: jax.Array, size: int) -> jax.Array:
    """The signed DFT matrix at these frequencies, and at `size` indices from `start`."""
    indices = start + jnp.arange(size, dtype=start.dtype)
    return signed_entries("dft", signs, frequencies[:, None], indices[None])


def _fft_modes(block: Sequence[int], shape: Sequence[int], mode: int, count: int) -> list[int]:
    """The modes along which an FFT is cheaper than each row's own wave."""
    others = without(range(len(shape)), mode)
    fullest = sorted(others, key=lambda k: (block[k] / shape[k], block[k]), reverse=True)

    def cost(number: int) -> float:
        rest = math.prod(block[k] for k in fullest[number:])
        if not number:
            return count * rest * (1 / _PRODUCT_SPEED + 1 / block[mode])
        return rest * (number * math.prod(shape[k] for k in fullest[:number]) + count)

    return sorted(fullest[: min(range(min(len(fullest), _FFT_AXES) + 1), key=cost)])


def _by_products(block: jax.Array, waves: list[jax.Array], mode: int) -> jax.Array:
    """Contract every other mode at once, so that a sharded block exchanges only the result."""

    def rows(waves: list[jax.Array]) -> jax.Array:
        outer = outer_rows(waves)
        if jnp.iscomplexobj(block):
            return contract_others(outer, block, mode)
        parts = contract_others(jnp.vstack([outer.real, outer.imag]), block, mode)
        return lax.complex(*jnp.split(parts, 2))

    # Enough rows to keep the product efficient, and few enough to take less room than the block.
    size, width = block.shape[mode], block.size // block.shape[mode]
    return map_in_steps(rows, waves, width, max(_WORKING_ENTRIES, min(size // 8, 32) * width))


def _mode_rows(
    block: jax.Array,
    offset: jax.Array,
    signs: Sequence[jax.Array],
    frequencies: dict[int, jax.Array],
    mode: int,
    sharded: bool,
) -> jax.Array:
    """The block's sketched fibres along `mode`: `(count, block.shape[mode])`."""
    shape, count = [len(s) for s in signs], len(next(iter(frequencies.values())))
    spectral = [] if sharded else _fft_modes(block.shape, shape, mode, count)
    rest = [k for k in frequencies if k not in spectral]
    waves = [_waves(signs[k], frequencies[k], offset[k], block.shape[k]) for k in rest]
    if not spectral:
        return _by_products(block, waves, mode)
    sizes, picks = [shape[k] for k in spectral], [frequencies[k] for k in spectral]
    flips = outer_rows([signs[k][None] for k in spectral])[0]
    weights = outer_rows(waves).reshape(count, -1).T if waves else jnp.ones((1, 1), signs[0].dtype)

    def one_slice(part: jax.Array) -> jax.Array:
        if list(part.shape[1:]) != sizes:
            starts = [jnp.zeros_like(offset[0]), *(offset[k] for k in spectral)]
            part = lax.dynamic_update_slice(
                jnp.zeros((len(part), *sizes), part.dtype), part, starts
            )
        return jnp.sum(times(sample_dft(times(part, flips), picks), weights), axis=0)

    slices = block.transpose(mode, *rest, *spectral)
    slices = slices.reshape(len(slices), -1, *slices.shape[1 + len(rest) :])

    def run(steps: int) -> jax.Array:
        # A divisor, because mapping over a remainder would copy the block.
        step = max(s for s in range(1, -(-len(slices) // steps) + 1) if len(slices) % s == 0)
        return lax.map(one_slice, slices, batch_size=step).T

    width = slices.shape[1] * max(math.prod(sizes), count)
    return in_steps(run, len(slices), width, _WORKING_ENTRIES)


@functools.partial(bounded_jit, static_argnames=("shape", "m", "sharded"))
def compress_block(
    key: jax.Array,
    block: jax.Array,
    offset: jax.Array,
    shape: tuple[int, ...],
    m: int,
    sharded: bool,
) -> Compressed:
    """The compression of a tensor of `shape` that is zero outside `block`."""

    def compress(key: jax.Array, block: jax.Array, offset: jax.Array) -> Compressed:
        seed, order = for_each_key(draws.seed_from, key), len(shape)
        signs = draws.signs(seed, shape, real_dtype(block.dtype))
        count = m if jnp.iscomplexobj(block) else (m + 1) // 2
        bits = draws.bits(seed, draws.Stream.KEPT, (order, order, count))
        drawn = (bits % np.array(shape, np.uint32)[None, :, None]).astype(jnp.int32)
        # A traced offset cannot be checked, and JAX would silently move the block back inside.
        inside = jnp.all(
            (offset >= 0) & (offset <= np.subtract(shape, block.shape, dtype=np.int32))
        )
        fibres = []
        for mode in range(order):
            frequencies = {k: drawn[mode, k] for k in without(range(order), mode)}
            rows = _mode_rows(block, offset, signs, frequencies, mode, sharded)
            whole = jnp.zeros((count, shape[mode]), rows.dtype)
            whole = lax.dynamic_update_slice_in_dim(whole, rows, offset[mode], axis=1)
            fibres.append(jnp.where(inside, whole, jnp.nan))
        kept = tuple(tuple(without(list(drawn[mode]), mode)) for mode in range(order))
        return Compressed(signs, kept, tuple(fibres), shape, m, block.dtype)

    return on_auto_axes(compress, key, block, offset)
