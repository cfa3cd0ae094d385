"""What `exports.zip` and `results.pickle` hold. Commit db4ad96 made them, by running this file."""

import pickle
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np

import kfjlt_jax as kf

KEY = jax.random.key(0)


def tensor(shape=(24, 20, 22), dtype=np.float32):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((n, 3)) for n in shape]
    operands = [x for k, f in enumerate(factors) for x in (f, [k, len(shape)])]
    X = np.einsum(*operands, list(range(len(shape))))
    return (X + 0.05 * rng.standard_normal(shape)).astype(dtype)


def state(X=None, **options):
    X = tensor() if X is None else X
    return kf.cp_als_init(KEY, X, 3, **{"sketch": "kfjlt", **options})


START = (None, [np.ones((n, 3), np.float32) for n in (24, 20, 22)])
# Each of these is the argument of an exported identity.
ARGUMENTS = {
    "state": lambda: state(sketch_size=200),
    "default rows": state,
    "kept rows": lambda: state(sketch_size=200, resample=False),
    "every sweep": lambda: state(sketch_size=200, resample=False, tol=0),
    "some modes exact": lambda: state(tensor((1500, 12, 12)), sketch_size=1000),
    "long mode": lambda: state(tensor((1500, 12, 12)), sketch_size=100),
    "projected": lambda: state(tensor((130, 128, 127))),
    "matrix": lambda: state(tensor((300, 200)), sketch_size=100),
    "complex": lambda: state(tensor(dtype=np.complex64), sketch_size=200),
    "fixed mode": lambda: state(sketch_size=200, init=START, fixed_modes=[1], tol=1e-3),
    "compressed": lambda: kf.compress(KEY, tensor(), 200),
    "fit": lambda: kf.cp_als(KEY, tensor(), 3),
    "tucker": lambda: kf.tucker(KEY, tensor(), (3, 3, 3)),
    "sketch": lambda: kf.kfjlt(KEY, (4, 5), 6),
}


def results():
    from kfjlt_jax.estimators import CPDecomposition

    X = tensor((6, 5, 4))
    return {
        "fit": kf.cp_als(KEY, X, 3),
        "scan": kf.rank_scan(KEY, X, [2, 3, 4]),
        "tucker": kf.tucker(KEY, X, (3, 3, 3)),
        "estimator": CPDecomposition(3, random_state=0).fit(X),
    }


if __name__ == "__main__":
    jax.config.update("jax_traceback_in_locations_limit", 0)
    folder = Path(sys.argv[1])
    functions = {name: (lambda x: x, make) for name, make in ARGUMENTS.items()}
    functions["sweep"] = kf.cp_als_sweep, ARGUMENTS["state"]
    with zipfile.ZipFile(folder / "exports.zip", "w", zipfile.ZIP_LZMA) as archive:
        for name, (f, make) in functions.items():
            exported = jax.export.export(jax.jit(f))(jax.eval_shape(make))
            archive.writestr(name, exported.serialize())
    (folder / "results.pickle").write_bytes(pickle.dumps(results()))
