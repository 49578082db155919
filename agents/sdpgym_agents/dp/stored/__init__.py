"""Dynamic programming on stored transitions: quickest for a small model, and free of numba."""
