"""The kinds of data that a Tucker decomposition reads."""
