"""A progress bar that compiled code drives through callbacks."""

import threading

import jax
import numpy as np
from tqdm.auto import tqdm

from kfjlt_jax.cp.sweep.sweep import Iterate

# The bar is opened by the first report of each run, not while tracing, so a compiled fit shows
# a new one every time it is called.
_bars: list[tqdm] = []
_lock = threading.Lock()


def _show(sweeps: np.ndarray, error: np.ndarray) -> None:
    with _lock:
        if not _bars:
            _bars.append(tqdm(desc="cp_als", unit=" sweeps"))
        _bars[0].set_postfix(error=f"{float(error):.4g}", refresh=False)
        _bars[0].update(max(int(sweeps) - _bars[0].n, 0))


def _close(_: np.ndarray) -> None:
    with _lock:
        if _bars:
            _bars.pop().close()


def report(iterate: Iterate) -> None:
    jax.debug.callback(_show, iterate.sweeps, jax.lax.stop_gradient(iterate.error))


def close(sweeps: jax.Array) -> None:
    jax.debug.callback(_close, sweeps)
