"""How well a sketch keeps norms, and how many rows it needs."""
