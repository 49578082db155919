"""Stable-Baselines3 learners. Importing this package does not load torch."""
