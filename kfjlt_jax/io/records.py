"""Each object as a JSON description that names its arrays.

The names here are the stored format, and outlive any change to the classes.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from kfjlt_jax.cp.compression.compressed import Compressed
from kfjlt_jax.cp.result import Fit, FitWithLoss
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.inputs.arrays import as_array
from kfjlt_jax.io.outlines import from_outline, outline
from kfjlt_jax.sketches.base import Sketch
from kfjlt_jax.sketches.chain import Chain, chain
from kfjlt_jax.sketches.fourier import FJLT, KFJLT, fjlt, kfjlt
from kfjlt_jax.sketches.hashing import CountSketch, TensorSketch, count_sketch, tensor_sketch
from kfjlt_jax.sketches.leverage import ExactLeverageSampling, LeverageSampling
from kfjlt_jax.sketches.modewise import Modewise, modewise
from kfjlt_jax.sketches.projection import TRP, RandomProjection, random_projection, trp
from kfjlt_jax.sketches.tree import KFJLTTree, kfjlt_tree
from kfjlt_jax.sketches.trees import PytreeSketch, pytree_sketch
from kfjlt_jax.sparse import Sparse, as_sparse
from kfjlt_jax.structured import CP, Kron, Tucker, host_arrays

Record = dict[str, Any]

# For each kind of sketch: its class, its maker, and the maker's options.
_SKETCHES: dict[str, tuple[type, Any, tuple[str, ...]]] = {
    "kfjlt": (KFJLT, kfjlt, ("transform", "replace")),
    "kfjlt_tree": (KFJLTTree, kfjlt_tree, ("transform",)),
    "fjlt": (FJLT, fjlt, ("transform", "replace")),
    "trp": (TRP, trp, ("dist", "repeats")),
    "tensor_sketch": (TensorSketch, tensor_sketch, ()),
    "count_sketch": (CountSketch, count_sketch, ()),
    "random_projection": (RandomProjection, random_projection, ("dist",)),
    "modewise": (Modewise, modewise, ("kind",)),
    "leverage_sampling": (LeverageSampling, None, ()),
}
# The types that came after format 1, with the first format that has each.
_SINCE = {
    "sparse": 2,
    "exact_leverage_sampling": 2,
    "kfjlt_tree": 2,
    "tucker": 3,
    "tucker_fit": 3,
    "pytree_sketch": 4,
}
_PARTIAL_SINCE = 4  # a Tucker model with None for a factor
_FIT_ARRAYS = ("rel_error", "n_sweeps", "history", "status")
# Far above the rounding between backends, and far below the effect of one changed draw.
_FINGERPRINT_TOLERANCE = 1e-3


class ChangedOperatorError(ValueError):
    """The saved key no longer gives the saved sketch."""


def _chirps(shape: tuple[int, ...]) -> list[jax.Array]:
    """The factors of a fixed vector that has no zeros and no pattern."""
    chirps = [np.cos(k + np.arange(1, n + 1) ** 1.5) for k, n in enumerate(shape)]
    return [as_array(np.float32(x / np.linalg.norm(x))) for x in chirps]


def _fingerprint(sketch: Sketch) -> np.ndarray:
    if isinstance(sketch, PytreeSketch):
        leaves = [
            CP(None, [x[:, None] for x in _chirps(own)]) if own and all(own) else np.ones(own, "f")
            for own in sketch.shapes
        ]
        image = sketch(jax.tree.unflatten(sketch.structure, leaves))
    else:
        image = sketch(Kron(_chirps(sketch.in_shape)))
    return np.concatenate([np.ravel(part) for part in jax.device_get(jax.tree.leaves(image))])


def oldest_format(record: Record) -> int:
    """The first format that has every type in `record`. Older releases read no later one."""
    parts = [oldest_format(part) for part in record.values() if isinstance(part, dict)]
    parts += [_PARTIAL_SINCE] * (None in record.get("factors", ()))
    return max([_SINCE.get(record.get("type", ""), 1), *parts])


def encode(obj: Any) -> tuple[Record, dict[str, np.ndarray]]:
    """The description of `obj`, and the arrays that it names."""
    arrays: dict[str, np.ndarray] = {}

    def put(x: Any) -> Any:
        if x is None:
            return None
        if isinstance(x, tuple):
            return [put(part) for part in x]
        array = np.asarray(jax.device_get(x))
        if array.dtype.kind not in "biufc":  # such as bfloat16, which NumPy cannot read back
            array = array.astype(np.float32)
        arrays[name := f"array{len(arrays)}"] = array
        return name

    def describe(obj: Any) -> Record:
        if isinstance(obj, CP):
            weights, factors = host_arrays(obj)
            return {"type": "cp", "weights": put(weights), "factors": put(tuple(factors))}
        if isinstance(obj, Fit):
            fields = {name: put(getattr(obj, name)) for name in _FIT_ARRAYS}
            if isinstance(obj, FitWithLoss):
                fields["loss"] = put(obj.loss)
            elif not isinstance(obj.loss, float):
                fields["squared_error"] = put(obj.loss)
            return {"type": "fit", "cp": describe(obj.cp), "sketch": obj.sketch, **fields}
        if isinstance(obj, Tucker):
            core, factors = host_arrays(obj)
            return {"type": "tucker", "core": put(core), "factors": put(tuple(factors))}
        if isinstance(obj, TuckerFit):
            model = describe(obj.tucker)
            return {"type": "tucker_fit", "tucker": model, "rel_error": put(obj.rel_error)}
        if isinstance(obj, Compressed):
            parts = put((obj._signs, obj._frequencies, obj._fibres))
            fields = dict(zip(("signs", "frequencies", "fibres"), parts, strict=True))
            return {"type": "compressed", "m": obj.m, "complex": obj.dtype.kind == "c", **fields}
        if isinstance(obj, Chain):
            return {"type": "chain", "first": describe(obj.first), "second": describe(obj.second)}
        if isinstance(obj, ExactLeverageSampling):
            draws = {"rows": put(obj.rows), "chances": put(obj.chances)}
            return {"type": "exact_leverage_sampling", **describe_sketch(obj, ()), **draws}
        if isinstance(obj, PytreeSketch):
            tree = {"outline": outline(obj.structure), "shapes": obj.shapes}
            return {"type": "pytree_sketch", **describe_sketch(obj, ()), **tree}
        if (sparse := _as_stored(obj)) is not None:
            entries = {"indices": put(sparse.indices), "values": put(sparse.values)}
            return {"type": "sparse", "shape": sparse.shape, **entries}
        for name, (cls, _, options) in _SKETCHES.items():
            if type(obj) is cls:
                return {"type": name, **describe_sketch(obj, options)}
        raise TypeError(
            "save takes a sketch, a CP, a Tucker, a fit of either, a Compressed or a sparse "
            f"tensor, got a {type(obj).__name__}. The path comes first; save plain arrays with "
            "numpy.save."
        )

    def describe_sketch(sketch: Any, options: tuple[str, ...]) -> Record:
        if sketch.key.ndim:
            raise ValueError("Cannot save a batch of sketches made by vmap. Save them one by one.")
        return {
            "key": put(jax.random.key_data(sketch.key)),
            "generator": str(jax.random.key_impl(sketch.key)),
            "shape": sketch.in_shape,
            "m": sketch.m,
            "options": {name: getattr(sketch, name) for name in options},
            "probabilities": put(getattr(sketch, "probabilities", None)),
            "fingerprint": put(_fingerprint(sketch)),
            "jax": jax.__version__,
            "threefry_partitionable": jax.config.values.get("jax_threefry_partitionable"),
        }

    return describe(obj), arrays


def _as_stored(obj: Any) -> Sparse | None:
    """Any sparse container, with no digits lost to the x64 setting."""
    if isinstance(obj, Sparse) and np.ndim(obj.values) > 1:
        raise ValueError("Cannot save a batch of tensors made by vmap. Save them one by one.")
    with jax.enable_x64(True):
        return as_sparse(obj, "obj")


def decode(record: Record, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `encode`."""

    def get(name: Any) -> Any:
        if isinstance(name, list):
            return tuple(map(get, name))
        return None if name is None else _on_device(arrays[name])

    kind = record["type"]
    if kind == "cp":
        return CP(get(record["weights"]), get(record["factors"]))
    if kind == "fit":
        fields = {name: get(record[name]) for name in _FIT_ARRAYS}
        if loss := record.get("loss") or record.get("squared_error"):
            fields["loss"] = get(loss)
        cls = FitWithLoss if "loss" in record else Fit
        return cls(cp=decode(record["cp"], arrays), sketch=record["sketch"], **fields)
    if kind == "tucker":
        return Tucker(get(record["core"]), get(record["factors"]))
    if kind == "tucker_fit":
        return TuckerFit(decode(record["tucker"], arrays), get(record["rel_error"]))
    if kind == "compressed":
        signs, frequencies, fibres = get([record["signs"], record["frequencies"], record["fibres"]])
        dtype = (fibres if record["complex"] else signs)[0].dtype
        shape = tuple(s.shape[-1] for s in signs)
        return Compressed(signs, frequencies, fibres, shape, record["m"], dtype)
    if kind == "sparse":
        indices, values = arrays[record["indices"]], get(record["values"])
        return Sparse(indices, values, record["shape"])
    if kind == "chain":
        return chain(decode(record["first"], arrays), decode(record["second"], arrays))
    key = jax.random.wrap_key_data(get(record["key"]), impl=record["generator"])
    shape = tuple(record["shape"])
    sketch: Sketch
    if kind == "exact_leverage_sampling":
        draws = get([record["rows"], record["chances"]])
        sketch = ExactLeverageSampling(key, shape, record["m"], *draws)
    elif kind == "pytree_sketch":
        structure = jax.tree.structure(from_outline(record["outline"]))
        like = [jax.ShapeDtypeStruct(own, np.float32) for own in record["shapes"]]
        sketch = pytree_sketch(key, jax.tree.unflatten(structure, like), record["m"])
    elif kind == "leverage_sampling":
        sketch = LeverageSampling(key, shape, record["m"], get(record["probabilities"]))
    else:
        sketch = _SKETCHES[kind][1](key, shape, record["m"], **record["options"])
    _check_same_operator(sketch, arrays[record["fingerprint"]], record)
    return sketch


def _on_device(array: np.ndarray) -> jax.Array:
    result = jax.device_put(array)
    if result.dtype.itemsize < array.dtype.itemsize and array.dtype.kind in "fc":
        warnings.warn(
            f"The file holds {array.dtype}, which was loaded as {result.dtype}. To keep it, call "
            "jax.config.update('jax_enable_x64', True) first.",
            stacklevel=2,
        )
    return result


def _check_same_operator(sketch: Sketch, saved: np.ndarray, record: Record) -> None:
    if np.abs(_fingerprint(sketch) - saved).max() <= _FINGERPRINT_TOLERANCE * np.abs(saved).max():
        return
    raise ChangedOperatorError(
        "The saved key now gives a different sketch, because JAX's random streams have changed. "
        f"It was saved under JAX {record['jax']} with jax_threefry_partitionable="
        f"{record['threefry_partitionable']}, and this is JAX {jax.__version__} with "
        f"{jax.config.values.get('jax_threefry_partitionable')}. Load it as it was saved."
    )
