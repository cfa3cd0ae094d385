"""Saving and loading: `files` handles the file, and `records` what is in it."""
