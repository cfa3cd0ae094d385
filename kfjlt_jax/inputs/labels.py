"""Lines a labelled mask up with a labelled tensor: by name, never by position."""

from typing import Any

from kfjlt_jax.inputs.containers import is_pandas, is_xarray


def aligned(mask: Any, X: Any) -> Any:
    """`mask` with the modes of `X` in their order, and its labels too, where both have them."""
    if is_xarray(mask) and is_xarray(X):
        return _by_dimension(mask, X)
    if is_pandas(mask) and is_pandas(X) and X.ndim == 2:
        return _by_label(mask, X)
    return mask


def _by_dimension(mask: Any, X: Any) -> Any:
    if not set(mask.dims) <= set(X.dims):
        raise ValueError(
            f"The dimensions of mask must be among those of X, {X.dims}, got {mask.dims}. "
            "Rename them, or pass mask.values to match by position."
        )
    for dim in mask.dims:
        given, needed = (getattr(x, "indexes", {}).get(dim) for x in (mask, X))
        if given is None or needed is None or given.equals(needed):
            continue
        if not _covers(given, needed):
            raise ValueError(
                f"mask must have each of the labels that X has along {dim!r}, once. Pass "
                "mask.reindex_like(X, fill_value=False), or mask.values to match by position."
            )
        mask = mask.isel({dim: given.get_indexer(needed)})
    variable = getattr(mask, "variable", mask)
    return variable.set_dims(X.dims)


def _by_label(mask: Any, X: Any) -> Any:
    """A frame's axes have no names, and often no labels of their own: then position decides."""
    if mask.ndim == 1 and _covers(mask.index, X.index) and not _covers(mask.index, X.columns):
        mask = mask.to_frame()
        return mask.take(mask.index.get_indexer(X.index))
    for axis, (given, needed) in enumerate(zip(mask.axes, X.axes[-mask.ndim :], strict=True)):
        if len(given) == len(needed) and _covers(given, needed):
            mask = mask.take(given.get_indexer(needed), axis=axis)
    return mask


def _covers(given: Any, needed: Any) -> bool:
    return given.is_unique and bool((given.get_indexer(needed) >= 0).all())
