"""Decompose one tensor with two processes, each of which loads only its own slab.

Run with no arguments, this writes a tensor and starts both workers on this machine. On a cluster
the launcher starts the workers, and `jax.distributed.initialize()` needs no arguments.
"""

import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import kfjlt_jax as kf

PROCESSES, RANK, TIME_LIMIT = 2, 3, 240


def work(path, address, number):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(address, PROCESSES, number, coordinator_bind_address=address)
    stored = np.load(path, mmap_mode="r")
    slabs = NamedSharding(jax.make_mesh((jax.device_count(),), ("slabs",)), PartitionSpec("slabs"))
    X = jax.make_array_from_callback(stored.shape, slabs, lambda index: np.array(stored[index]))
    fit = kf.cp_als(jax.random.key(0), X, RANK)
    held = X.addressable_shards[0].data.shape
    print(f"process {number} holds {held}: {fit.sketch} sketch, error {fit.rel_error:.4f}")
    jax.distributed.shutdown()


def launch():
    rng = np.random.default_rng(0)
    X = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, 140, RANK)))
    X += 0.1 * X.std() * rng.standard_normal(X.shape)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "tensor.npy", X.astype(np.float32))
        command = [sys.executable, __file__, str(path), address]
        workers = [subprocess.Popen([*command, str(number)]) for number in range(PROCESSES)]
        deadline = time.monotonic() + TIME_LIMIT
        try:
            return any(worker.wait(deadline - time.monotonic()) for worker in workers)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(launch())
    work(sys.argv[1], sys.argv[2], int(sys.argv[3]))
