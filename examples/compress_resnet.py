"""Compress the 3 × 3 convolutions of ResNet-18, by Tucker and by CP.

Either model is a chain of smaller convolutions. Tucker's, at half the channels, is a 1 × 1, a
3 × 3 and a 1 × 1. CP's is a 1 × 1, a 3 × 1 and a 1 × 3 on each channel alone, and a 1 × 1.
The weights are timm's `resnet18.a1_in1k`, 47 MB from Hugging Face.
"""

import time

import jax

import kfjlt_jax as kf

KEY = jax.random.key(0)


def by_tucker(kernel):
    outputs, inputs = kernel.shape[:2]
    fit = kf.tucker(KEY, kernel, (outputs // 2, inputs // 2, None, None))
    return fit.tucker, fit.rel_error


def by_cp(kernel):
    fit = kf.cp_als(KEY, kernel, len(kernel), max_sweeps=100)
    return fit.cp, fit.rel_error


def compress(kernels, methods=(by_tucker, by_cp)):
    """Each kernel's models. The first of each shape takes longer, since it compiles."""
    print(f"{'layer':16}{'channels':>12}{'method':>11}{'error':>8}{'size':>7}{'seconds':>9}")
    models = {}
    for name, kernel in kernels.items():
        for method in methods:
            start = time.perf_counter()
            model, error = jax.block_until_ready(method(kernel))
            seconds = time.perf_counter() - start
            size = sum(array.size for array in jax.tree.leaves(model)) / kernel.size
            channels, way = f"{kernel.shape[1]} → {len(kernel)}", method.__name__
            print(f"{name:16}{channels:>12}{way:>11}{error:8.3f}{size:7.0%}{seconds:9.2f}")
            models[name, way] = model
    return models


if __name__ == "__main__":
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    names = sorted(name for name, array in weights.items() if array.shape[2:] == (3, 3))
    compress({name.removesuffix(".weight"): weights[name] for name in names})
