"""Kronecker-structured sketches and sketched CP decomposition in JAX.

The names in `__all__` are the public API. The modules they come from are not.
"""

from kfjlt_jax import bounds
from kfjlt_jax.cp.als import cp_als
from kfjlt_jax.cp.compression.compress import compress
from kfjlt_jax.cp.compression.compressed import Compressed
from kfjlt_jax.cp.diagnostics import align, core_consistency, factor_match_score
from kfjlt_jax.cp.influence import influence
from kfjlt_jax.cp.ranks.result import RankScan
from kfjlt_jax.cp.ranks.scan import rank_scan
from kfjlt_jax.cp.result import Fit, Status
from kfjlt_jax.cp.stepwise import ALSState, cp_als_init, cp_als_sweep
from kfjlt_jax.gradients.grad import factored_grad
from kfjlt_jax.hooi.tucker import tucker
from kfjlt_jax.io.files import load, save
from kfjlt_jax.io.frames import from_table
from kfjlt_jax.io.tns import read_tns
from kfjlt_jax.linalg.least_squares import lstsq
from kfjlt_jax.linalg.ranges import low_rank, range_finder
from kfjlt_jax.plotting.plot import plot
from kfjlt_jax.sizing.calibration import calibrate
from kfjlt_jax.sizing.coherence import coherence, leverage_scores, modewise_coherence
from kfjlt_jax.sizing.distortion import distortion
from kfjlt_jax.sketches.base import Sketch
from kfjlt_jax.sketches.chain import chain
from kfjlt_jax.sketches.fold import fold
from kfjlt_jax.sketches.fourier import fjlt, kfjlt
from kfjlt_jax.sketches.hashing import count_sketch, tensor_sketch
from kfjlt_jax.sketches.leverage import leverage_sampling
from kfjlt_jax.sketches.modewise import modewise
from kfjlt_jax.sketches.polynomial import polynomial_features
from kfjlt_jax.sketches.projection import random_projection, trp
from kfjlt_jax.sketches.tree import kfjlt_tree
from kfjlt_jax.sketches.trees import pytree_sketch
from kfjlt_jax.sparse import Sparse
from kfjlt_jax.structured import CP, KhatriRao, Kron, Tucker

__all__ = [
    "CP",
    "ALSState",
    "Compressed",
    "Fit",
    "KhatriRao",
    "Kron",
    "RankScan",
    "Sketch",
    "Sparse",
    "Status",
    "Tucker",
    "align",
    "bounds",
    "calibrate",
    "chain",
    "coherence",
    "compress",
    "core_consistency",
    "count_sketch",
    "cp_als",
    "cp_als_init",
    "cp_als_sweep",
    "distortion",
    "factor_match_score",
    "factored_grad",
    "fjlt",
    "fold",
    "from_table",
    "influence",
    "kfjlt",
    "kfjlt_tree",
    "leverage_sampling",
    "leverage_scores",
    "load",
    "low_rank",
    "lstsq",
    "modewise",
    "modewise_coherence",
    "plot",
    "polynomial_features",
    "pytree_sketch",
    "random_projection",
    "range_finder",
    "rank_scan",
    "read_tns",
    "save",
    "tensor_sketch",
    "trp",
    "tucker",
]
