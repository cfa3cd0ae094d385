"""XLA's compilers for devices that are not there, and what the programs that they make cost."""

import collections
import functools
import re
import time

import jax
from jax.experimental import topologies

# NVIDIA's published figures for the H100 SXM, in the form that XLA reads.
_H100 = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352 * 10**9,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "cuda_compute_capability": "{ major: 9 }",
}
# Instructions that only name memory.
_FREE = {
    "bitcast",
    "constant",
    "copy-done",
    "get-tuple-element",
    "opt-barrier",
    "parameter",
    "tuple",
}
_HEAD = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_OPCODE = re.compile(r"\s+(?:ROOT )?%\S+ = .*?[])}] ([a-z][a-z0-9-]*)\(")
_CALLED = re.compile(r"(?:body|to_apply|\w+_computations?)=(\{.*?\}|[^,\s]+)")
_TRIPS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


@functools.cache
def devices(target):
    if target == "v5e":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    card = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA H100" gpu_device_info {{ {card} }}'
        " runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }"
    )
    return topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1").devices


def computations(text):
    """The (opcode, line) of each instruction of an HLO module, by computation. "" is the entry."""
    found, name = collections.defaultdict(list), None
    for line in text.splitlines():
        if head := _HEAD.match(line):
            name = "" if head[1] else head[2]
        elif (opcode := _OPCODE.match(line)) and opcode[1] not in _FREE:
            found[name].append((opcode[1], line))
    return found


def counts(text):
    """The `kernels` of a module, and the `launches` and `decisions` on the longest way through.

    At a decision, which is a branch or the test of a loop of unknown length, a GPU waits for the
    host. Such a loop counts once.
    """
    module, reached = computations(text), set()

    @functools.cache
    def longest(name):
        reached.add(name)
        launches = decisions = 0
        for opcode, line in module[name]:
            if opcode not in ("call", "conditional", "while"):
                launches += 1
                continue
            called = re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(line)))
            inner, trips = max(map(longest, called)), _TRIPS.search(line)
            times = int(trips[1]) if trips else 1
            launches += times * inner[0]
            decisions += times * inner[1] + (opcode != "call" and not trips)
        return launches, decisions

    launches, decisions = longest("")
    kernels = sum(len(module[name]) for name in reached)
    return {"kernels": kernels, "launches": launches, "decisions": decisions}


def compiled(function, arguments, place):
    """`place(x)` gives each array's sharding. Of the `arguments` only shapes are needed."""
    placed = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place(x)), arguments
    )
    return jax.jit(function).lower(*placed).compile()


def costs(function, arguments, place):
    """The `counts`, the scratch memory over the arguments', and the CPU's seconds of compiling."""
    start = time.process_time()
    program = compiled(function, arguments, place)
    seconds, memory = time.process_time() - start, program.memory_analysis()
    scratch = memory.temp_size_in_bytes / memory.argument_size_in_bytes
    return counts(program.as_text()) | {"scratch": scratch, "seconds": seconds}
