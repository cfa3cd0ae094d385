"""Saving and loading: `files` handles the archive, `records` its contents, `writing` the disk."""
