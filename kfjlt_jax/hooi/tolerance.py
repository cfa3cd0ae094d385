"""The smallest core that meets a tolerance. Its shape depends on values, so this is on the host."""

import math
from collections.abc import Container

import jax
import numpy as np

from kfjlt_jax._jax.compiling import Quick
from kfjlt_jax.hooi.finder import Finder
from kfjlt_jax.hooi.model import PYTHAGORAS, canonical
from kfjlt_jax.hooi.result import TuckerFit
from kfjlt_jax.inputs.checks import check_fits
from kfjlt_jax.multilinear.coordinates import Bases
from kfjlt_jax.multilinear.modes import Shape, without

_FIRST_RANK = 12
# In roundings: the least tolerance, what an error from the residual may be off by, and what a
# squared error by Pythagoras may.
_LEAST_TOLERANCE, _DOUBT, _SQUARED_DOUBT = 32, 16, 64

_canonical = Quick(canonical)


def smallest(finder: Finder, tol: float, init: Bases) -> TuckerFit:
    """Double the ranks that fall short, until the wider model has a block that will do.

    The first ranks are those of `init`, if it has any bases.
    """
    shape, eps = finder.shape, float(np.finfo(finder.dtype).eps)
    if tol < (least := _LEAST_TOLERANCE * finder.resolution):
        raise ValueError(
            f"tol must be at least {least:.1g} for this tensor in {finder.dtype}, got {tol:g}: a "
            "smaller error is lost in rounding. Pass a larger tol, or float64 data with "
            "jax.config.update('jax_enable_x64', True)."
        )
    # Aim so low that rounding cannot carry the true error past `tol`.
    by_residual = 2 * tol**2 < PYTHAGORAS * eps
    aim = (tol - _DOUBT * finder.resolution) ** 2 if by_residual else tol**2 - _SQUARED_DOUBT * eps
    given = tuple(len(init[k]) if k in init else n for k, n in enumerate(shape))
    ranks = given if init else _usable(shape, [_first_rank(shape)] * len(shape))
    while True:
        model, init = _canonical(finder.search(ranks, (), init)), {}
        total, outside = map(float, jax.device_get((finder.total, finder.squared_error(model))))
        energy = np.square(np.abs(jax.device_get(model.core)), dtype=float)
        if outside > aim * total:
            # The guess at which modes lack may name only those that cannot grow.
            grown = _doubled(ranks, _lacking(energy, shape, aim * total), shape)
            grown = _doubled(ranks, range(len(shape)), shape) if grown == ranks else grown
        else:
            found = _least_block(energy, aim * total - outside, shape)
            # A rank that reaches into the spare directions may do better with more of them.
            short = [k for k, r in enumerate(found) if r > ranks[k] and not model.is_whole(k)]
            if (grown := _doubled(ranks, short, shape)) == ranks:
                return finder.truncated(found, model)
        if grown == ranks:
            raise ValueError(
                f"tol={tol:g} is too near the rounding error of this tensor's decomposition, "
                f"{math.sqrt(outside / total):.2g}. Pass a larger tol, or use float64."
            )
        check_fits((8, *grown), finder.dtype, f"The search for tol={tol:g}", "Pass a larger tol.")
        ranks = grown


def _first_rank(shape: Shape) -> int:
    """Less for a high order, where the core would be large."""
    return min(_FIRST_RANK, round(_FIRST_RANK ** (3 / len(shape))))


def _usable(shape: Shape, ranks: list[int]) -> Shape:
    """No mode has more directions than its length, or than the others' lengths allow."""
    return tuple(min(r, shape[k], math.prod(without(shape, k))) for k, r in enumerate(ranks))


def _doubled(ranks: Shape, modes: Container[int], shape: Shape) -> Shape:
    grown = _usable(shape, [2 * r if k in modes else r for k, r in enumerate(ranks)])
    return tuple(map(max, grown, ranks))


def _lacking(energy: np.ndarray, shape: Shape, allowed: float) -> list[int]:
    """The modes that may leave out much, if all their other directions were like their weakest."""
    left = [(n - energy.shape[k]) * energy.take(-1, k).sum() for k, n in enumerate(shape)]
    return [k for k, own in enumerate(left) if own >= min(max(left), allowed / len(shape))]


def _least_block(energy: np.ndarray, allowed: float, shape: Shape) -> Shape:
    """The leading block with the fewest entries that leaves out no more than is `allowed`."""
    # Outside a block is what passes it in one mode and in none before: sums that cannot cancel.
    lost, within = np.zeros(energy.shape), energy
    for mode in range(energy.ndim):
        slices = within.sum(tuple(range(mode + 1, energy.ndim)), keepdims=True)
        tails = np.flip(np.flip(slices, mode).cumsum(mode), mode)
        np.moveaxis(lost, mode, 0)[:-1] += np.moveaxis(tails, mode, 0)[1:]
        within = within.cumsum(mode)
    ranks = np.ix_(*(np.arange(1, p + 1) for p in energy.shape))
    sizes = np.where(lost <= allowed, math.prod(ranks), np.inf)
    factors = sum(r * n for r, n in zip(ranks, shape, strict=True))  # these break ties
    best = np.where(sizes == sizes.min(), factors, np.inf).argmin()
    return tuple(int(i) + 1 for i in np.unravel_index(best, energy.shape))
