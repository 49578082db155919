"""Bounds and estimates beside the cuts: under the cost-to-go, and on the cost of a policy."""
