"""What works round JAX or XLA: loops, placement on a mesh, and steering of the CPU backend."""
