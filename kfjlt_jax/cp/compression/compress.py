"""`compress`: checks its arguments, and adds up the blocks."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from kfjlt_jax._jax.bounded import bounded_jit
from kfjlt_jax._jax.placement import is_sharded
from kfjlt_jax._jax.promotion import promoting
from kfjlt_jax.cp.compression.block import compress_block
from kfjlt_jax.cp.compression.compressed import Compressed
from kfjlt_jax.inputs.arrays import Underflow, on_device, unmasked, working_dtype
from kfjlt_jax.inputs.checks import (
    as_flag,
    as_key,
    as_shape,
    as_size,
    check_fits,
    check_tensor_shape,
    known_false,
)
from kfjlt_jax.inputs.containers import unwrap
from kfjlt_jax.inputs.reading import block_slices, has_blocks, release_pages


def compress(
    key: jax.Array,
    X: Any,
    m: int,
    *,
    shape: Sequence[int] | None = None,
    offset: Any = None,
    max_memory: int | None = None,
    progress: bool = False,
) -> Compressed:
    """Sketch every mode's fibres with `m` KFJLT rows, in one pass: m · Σ n_k numbers in all.

    `cp_als` accepts the result in place of `X`. Take 200 to 400 rows for each component, for
    an error within about 2% of exact ALS.

    >>> import jax, jax.numpy as jnp
    >>> key, X = jax.random.key(0), jnp.ones((6, 5, 4))
    >>> sum(compress(key, X[i : i + 3], 40, shape=X.shape, offset=(i, 0, 0)) for i in (0, 3))
    Compressed(shape=(6, 5, 4), m=40, dtype=float32)

    Args:
        key: A PRNG key. Results add only if they were made with the same one.
        X: The tensor, or one block of it. A memmap, HDF5 or Zarr array is read block by block.
        m: Rows for each mode.
        shape: The whole tensor's shape, if `X` is a block.
        offset: Where the block starts in each mode.
        max_memory: Bytes to work in while reading, 1 GiB by default, beside the result itself.
        progress: Whether to show a progress bar while reading.
    """
    key, m, progress = as_key(key), as_size(m, "m"), as_flag(progress, "progress")
    max_memory = None if max_memory is None else as_size(max_memory, "max_memory")
    source = unwrap(X, "X")
    if not has_blocks(source):
        source = unmasked(source, "X")
    check_tensor_shape(tuple(source.shape))
    whole, start = _placement(tuple(source.shape), shape, offset)
    dtype = working_dtype(source.dtype)
    check_fits((m, sum(whole)), dtype, "The compressed tensor", "Lower m.")

    def part(block: Any, start: Any) -> Compressed:
        block = on_device(block, "X", whole=False)
        result = compress_block(key, block, jax.device_put(start), whole, m, is_sharded(block))
        # This also waits for the block, so that the reader cannot run ahead of the budget.
        if known_false(_is_finite(result)):
            raise ValueError(
                f"X holds NaN or infinity in the block at {tuple(np.asarray(start).tolist())}. "
                "Compressing cannot leave entries out: fill them, or use cp_als with mask=."
            )
        return result

    if isinstance(source, jax.Array):
        return part(source, start)
    total: Any = 0
    underflow = Underflow(dtype, "X")
    for cut in tqdm(
        block_slices(source, max_memory), "compress", unit="block", disable=not progress
    ):
        underflow.note(block := unmasked(source[cut], "X"))
        total += part(block, start + np.array([s.start for s in cut], np.int32))
        release_pages(source)
    if whole == tuple(source.shape):  # a caller's block may be the faint edge of its tensor
        underflow.check()
    return total


@bounded_jit
def _is_finite(tensor: Compressed) -> jax.Array:
    return jnp.stack([jnp.isfinite(fibres).all() for fibres in tensor._fibres]).all()


def _placement(block: tuple[int, ...], shape: Any, offset: Any) -> tuple[tuple[int, ...], Any]:
    """The whole tensor's shape, and the block's start in it."""
    if shape is None and offset is None:
        shape, offset = block, (0,) * len(block)
    if shape is None or offset is None:
        raise ValueError(
            "A block needs both shape= and offset=, and got only one. Pass the whole tensor's "
            "shape, and the block's first index in each mode."
        )
    whole = as_shape(shape)
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(offset))
    start: Any = (
        promoting(jnp.asarray)(offset, jnp.int32)
        if traced
        else np.array(as_shape(jax.device_get(offset), "offset", 0))
    )
    if len(whole) != len(block) or start.shape != (len(block),):
        raise ValueError(
            f"shape and offset must have one entry for each of the block's {len(block)} modes, "
            f"got {len(whole)} and {start.size}. Keep modes of length 1 in the block: X[i : i + 1]."
        )
    if max(whole) >= 2**31:
        raise ValueError(f"Each mode must be shorter than 2³¹, got {whole}. Split the long mode.")
    if np.any(np.add(block, 0 if traced else start) > whole):
        raise ValueError(
            f"A block of shape {block} at offset {offset} does not fit in a tensor of shape "
            f"{whole}. Check offset= and shape=."
        )
    return whole, start.astype(np.int32)
