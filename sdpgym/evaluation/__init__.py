"""Scoring policies on shared episodes, and ranking them."""
