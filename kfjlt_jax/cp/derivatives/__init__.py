"""Derivatives that come from where a fit ended, and not from the way there."""
