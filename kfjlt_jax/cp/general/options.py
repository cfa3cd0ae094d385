"""Checks a loss and constraints, and plans the fit that they call for."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from kfjlt_jax.cp.general.blocks import Block, Blocks
from kfjlt_jax.cp.general.constraints.base import Constraint, Free, Projected
from kfjlt_jax.cp.general.constraints.nonnegative import Nonnegative, Positive
from kfjlt_jax.cp.general.constraints.orthogonal import Orthogonal
from kfjlt_jax.cp.general.constraints.unimodal import Unimodal
from kfjlt_jax.cp.general.losses import NAMED, Custom, Loss, PositiveCustom
from kfjlt_jax.cp.general.rounds import Plan
from kfjlt_jax.cp.general.sweep import NewtonSweep
from kfjlt_jax.cp.options import Options, Traits, as_modes, nonnegative_modes
from kfjlt_jax.cp.sweep.spares import MOST_SWEEPS, SPARES
from kfjlt_jax.inputs.checks import check_choice

CONSTRAINTS: dict[str, Constraint] = {
    "nonnegative": Nonnegative(),
    "unimodal": Unimodal(),
    "orthogonal": Orthogonal(),
}
# The share of the misfit that may be left to gain, on a small tensor and on a large one.
_PATIENT, _BRISK = 1e-5, 2e-3
# Later starts of a least-squares fit meet their constraints so soon, or they would all be alike.
_FEW_SWEEPS = 3


@dataclasses.dataclass(frozen=True)
class Rules:
    """A loss, each mode's constraint, and the modes that share a factor."""

    loss: Loss
    constraints: tuple[Constraint, ...]
    symmetric: tuple[int, ...]

    @property
    def nonnegative(self) -> tuple[int, ...]:
        return tuple(k for k, own in enumerate(self.constraints) if own.nonnegative)

    @property
    def only_signs(self) -> bool:
        """Whether the ordinary sweeps can keep these constraints."""
        return not self.symmetric and set(self.constraints) <= {Free(), Nonnegative()}

    @property
    def turns_freely(self) -> bool:
        """Whether the two factors of a matrix could be rotated against each other."""
        return set(self.constraints) == {Free()}

    def blocks(self, free: tuple[int, ...]) -> Blocks:
        if 0 < len(set(self.symmetric) - set(free)) < len(self.symmetric):
            raise ValueError(
                f"fixed_modes keeps only some of the symmetric modes {self.symmetric}, which share "
                "one factor. Fix all of them, or none."
            )
        groups = dict.fromkeys(self.symmetric if k in self.symmetric else (k,) for k in free)
        return tuple(Block(modes, self.constraints[modes[0]]) for modes in groups)

    def loosened(self) -> "Rules":
        signed = Positive() if self.loss.positive else Nonnegative()
        kinds = tuple(signed if own.nonnegative else Free() for own in self.constraints)
        return Rules(self.loss, kinds, ())


def checked_rules(
    traits: Traits,
    rank: int,
    dtype: Any,
    *,
    loss: Any,
    nonnegative: Any,
    constraints: Any,
    symmetric: Any,
) -> Rules:
    order = len(traits.shape)
    named = _by_mode(constraints, traits.shape, rank, dtype)
    loss, bounded = _as_loss(loss, dtype), nonnegative_modes(nonnegative, order)
    for mode in range(order) if loss.positive else bounded:
        own = named.setdefault(mode, Nonnegative())
        if not own.nonnegative and not (loss.positive and isinstance(own, Projected)):
            why = "this loss" if loss.positive else "nonnegative"
            raise ValueError(
                f"Mode {mode} has a constraint, and {why} makes it nonnegative too. A mode takes "
                "one set: pass 'unimodal', or a function that projects on nonnegative factors."
            )
    symmetric = _symmetric(symmetric, traits.shape, named)
    kinds = tuple(named.get(mode, Free()) for mode in range(order))
    if isinstance(loss, Custom) and all(own.nonnegative for own in kinds):
        loss = PositiveCustom(loss.f)
    if loss.positive:
        kinds = tuple(Positive() if own == Nonnegative() else own for own in kinds)
    return Rules(loss, kinds, symmetric)


