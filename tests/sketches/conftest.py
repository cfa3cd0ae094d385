import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These tests spend their time compiling small programs, so skip tuning the machine code."""
    option = "jax_disable_most_optimizations"
    before = jax.config.values[option]
    jax.config.update(option, True)
    yield
    jax.config.update(option, before)
