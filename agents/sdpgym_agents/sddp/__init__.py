"""Stochastic dual dynamic programming. Start with `algorithm`, then `plugins.protocols`."""
