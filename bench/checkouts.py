"""Runs a script in a new process for this checkout, and for the one that KFJLT_BASELINE names."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

# A script runs in the checkout's folder, and so imports that checkout's package.
PREAMBLE = """
import json, sys, time
import jax, numpy as np
import kfjlt_jax as kf
arrays = {name: jax.numpy.asarray(x) for name, x in np.load(sys.argv[1]).items()}
jax.block_until_ready(arrays)
setting = json.loads(sys.argv[2])
"""


def in_each_checkout(script, setting, **arrays):
    """The JSON that `script` prints in each. It finds `setting` and `arrays` under those names."""
    checkouts = {"ours": Path(__file__).parents[1], "baseline": os.environ.get("KFJLT_BASELINE")}
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "arrays.npz"), **arrays)
        command = [sys.executable, "-c", PREAMBLE + script, path, json.dumps(setting)]
        return {
            name: json.loads(subprocess.check_output(command, cwd=checkout, env=environment))
            for name, checkout in checkouts.items()
            if checkout
        }