def _check_function(f: Callable[..., Any], name: str, count: int, like: Any) -> None:
    """`f` must map `count` arrays `like` this to one more, and be a constant of a program."""
    traced, result = jax.make_jaxpr(f, return_shape=True)(*[like] * count)
    if getattr(result, "shape", None) != like.shape or result.dtype.kind == "c":
        raise ValueError(
            f"{name} must give one real array of the shape that it was given, {like.shape}, got "
            f"{result}. Do not sum or reshape it."
        )
    if any(isinstance(x, jax.core.Tracer) for x in traced.consts):
        raise TypeError(
            f"{name} uses a traced value from outside it, which a fit cannot follow. Use constants "
            "in it, and pass what varies as X, entry_weights or l2."
        )


def _as_loss(loss: Any, dtype: Any) -> Loss:
    if not callable(loss):
        return NAMED[check_choice(loss, "loss", NAMED)]
    _check_function(loss, "The function loss(x, m)", 2, jax.ShapeDtypeStruct((2, 3), dtype))
    return Custom(loss)


def _by_mode(given: Any, shape: tuple[int, ...], rank: int, dtype: Any) -> dict[int, Constraint]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"constraints must map modes to their constraints, got {given!r}. Pass a dict such as "
            "{1: 'unimodal'}."
        )
    found: dict[int, Constraint] = {}
    for name, kind in (given or {}).items():
        for mode in as_modes(name, "constraints", len(shape)):
            if mode in found:
                raise ValueError(f"constraints names mode {mode} twice. Give it one constraint.")
            if callable(kind):
                like = jax.ShapeDtypeStruct((shape[mode], rank), dtype)
                _check_function(kind, f"The projection of mode {mode}", 1, like)
                found[mode] = Projected(kind)
                continue
            found[mode] = CONSTRAINTS[check_choice(kind, "A constraint", CONSTRAINTS)]
            if found[mode] == Orthogonal() and rank > shape[mode]:
                raise ValueError(
                    f"Mode {mode} has length {shape[mode]}, too short for {rank} orthogonal "
                    "columns. Lower the rank, or constrain another mode."
                )
    return found


def _symmetric(given: Any, shape: tuple[int, ...], named: dict[int, Constraint]) -> tuple[int, ...]:
    """The modes that share a factor. They come to share the constraint that any is `named` with."""
    if isinstance(given, bool | np.bool_):
        given = range(len(shape) * bool(given))
    modes = as_modes(given, "symmetric", len(shape))
    if len(modes) == 1 or len({shape[k] for k in modes}) > 1:
        raise ValueError(
            f"symmetric must list two or more modes of one length, got {modes} of a tensor of "
            f"shape {shape}. Pass the modes that share a factor, such as (0, 1)."
        )
    kinds = {named[k] for k in modes if k in named}
    if kinds == {Nonnegative(), Unimodal()}:
        kinds = {Unimodal()}
    if len(kinds) > 1:
        raise ValueError(
            f"The symmetric modes {modes} share one factor, but have different constraints. Give "
            "one of them a constraint, and all get it."
        )
    named.update({k: kind for kind in kinds for k in modes})
    return modes


def make_plan(traits: Traits, rules: Rules, options: Options, from_fit: bool) -> Plan:
    """`from_fit` says that the first start is an ordinary fit, which has had the search."""
    free, loose_sweeps = options.modes.free, _FEW_SWEEPS if from_fit else MOST_SWEEPS
    remaining = _PATIENT if traits.small else _BRISK
    return Plan(
        rank=options.rank,
        loose=NewtonSweep(rules.loosened().blocks(free), remaining, None, shrinking=not from_fit),
        loose_sweeps=min(loose_sweeps, options.max_sweeps // 2),
        spares=SPARES if options.search and not from_fit else 0,
        strict=NewtonSweep(rules.blocks(free), remaining, options.tol),
        max_sweeps=options.max_sweeps,
        starts=options.n_starts,
        show_progress=options.progress,
    )
