import gc
import os
from pathlib import Path

import jax
import pytest

from kfjlt_jax._jax.cpu import as_accelerator

# The suite spends its time compiling small programs, and these flags halve that. XLA aborts on a
# flag that it does not know, so all but the first go only to versions known to have them.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_cpu_use_fusion_emitters=false"]
FLAGS += ["--xla_cpu_parallel_codegen_split_count=1"]
FLAGS = FLAGS if jax.__version_info__ < (0, 11) else FLAGS[:1]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# Workers share a GPU, of which JAX would give the first three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# Tracing makes millions of objects, and frequent collections cost a twentieth of the time.
gc.set_threshold(200_000, 50, 100)

# The library must run inside programs that forbid implicit promotion.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Each compiled program maps memory. Linux allows a process 65530 maps, then XLA aborts."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def cpu():
    """For what holds only on a CPU, such as the memory that its small steps take."""
    with jax.default_device(jax.devices("cpu")[0]), as_accelerator(False):
        yield


@pytest.fixture
def scratch(cpu):
    """The bytes that a function needs on a CPU under a user's `jit`, which has none of the `FLAGS`.

    The emitters that they turn off choose other layouts, and so make other copies.
    """
    options = {"xla_cpu_use_fusion_emitters": True} if len(FLAGS) > 1 else None

    def measured(function, *arguments):
        compiled = jax.jit(function).lower(*arguments).compile(options)
        return compiled.memory_analysis().temp_size_in_bytes

    return measured


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles a program.

    What was compiled on import or in another module may have been dropped, a key's program too.
    """
    seen = []

    def listen(event, _duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name", event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
