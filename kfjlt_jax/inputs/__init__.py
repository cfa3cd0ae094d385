"""Checks arguments, and turns the arrays that people have into JAX arrays."""
