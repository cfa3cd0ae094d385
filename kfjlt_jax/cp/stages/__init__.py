"""The steps of a fit. Each maps a `State` to the next, and carries its own settings."""
