"""Least squares and low-rank approximation through a sketch."""
