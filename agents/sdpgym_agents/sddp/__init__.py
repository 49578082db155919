"""Stochastic dual dynamic programming: one training loop, with small parts plugged in."""
