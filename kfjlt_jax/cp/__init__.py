"""The CP decomposition: the sweep, the loop around it, and what goes in and out."""
