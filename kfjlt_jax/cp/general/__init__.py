"""Fits under other losses, entry weights and constraints, by alternating Newton steps."""
