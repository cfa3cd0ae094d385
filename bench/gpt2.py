"""GPT-2's loss in plain JAX, with the weights of `distilbert/distilgpt2` from Hugging Face."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

_HEAD = 64
_LAYERS = {"attn.c_attn": (1, 3), "attn.c_proj": (1, 1), "mlp.c_fc": (1, 4), "mlp.c_proj": (4, 1)}


def pretrained(examples, tokens):
    """The parameters, and token numbers `(examples, tokens + 1)` of scikit-learn's descriptions."""
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    weights, words = (
        hf_hub_download("distilbert/distilgpt2", name)
        for name in ("model.safetensors", "tokenizer.json")
    )
    stored = load_file(weights).items()
    params = {k.removeprefix("transformer."): v for k, v in stored if v.ndim < 3}
    loaders = datasets.load_digits, datasets.load_wine, datasets.load_iris, datasets.load_diabetes
    text = " ".join(" ".join(load().DESCR.split()) for load in loaders)
    ids = np.int32(Tokenizer.from_file(words).compile().encode(text).ids)
    return params, ids[: examples * (tokens + 1)].reshape(examples, tokens + 1)


def toy(examples, tokens):
    """The same of one narrow block, with random weights and tokens."""
    rng, shapes = np.random.default_rng(0), {"wte.weight": (99, _HEAD), "wpe.weight": (32, _HEAD)}
    for name, (rows, columns) in _LAYERS.items():
        shapes[f"h.0.{name}.weight"] = rows * _HEAD, columns * _HEAD
        shapes[f"h.0.{name}.bias"] = (columns * _HEAD,)
    for name in ("h.0.ln_1", "h.0.ln_2", "ln_f"):
        shapes[f"{name}.weight"] = shapes[f"{name}.bias"] = (_HEAD,)
    params = {name: rng.standard_normal(shape, np.float32) / 8 for name, shape in shapes.items()}
    return params, rng.integers(99, size=(examples, tokens + 1), dtype=np.int32)


def loss(params, ids):
    """The mean cross-entropy of each next token of one text."""

    def linear(name, x):
        return x @ params[f"{name}.weight"] + params[f"{name}.bias"]

    def norm(name, x):
        return jax.nn.standardize(x) * params[f"{name}.weight"] + params[f"{name}.bias"]

    places = jnp.arange(len(ids) - 1)
    h = params["wte.weight"][ids[:-1]] + params["wpe.weight"][places]
    for block in sorted(name.removesuffix(".ln_1.bias") for name in params if "ln_1.bias" in name):
        heads = linear(f"{block}.attn.c_attn", norm(f"{block}.ln_1", h)).reshape(len(h), -1, _HEAD)
        mixed = jax.nn.dot_product_attention(*jnp.split(heads, 3, axis=1), is_causal=True)
        h += linear(f"{block}.attn.c_proj", mixed.reshape(h.shape))
        wide = jax.nn.gelu(linear(f"{block}.mlp.c_fc", norm(f"{block}.ln_2", h)))
        h += linear(f"{block}.mlp.c_proj", wide)
    return -jax.nn.log_softmax(norm("ln_f", h) @ params["wte.weight"].T)[places, ids[1:]].mean()
