"""Products with a dense tensor, and its leading subspaces. Vectors are rows throughout."""
