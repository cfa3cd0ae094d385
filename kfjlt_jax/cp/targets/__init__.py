"""What a sweep reads: each kind of data behind the interface in `base`."""
