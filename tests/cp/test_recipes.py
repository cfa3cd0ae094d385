"""Every recipe, as a table. Nothing here is compiled."""

import inspect

import jax
import numpy as np
import pytest

import kfjlt_jax as kf
from kfjlt_jax.cp.inputs import checked_call
from kfjlt_jax.cp.recipes import make_plan
from tests.cp.reference import KEY

DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(kf.cp_als).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
    and name not in ("loss", "entry_weights", "constraints", "symmetric")
}
SMALL, LARGE = (30, 30, 30), (145, 145, 200)
START = {"init": (None, [np.ones((n, 4), np.float32) for n in SMALL])}


def plan_of(shape, rank, kind="dense", **options):
    plans = []

    def trace(X):
        data, mask = X, (X > 0 if kind == "masked" else None)
        if kind in ("sparse", "stored"):
            data = kf.Sparse(np.zeros((1, 3), np.int32), X[0, 0, :1], (10**4,) * 3)
            mask = "stored" if kind == "stored" else None
        data = kf.compress(KEY, X, 200) if kind == "compressed" else data
        traits, checked, _ = checked_call(KEY, data, rank, **DEFAULTS | options | {"mask": mask})
        plans.append(make_plan(traits, checked))

    jax.eval_shape(trace, jax.ShapeDtypeStruct(shape, np.float32))
    return plans[0]


def named(stage):
    name = getattr(stage, "__name__", type(stage).__name__)
    inner = getattr(stage, "stages", None) or ([stage.run] if "Round" in name else [])
    inner = [stage.rounds] if name == "Resigned" else inner
    return f"{name}({' '.join(map(named, inner))})" if inner else name


# fmt: off
RECIPES = [
    (SMALL, 4, {}, "exact", "LeadingStart Rounds(Sweeps)"),
    (SMALL, 4, START, "exact", "GivenStart Rounds(Sweeps)"),
    (SMALL, 4, {"search": False}, "exact", "LeadingStart Sweeps"),
    (SMALL, 4, {"kind": "masked"}, "exact", "BestOf(LeadingStart Resigned(Rounds(Sweeps)))"),
    (SMALL, 4, {"kind": "masked", "nonnegative": True}, "exact",
        "BestOf(LeadingStart Rounds(Sweeps))"),
    (SMALL, 4, {"kind": "sparse"}, "exact", "LeadingStart Rounds(Sweeps)"),
    (SMALL, 4, {"kind": "stored"}, "exact", "BestOf(LeadingStart Resigned(Rounds(Sweeps)))"),
    (SMALL, 4, {"kind": "compressed"}, "kfjlt", "LeadingStart Sweeps unmix Polish"),
    (LARGE, 20, {}, "kfjlt", "LeadingStart OneRound(Sweeps) Core unmix Rounds(Polish)"),
    (LARGE, 20, {"search": False}, "kfjlt", "LeadingStart Sweeps Core unmix Polish"),
    (LARGE, 20, {"polish": 2}, "kfjlt", "LeadingStart Sweeps unmix Polish"),
    (LARGE, 20, {"sketch": "exact"}, "exact", "LeadingStart Rounds(Sweeps)"),
    (LARGE, 20, {"gradient": "implicit"}, "kfjlt", "LeadingStart AtFixedPoint unmix Polish"),
    (LARGE, 100, {}, "exact", "LeadingStart Rounds(Sweeps) Tail"),
    (LARGE, 8, {"kind": "masked"}, "leverage",
        "LeadingStart OneRound(Sweeps) FilledCore unmix Resigned(Rounds(Polish))"),
]
# fmt: on


@pytest.mark.parametrize(("shape", "rank", "options", "sketch", "stages"), RECIPES)
def test_recipes(shape, rank, options, sketch, stages):
    plan = plan_of(shape, rank, **options)
    assert (plan.sketch, " ".join(map(named, plan.stages))) == (sketch, stages)


@pytest.mark.parametrize(
    ("options", "searches", "optimum"),
    [
        ({}, True, True),
        ({"max_sweeps": 31}, True, True),
        ({"max_sweeps": 30}, False, False),
        ({"tol": 0}, False, False),
        ({"polish": 1}, False, True),
        (START | {"fixed_modes": [0]}, False, True),
        ({"gradient": "unrolled"}, False, False),
        ({"max_sweeps": 30, "gradient": "optimum"}, False, True),
        ({"max_sweeps": 30, "search": True}, True, True),
        ({"search": False}, False, True),
    ],
)
def test_the_defaults_of_the_search_and_the_derivative(options, searches, optimum):
    plan = plan_of(SMALL, 4, **options)
    found = any("Round" in named(stage) for stage in plan.stages)
    assert (found, plan.differentiate_optimum) == (searches, optimum)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": True, "gradient": "unrolled"}, "gradient='optimum'"),
        ({"search": True, "gradient": "implicit"}, "gradient='optimum'"),
        (START | {"search": True, "fixed_modes": [0]}, "fixed_modes"),
        ({"search": True, "kind": "compressed"}, "compressed"),
        ({"gradient": "optimum", "kind": "compressed"}, "compressed"),
    ],
)
def test_what_cannot_be_combined_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        plan_of(SMALL, 4, **options)
