"""The sets that a factor may be held to."""
