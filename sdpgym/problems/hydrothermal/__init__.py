"""Hydrothermal planning: when to spend stored water, and when to burn fuel."""
