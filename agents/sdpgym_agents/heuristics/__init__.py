"""Baselines, and the classic rules of each family."""
