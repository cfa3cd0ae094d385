"""The Tucker decomposition, by higher-order orthogonal iteration (HOOI) from a sketch."""
