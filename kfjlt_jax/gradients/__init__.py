"""Gradients that stay in factors."""
