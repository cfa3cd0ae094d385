"""A progress bar that compiled code drives through callbacks.

Those need JAX's CPU backend, which JAX_PLATFORMS may leave out. The bar then moves only between
the programs of a fit that is outside any trace.
"""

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


def _close(_: object) -> None:
    with _lock:
        if _bars:
            _bars.pop().close()


def _calls_back() -> bool:
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def report(iterate: Iterate) -> None:
    if _calls_back():
        jax.debug.callback(_show, iterate.sweeps, jax.lax.stop_gradient(iterate.error))


def close(sweeps: jax.Array) -> None:
    if _calls_back():
        jax.debug.callback(_close, sweeps)


def between_programs(sweeps: jax.Array, error: jax.Array, last: bool) -> None:
    """Before the programs run, their results are only shapes."""
    if isinstance(sweeps, jax.Array) and not _calls_back():
        _show(*jax.device_get((sweeps, error)))
        if last:
            _close(None)
